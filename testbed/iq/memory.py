"""Samples in memory as a recording, so that an array takes the same way as a file."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from itertools import pairwise

import numpy as np

from testbed.channel.truth import TrueChannel
from testbed.common.arrays import Complex
from testbed.common.errors import UsageError
from testbed.iq.options import SourceOptions
from testbed.iq.real_samples import at_baseband
from testbed.iq.recording import Capture, FileSource, Recording
from testbed.iq.stream import StreamInfo


def in_memory(
    samples: Complex, info: StreamInfo, truths: Sequence[TrueChannel] = (), gaps: Sequence[int] = ()
) -> Recording:
    """`samples` (n,) are finite, and are converted as they are read. A new capture begins at each of the `gaps`."""

    def capture(part: Complex) -> Capture:
        return Capture(len(part), lambda first, count: np.array(part[first : first + count], np.complex64))

    captures = [capture(samples[start:stop]) for start, stop in pairwise([0, *gaps, len(samples)])]
    is_real = len(samples) > 0 and samples.dtype.kind != "c"
    return Recording(captures, info=info, truths=truths, is_real=is_real, is_checked=True)


def open_memory(recording: Recording, options: SourceOptions) -> FileSource:
    info = recording.info
    if replace(options, sample_rate_hz=None, carrier_hz=None) != SourceOptions():
        raise UsageError("--format, --variable and the like are for files; an array takes --sample-rate and --carrier")
    if recording.is_real and not options.carrier_hz:
        raise UsageError(
            f"{info.name} is real-valued; give complex numbers: i + 1j * q, or x[0::2] + 1j * x[1::2] where I and Q "
            "come in turn. A passband signal needs its --carrier and --sample-rate"
        )
    if options.carrier_hz and not recording.is_real:
        raise UsageError(f"{info.name} is complex, and --carrier is for real samples; give --shift for an offset")
    if options.sample_rate_hz not in (None, info.sample_rate_hz):
        recording = replace(recording, info=replace(info, sample_rate_hz=options.sample_rate_hz), truths=())
    if options.carrier_hz:
        recording = at_baseband(recording, options.carrier_hz)
    return FileSource(recording, "array", ExitStack())
