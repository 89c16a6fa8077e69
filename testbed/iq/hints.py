"""Why a recording yields no bursts. Other readings of it are tried, so that a flag is suggested because it works."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice, takewhile
from pathlib import Path

from testbed.common.errors import TestbedError, UsageError
from testbed.common.units import format_hz
from testbed.iq.formats.table import open_file
from testbed.iq.open import Address, is_file, open_stored
from testbed.iq.options import TIME_AXES, SourceOptions, typed_hz
from testbed.iq.recording import FileSource
from testbed.iq.resample import Resampled, occupied_hz
from testbed.iq.stream import Block
from testbed.iq.survey import Survey, survey
from testbed.phy.waveform import Waveform

COMMON_RATES_HZ = tuple(1e6 * rate for rate in (25, 40, 30.72, 50, 61.44, 100, 22, 23.04, 24, 30, 32, 56, 60, 80, 200))
TRIAL_SAMPLES = 1 << 18
MAX_TRIALS = 60

# How many bursts a receiver decodes from these blocks.
Decoder = Callable[[Iterable[Block]], int]


@dataclass(frozen=True)
class _Reading:
    options: SourceOptions
    shift_hz: float
    swap_iq: bool


def no_bursts_hint(
    path: Address,
    options: SourceOptions,
    waveform: Waveform,
    decoder: Decoder,
    shift_hz: float = 0,
    swap_iq: bool = False,
) -> str | None:
    """One line on what to try when nothing in a file was decoded with these settings; None if it is no file."""
    if not is_file(path):
        return None
    given = _Reading(options, shift_hz, swap_iq)
    try:
        with open_stored(path, options) as source:
            seen = survey(source)
            if not seen.peak:
                return f"every sample of {_part(seen)} is 0{' or not a usable number' if seen.wild_share else ''}"
            reading = _reread(source, given, waveform, decoder) or _working(source, seen, given, waveform, decoder)
    except TestbedError:
        return None  # a hint must not hide the result of the run
    if reading:
        return f"bursts decode with {_flags(reading, given)}"
    return _described(seen, source.info.sample_rate_hz or waveform.sample_rate_hz, waveform)


def working_waveform(
    path: Address,
    options: SourceOptions,
    decoders: Iterable[tuple[Waveform, Decoder]],
    shift_hz: float = 0,
    swap_iq: bool = False,
) -> Waveform | None:
    """The first of these waveforms as which the file, read as it was, yields a burst."""
    given = _Reading(options, shift_hz, swap_iq)
    with suppress(TestbedError), open_stored(path, options) as source:
        seen = survey(source)
        return next((form for form, decoder in decoders if _decodes(source, seen, given, form, decoder)), None)
    return None


def _reread(source: FileSource, given: _Reading, waveform: Waveform, decoder: Decoder) -> _Reading | None:
    """A reading as another type or along the other axis. If one type alone is likely, its rate may be wrong too."""
    others = [replace(given.options, format=name) for name in source.recording.other_types]
    if axis := source.recording.details.get("time axis"):
        others += [replace(given.options, time_axis=other) for other in TIME_AXES if other != axis]
    for options in others:
        reading = replace(given, options=options)
        with suppress(TestbedError), open_file(Path(source.info.name), reading.options) as other:
            seen = survey(other)
            if _decodes(other, seen, reading, waveform, decoder):
                return reading
            if len(others) == 1 and not axis:
                return _working(other, seen, reading, waveform, decoder)
    return None


def _working(
    source: FileSource, seen: Survey, given: _Reading, waveform: Waveform, decoder: Decoder
) -> _Reading | None:
    readings = islice(_same_type(source, seen, given, waveform), MAX_TRIALS)
    return next((reading for reading in readings if _decodes(source, seen, reading, waveform, decoder)), None)


def _same_type(source: FileSource, seen: Survey, given: _Reading, waveform: Waveform) -> Iterator[_Reading]:
    """Other rates, shifts and orders of I and Q, the likeliest first."""
    if not seen.has_signal:
        return
    stated_hz = source.info.sample_rate_hz or waveform.sample_rate_hz
    own_hz = waveform.sample_rate_hz
    rates_hz = {own_hz * quarters / 4 for quarters in (*range(4, 17), 20, 24, 32, 40)}
    rates_hz |= {rate for rate in COMMON_RATES_HZ if own_hz < rate <= 10 * own_hz}
    expected_hz = occupied_hz(waveform) / seen.width if seen.width else own_hz
    likeliest = sorted(rates_hz, key=lambda rate: abs(math.log(rate / expected_hz)))[:8]
    # A filter's images or droop mislead the measured width, and many recordings have two samples for each.
    for rate_hz in dict.fromkeys([stated_hz, likeliest[0], 2 * own_hz, *likeliest]):
        options = given.options if rate_hz == stated_hz else replace(given.options, sample_rate_hz=rate_hz)
        for swap_iq in (given.swap_iq, not given.swap_iq):
            grid_hz = waveform.bandwidth_hz / 80
            centre_hz = (-1 if swap_iq else 1) * round((seen.centre or 0) * rate_hz / grid_hz) * grid_hz
            for shift_hz in dict.fromkeys((given.shift_hz, centre_hz, 0.0)):
                if (reading := _Reading(options, shift_hz, swap_iq)) != given:
                    yield reading


def _decodes(source: FileSource, seen: Survey, reading: _Reading, waveform: Waveform, decoder: Decoder) -> bool:
    """Whether the stretch around the loudest part yields a burst when read this way."""
    info = source.info
    source.info = replace(info, sample_rate_hz=reading.options.sample_rate_hz or info.sample_rate_hz)
    try:
        tuned = Resampled.for_waveform(source, waveform, reading.shift_hz, reading.swap_iq)
        reach = round(TRIAL_SAMPLES * max(tuned.step, 1) / 2)
        first = max(min(seen.loudest_start - reach, source.n_samples - 2 * reach), 0)
        tuned.seek(first)
        return decoder(takewhile(lambda block: block.start < first + 2 * reach, tuned.blocks())) > 0
    except UsageError:  # a rate or a shift that is impossible for this file
        return False
    finally:
        source.info = info


def _flags(reading: _Reading, given: _Reading) -> str:
    flags = []
    if reading.options.format != given.options.format:
        flags.append(f"--format {reading.options.format}")
    if reading.options.time_axis != given.options.time_axis:
        flags.append(f"--time-axis {reading.options.time_axis}")
    if reading.options.sample_rate_hz != given.options.sample_rate_hz:
        flags.append(f"--sample-rate {typed_hz(reading.options.sample_rate_hz or 0)}")
    if reading.shift_hz != given.shift_hz:
        flags.append(f"--shift {typed_hz(reading.shift_hz)}")
    if reading.swap_iq != given.swap_iq:
        flags.append(f"{'--swap-iq' if reading.swap_iq else 'no --swap-iq'} (the spectrum is mirrored)")
    return " ".join(flags)


def _part(seen: Survey) -> str:
    return "the recording" + (f" (judging by {100 * seen.seen_share:.2g}% of it)" if seen.seen_share < 1 else "")


def _described(seen: Survey, rate_hz: float, waveform: Waveform) -> str:
    if not seen.has_signal:
        return f"{_part(seen)} looks like noise alone; if it should hold bursts, check --format and --sample-rate"
    if seen.is_real:
        return "I and Q are one real signal; if it is a passband recording, read one of them alone with its --carrier"
    advice = "check --waveform, --sample-rate, --format, --shift and --swap-iq (a mirrored spectrum)"
    if seen.width is None or seen.centre is None:
        return f"the recording holds energy but no burst that decodes; {advice}"
    width, centre, wanted = (
        format_hz(float(f"{hz:.2g}")) for hz in (seen.width * rate_hz, seen.centre * rate_hz, occupied_hz(waveform))
    )
    found = f"at {format_hz(rate_hz, 'S/s')} the recording's energy is {width} wide around {centre}"
    fitting_hz = occupied_hz(waveform) / seen.width
    if 1.2 < fitting_hz / rate_hz < 10:
        advice = f"if it is {waveform.name}, its rate is roughly {typed_hz(float(f'{fitting_hz:.2g}'))}; {advice}"
    return f"{found}, and {waveform.name} is {wanted} wide; {advice}"
