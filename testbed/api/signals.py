"""Samples in memory with what is known about them, and reading them from any recording or radio."""

import os
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any, Unpack, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from testbed.api.arguments import checked_flags, numbers, whole
from testbed.api.messages import naming_keywords, warn
from testbed.channel.truth import TrueChannel
from testbed.common.arrays import Complex
from testbed.common.errors import UsageError
from testbed.common.one_line import one_line
from testbed.common.plurals import counted
from testbed.common.units import format_hz
from testbed.iq.memory import in_memory
from testbed.iq.open import Address, is_file, is_radio, open_sink
from testbed.iq.stream import KeptMetadata, Source, StreamInfo
from testbed.link.flags import RxFlags, SourceFlags, rx_settings_for
from testbed.link.rx_run import PATIENCE_S, waiting_for
from testbed.link.rx_settings import open_raw


class Signal:
    """Samples with what is known about them. `read`, `transmit` and `propagate` make one, and `receive` takes it."""

    def __init__(
        self, samples: Complex, info: StreamInfo, truths: Sequence[TrueChannel] = (), gaps: Sequence[int] = ()
    ) -> None:
        self._samples, self._info, self._truths, self._gaps = samples, info, tuple(truths), tuple(gaps)

    @property
    def samples(self) -> NDArray[np.complex64]:
        """(n,). They are read-only, since a true channel would not follow a change; work on a copy."""
        view = self._samples.astype(np.complex64, copy=False).view()
        view.flags.writeable = False
        return view

    @property
    def sample_rate_hz(self) -> float | None:
        """None if the recording does not say."""
        return self._info.sample_rate_hz

    @property
    def frequency_hz(self) -> float | None:
        """The radio frequency at the centre of the first samples, if it is known."""
        return self._info.frequency_hz

    @property
    def simulated(self) -> bool:
        return self._info.simulated

    @property
    def gaps(self) -> list[int]:
        """The indices of the samples that do not follow on from the one before."""
        return list(self._gaps)

    def save(self, path: str | Path, *, force: bool = False) -> None:
        """Write a recording of the kind that the name ends in. Only SigMF keeps more than the samples."""
        with naming_keywords():
            if not is_file(path):
                raise UsageError(f"save() writes a file, and {path} is none; `testbed tx` sends to radios and sockets")
            with open_sink(path, self._info, force=force, inputs=filter(None, [self._info.name])) as sink:
                for truth in self._truths:
                    sink.tag(truth)
                for start, stop in pairwise([0, *self._gaps, len(self._samples)]):
                    sink.write(self._samples[start:stop], gap=start > 0)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        return np.array(self.samples, dtype, copy=copy)

    def __repr__(self) -> str:
        rate = self.sample_rate_hz and f" at {format_hz(self.sample_rate_hz, 'S/s')}"
        gaps = bool(self._gaps) and counted(len(self._gaps), "gap")
        size = f"{len(self._samples):,} samples{rate or ''}"
        return one_line(self, self._info.name, size, gaps, self.simulated and "simulated")


AnySource = ArrayLike | Signal | str | os.PathLike[str]


def address_of(source: AnySource, name: str) -> Address:
    """`name` is what messages call it, if it is in memory."""
    if isinstance(source, Signal):
        info = replace(source._info, name=source._info.name or name)
        return in_memory(source._samples, info, source._truths, source._gaps)
    if isinstance(source, str | os.PathLike):
        return source if isinstance(source, str) else Path(source)
    return in_memory(numbers(source, name), StreamInfo(name))


def read(source: str | Path, n_samples: int | None = None, *, start: int = 0, **flags: Unpack[SourceFlags]) -> Signal:
    """Samples from a recording, a socket or a radio, at its own rate: all of them, or `n_samples` from `start` on.

    The other keywords are flags of `testbed rx`: format, sample_rate, variable, iq_channel, time_axis, skip_bytes,
    carrier, q_file, frequency, gain and profile.
    """
    with naming_keywords():
        if not isinstance(source, str | os.PathLike):
            raise UsageError(f"read() takes the name of a file, socket or radio, not {type(source).__name__}")
        n_samples, first = whole(n_samples, "n_samples", 1), whole(start, "start") or 0
        if n_samples is None and is_radio(source):
            raise UsageError("a radio never ends; give n_samples, such as 100_000")
        given = checked_flags(flags, SourceFlags, ["n_samples", "start"])
        settings = rx_settings_for(address_of(source, ""), cast(RxFlags, given))
        with open_raw(settings, warn, waiting_for(str(source), None, warn, PATIENCE_S)) as opened:
            if settings.frequency_hz and not is_radio(source):
                opened.info = replace(opened.info, frequency_hz=settings.frequency_hz)
            if first and first >= (opened.info.n_samples or first + 1):
                raise UsageError(f"{source} has {opened.info.n_samples:,} samples; give a start below that")
            if first:
                opened.seek(first)
            signal = _collect(opened, n_samples)
    for note in opened.info.notes:
        if note not in opened.info.routine_notes:
            warn(f"{source}: {note}")
    if signal.gaps:
        warn(f"{source}: the samples are not continuous; .gaps tells where their {len(signal.gaps) + 1} runs meet")
    return signal


def _collect(source: Source, most: int | None) -> Signal:
    parts, gaps, truths = [np.zeros(0, np.complex64)], [], dict[int, TrueChannel]()
    count, frequency_hz = 0, None
    for block in source.blocks():
        if not len(block.samples):
            continue
        if block.gap and count:
            gaps.append(count)
        frequency_hz = frequency_hz if count else source.tuned_hz()
        # A socket counts the samples that were lost too.
        truths |= {each.start: replace(each, start=each.start - round(block.start) + count) for each in block.truths}
        parts.append(block.samples[: None if most is None else most - count])
        if (count := count + len(parts[-1])) == most:
            break
    info = replace(source.info, frequency_hz=frequency_hz, live=False, notes=(), kept=KeptMetadata())
    return Signal(np.concatenate(parts), info, list(truths.values()), gaps)
