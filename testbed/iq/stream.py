"""What every source and sink of samples has in common."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

from testbed.channel.truth import TrueChannel
from testbed.common.arrays import Complex
from testbed.common.errors import TestbedError


@dataclass(frozen=True)
class Block:
    """Consecutive samples. A live source yields an empty block when it has waited 0.1 s for more."""

    samples: Complex  # (n,) complex64, finite; a converter's full scale is 1
    start: float = 0  # index of the first sample in the source
    gap: bool = False  # samples were, or may have been, lost before this block
    step: float = 1  # source samples per sample here; not 1 after resampling
    truths: tuple[TrueChannel, ...] = ()  # of a simulated link, for bursts here or next to here; only for the scorer


@dataclass(frozen=True)
class KeptMetadata:
    """What a SigMF recording says about its samples, and a copy should keep. Starts count the source's samples."""

    dates: Sequence[tuple[int, str | None]] = ()  # each capture's start and `core:datetime`
    annotations: Sequence[Mapping[str, Any]] = ()  # other people's, in order
    extensions: Sequence[Mapping[str, Any]] = ()  # which define their keys


@dataclass(frozen=True)
class StreamInfo:
    """What is known about a stream, and what a sink stores or announces with it."""

    name: str = ""
    sample_rate_hz: float | None = None
    frequency_hz: float | None = None
    n_samples: int | None = None  # of a file
    live: bool = False  # samples arrive at their own pace, and cannot be read again
    simulated: bool = False
    description: str = ""
    credit: Mapping[str, str] = field(default_factory=dict)  # SigMF's author, licence and hardware, by their keys
    # What was sent, as JSON values: `waveform` (its whole description), `rate_mbps`, `length` and `seed`.
    transmission: Mapping[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()  # assumptions that the user should hear of
    routine_notes: tuple[str, ...] = ()  # those of them that put no result in doubt
    passband_hz: float | None = None  # of real samples: the widest band about their carrier that they can hold
    kept: KeptMetadata = KeptMetadata()


@dataclass(frozen=True)
class SourceHealth:
    """How well a source is doing so far. None is "does not apply" or "unknown"."""

    captured_share: float | None = None  # of air time
    clipped_share: float | None = None  # of samples
    gaps: int = 0
    reconnections: int = 0
    gain_db: float | None = None
    frequency_hz: float | None = None
    gain_mode: str = ""  # of a radio that sets its gain by itself


class SenderChanged(TestbedError):
    """The stream goes on, but only a new receiver can follow it."""


class Source(ABC):
    info: StreamInfo

    @abstractmethod
    def blocks(self) -> Iterator[Block]:
        """Blocks until the stream ends."""

    def seek(self, sample: int) -> None:
        """Make the next call of `blocks` begin at this sample of the source."""
        raise TestbedError(f"{self.info.name} is live and cannot seek; record it first")

    def tune(self, frequency_hz: float | None = None, gain_db: float | None = None, gain_mode: str = "") -> None:
        """Change a radio's settings. The next block follows a gap."""
        raise TestbedError(f"{self.info.name} is not a radio, so it has no frequency or gain to set")

    def health(self) -> SourceHealth:
        return SourceHealth()

    def tuned_hz(self) -> float | None:
        """The frequency of the latest block, if it is known."""
        return self.health().frequency_hz or self.info.frequency_hz

    def close(self) -> None:  # noqa: B027 (not every source holds something)
        """Release the file, socket or radio. Safe to call twice."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class Sink(ABC):
    n_heard = n_unheard = 0  # of a socket: the samples sent while somebody listened, and while nobody did

    @abstractmethod
    def write(self, samples: Complex, gap: bool = False) -> None:
        """Send (n,) samples whose full scale is 1. `gap` says that they do not follow on from the last."""

    def tag(self, channel: TrueChannel) -> None:  # noqa: B027 (not every sink can hold it)
        """Pass on the true channel of a burst. Its `start` counts from the next sample to be written."""

    @abstractmethod
    def close(self) -> None:
        """Finish what was written, and release the file, socket or radio. Safe to call twice."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
