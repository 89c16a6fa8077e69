"""Header: from acquired preambles to the layout of each burst."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from testbed.common.arrays import Complex
from testbed.common.errors import UsageError
from testbed.estimators.least_squares import least_squares_each
from testbed.estimators.model import Estimate, Observation
from testbed.phy.formats import Format, ht_layout, legacy_waveform
from testbed.phy.header import read_headers
from testbed.phy.layout import Layout, header_layout, layout_for
from testbed.phy.waveform import Waveform
from testbed.receiver.batch import Batch
from testbed.receiver.buffer import SampleBuffer
from testbed.receiver.demodulation import demodulate, observations, sample_at_peak
from testbed.receiver.later_formats import (
    SIGNAL_BYTES,
    Named,
    he_opening_layout,
    lowest_mode,
    name_frames,
    opening_layout,
    read_he_signal,
)
from testbed.receiver.preamble.acquisition import Acquisition, retimed
from testbed.receiver.tracking.decisions import SyncEstimator

CLEAR_SNR = 100.0  # from here on a header needs no filtered channel
LEGACY_SHIFT = 4  # samples by which a frame may come later than its legacy fields seem to
RINGING = 2  # samples that an FFT window keeps from the start of the guard
HT_DELAYS = np.arange(-16, 32)  # samples from the legacy FFT window, at which HT-LTF's paths are looked for


class Header(NamedTuple):
    acquisition: Acquisition
    layout: Layout | None  # None if the header is bad
    format: Format | None = None  # of an 802.11n frame or a later one
    training: Observation | None = None  # of such a frame, if it is not decoded; `layout` is then L-SIG's


def header_samples(waveform: Waveform) -> int:
    """How much of a burst this stage reads."""
    legacy = legacy_waveform(waveform)
    longest = he_opening_layout(opening_layout(legacy)) if lowest_mode(legacy) else header_layout(legacy)
    return max(longest.n_samples, header_layout(waveform).n_samples)


def read_burst_headers(
    waveform: Waveform, buffer: SampleBuffer, acquisitions: Sequence[Acquisition], estimate_each: SyncEstimator
) -> list[Header]:
    legacy = legacy_waveform(waveform)
    opening, lowest = opening_layout(legacy), lowest_mode(legacy)
    batch = demodulated(buffer, acquisitions, opening)
    grids, responses = batch.grid.reshape(len(batch), opening.n_rows, -1), _responses(batch, estimate_each)
    grids = grids / opening.gains[:, None] if legacy.has_gains else grids
    results: list[Header] = []
    lengths = {}  # of the frames that may be of a later format, by their number
    for acquisition, header in zip(acquisitions, read_headers(opening, grids, responses), strict=True):
        try:
            layout = layout_for(legacy, *header) if header else None
        except UsageError:  # a length that this waveform cannot have
            layout = None
        if layout and layout.mode is lowest and layout.length >= SIGNAL_BYTES:
            lengths[len(results)] = layout.length
        results.append(Header(acquisition, layout))
    if lengths:
        names = name_frames(opening, grids[[*lengths]], responses[[*lengths]], [*lengths.values()])
        later = {number: named for number, named in zip(lengths, names, strict=True) if named}
        for number, result in _follow(waveform, buffer, results, responses, later):
            results[number] = result
    return results


def _follow(
    waveform: Waveform, buffer: SampleBuffer, results: list[Header], responses: Complex, later: dict[int, Named]
) -> Iterator[tuple[int, Header]]:
    """What these frames of later formats are, by their number. Each kind has some more rows to be read."""
    legacy, by_rows = legacy_waveform(waveform), defaultdict(list)
    own_layouts = {number: named.signal and ht_layout(waveform, named.signal) for number, named in later.items()}
    for number, own in own_layouts.items():
        by_rows[header_layout(own.waveform if own else legacy)].append(number)
    for rows, numbers in by_rows.items():
        batch = demodulated(buffer, [results[number].acquisition for number in numbers], rows)
        if rows.waveform.is_ht:
            for number, acquisition in zip(numbers, _timed_by_ht_ltf(batch), strict=True):
                yield number, Header(acquisition, own_layouts[number], later[number].format)
            continue
        for number, training in zip(numbers, observations(batch), strict=True):
            (acquisition, layout, _, _), format = results[number], later[number].format
            if format.kind == "he" and layout:
                he = demodulated(buffer, [acquisition], he_opening_layout(layout))
                format = read_he_signal(he.longest, he.grid, responses[number], layout.length)
            yield number, Header(acquisition, layout, format, training)


def demodulated(buffer: SampleBuffer, acquisitions: Sequence[Acquisition], layout: Layout) -> Batch:
    batch = Batch(buffer, acquisitions, [layout] * len(acquisitions))
    sample_at_peak(batch)
    demodulate(batch, batch.all)
    return batch


def _responses(batch: Batch, estimate_each: SyncEstimator) -> Complex:
    """(n, n_used) each burst's channel, or zeros if there is no telling."""
    waveform, n_training = batch.waveform, batch.waveform.training.symbols
    responses, unclear = np.zeros((len(batch), waveform.n_used), np.complex64), batch.all
    if n_training:
        training = batch.grid.reshape(len(batch), -1, waveform.n_used)[:, :n_training]
        responses[:] = least_squares_each(training, batch.longest.known[:n_training], batch.sync["noise_var"])[0]
        unclear = np.flatnonzero(batch.acquired["power"] < CLEAR_SNR * batch.acquired["noise_var"])
    if len(unclear):
        seen = observations(batch)
        for number, estimate in zip(unclear, estimate_each([seen[number] for number in unclear]), strict=True):
            responses[number] = estimate.response if isinstance(estimate, Estimate) else 0
    return responses


def _timed_by_ht_ltf(batch: Batch) -> list[Acquisition]:
    """The batch's acquisitions, with the timing that its first row shows.

    A sender with several antennas shifts the legacy fields cyclically, so that they seem to arrive earlier. FFT windows
    that were set by them would leave the short guard.
    """
    waveform, legacy, found = batch.waveform, batch.acquired, batch.acquired.copy()
    if waveform.smoothing:  # otherwise the channel may jump between carriers, and then shows no delays
        matched = batch.grid[:: batch.longest.n_rows] * batch.longest.known[0].conj()
        profiles = np.abs(matched @ waveform.steering(HT_DELAYS).conj()) ** 2
        found = retimed(legacy, profiles, legacy["start"] - legacy["early"] + HT_DELAYS[0], waveform)
    # It may shift HT-LTF and the data further still. That moves no symbol's edge, so the windows must not follow.
    latest = legacy["start"] + LEGACY_SHIFT
    windows = np.clip(found["start"] - found["early"], latest + RINGING - waveform.guard, latest)
    found["start"] = np.clip(found["start"], windows, latest + RINGING)
    found["early"] = found["start"] - windows
    return [*map(Acquisition._make, found.tolist())]
