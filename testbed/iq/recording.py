"""What a reader makes of a file, and the source that plays it."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from itertools import accumulate

import numpy as np

from testbed.channel.truth import TrueChannel
from testbed.common.arrays import Complex
from testbed.common.errors import TestbedError
from testbed.iq.datatypes import Datatype
from testbed.iq.stream import Block, Source, SourceHealth, StreamInfo
from testbed.iq.truth_tags import overlapping

BLOCK_SAMPLES = 1 << 16
MAX_CAPTURES = 1_000_000
# Above any converter's counts. Larger values are bytes of another type, and their powers would overflow.
MAX_VALUE = 1e10


@dataclass(frozen=True)
class Capture:
    """An unbroken run of samples."""

    n_samples: int
    read: Callable[[int, int], Complex]  # (first, count) -> (count,) complex64
    frequency_hz: float | None = None  # where it is not that of the recording's first capture


def joined(parts: Sequence[Capture]) -> Capture:
    """The captures end to end."""
    starts = [0, *accumulate(part.n_samples for part in parts)]

    def read(first: int, count: int) -> Complex:
        pieces = []
        for index in range(bisect_right(starts, first) - 1, bisect_left(starts, first + count)):
            start, stop = max(first, starts[index]), min(first + count, starts[index + 1])
            pieces.append(parts[index].read(start - starts[index], stop - start))
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)

    return parts[0] if len(parts) == 1 else Capture(starts[-1], read, parts[0].frequency_hz if parts else None)


@dataclass(frozen=True)
class Recording:
    captures: Sequence[Capture]
    datatype: Datatype | None = None  # as stored; None for text
    info: StreamInfo = field(default_factory=StreamInfo)  # as far as the file tells
    details: Mapping[str, str] = field(default_factory=dict)  # anything else that `testbed info` should show
    other_types: Sequence[str] = ()  # that bare bytes may be, if they are not of the type stated
    truths: Sequence[TrueChannel] = ()  # of a simulated link, in order
    is_real: bool = False  # the captures hold real values, as the real parts of their samples
    is_checked: bool = False  # they are finite numbers, and a large one is no sign of a wrong type

    def __str__(self) -> str:
        return self.info.name


def without_wild_values(samples: Complex) -> tuple[Complex, int]:
    """The complex64 samples with zeros for those that are NaN, infinite or absurd, and how many those were."""
    values = samples.view(np.float32)
    if np.vdot(values, values) <= MAX_VALUE**2:  # NaN fails
        return samples, 0
    tame = (np.abs(values) <= MAX_VALUE).reshape(-1, 2).all(axis=1)
    return np.where(tame, samples, np.complex64(0)), int(np.count_nonzero(~tame))


def noting_wild_values(info: StreamInfo, sample: int) -> StreamInfo:
    """`info` with a note, given once, that such samples were met."""
    words = "NaN, infinite or absurdly large samples were read as 0"
    if any(note.startswith(words) for note in info.notes):
        return info
    return replace(info, notes=(*info.notes, f"{words}, from about sample {sample}"))


class FileSource(Source):
    """Plays a recording. Each capture after the first follows a gap; sample indices run on through them."""

    def __init__(self, recording: Recording, kind: str, files: ExitStack) -> None:
        self.recording = recording
        self.kind = kind
        self.block_samples = BLOCK_SAMPLES
        captures = [capture for capture in recording.captures if capture.n_samples]
        self._whole = joined(captures)
        self._starts = [0, *accumulate(capture.n_samples for capture in captures)]
        self.n_samples = self._starts[-1]
        self.info = replace(recording.info, n_samples=self.n_samples)
        self._frequencies_hz = [capture.frequency_hz for capture in captures]
        self._health = SourceHealth()
        self._files = files
        self._position = 0
        self._jumped = False

    def blocks(self) -> Iterator[Block]:
        while self._position < self.n_samples:
            start = self._position
            index = bisect_right(self._starts, start) - 1
            gap = self._jumped or 0 < start == self._starts[index]
            count = min(self.block_samples, self._starts[index + 1] - start)
            samples = self.read(start, count)
            samples, n_wild = (samples, 0) if self.recording.is_checked else without_wild_values(samples)
            if n_wild:
                self.info = noting_wild_values(self.info, start)
            self._position, self._jumped = start + count, False
            self._health = SourceHealth(frequency_hz=self._frequencies_hz[index])
            yield Block(samples, start, gap, truths=overlapping(self.recording.truths, start, start + count))

    def health(self) -> SourceHealth:
        return self._health

    def seek(self, sample: int) -> None:
        sample = min(max(int(sample), 0), self.n_samples)
        self._jumped |= sample != self._position
        self._position = sample

    def excerpts(self, n_excerpts: int, length: int) -> Iterator[tuple[int, Complex]]:
        """Runs of up to `length` samples spread evenly over the file, wild values included, each after its start."""
        for start in range(0, self.n_samples, max(length, -(-self.n_samples // n_excerpts))):
            yield start, self.read(start, min(length, self.n_samples - start))

    def close(self) -> None:
        self._files.close()

    def read(self, start: int, count: int) -> Complex:
        """Any run of samples, wild values included. It does not move the position."""
        try:
            return self._whole.read(start, count)
        except Exception as error:  # each decompressor has its own errors for damaged data
            cause = getattr(error, "strerror", None) or error
            raise TestbedError(f"cannot read {self.info.name} at sample {start}: {cause}") from error
