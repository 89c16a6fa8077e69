"""Tracking by hard decisions, for waveforms whose pilots cannot tell carrier offset from clock offset."""

from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np

from testbed.common.arrays import Complex, Ints, Mask
from testbed.common.jit import kernel
from testbed.common.phasor import phasor
from testbed.estimators.model import Declined, Estimate, Observation, equalise_with
from testbed.phy.constellations import nearest_points
from testbed.phy.modulation import fill_grid, to_carriers, to_samples
from testbed.phy.waveform import Waveform
from testbed.receiver.batch import Batch
from testbed.receiver.demodulation import demodulate, observations
from testbed.receiver.tracking.known_cells import track_known

LOOP_CELLS = 100  # from this many cells in a row on, the next row takes over all of its phase
LEAST_PILOT_SPAN = 0.25  # of the used band; pilots that lie closer cannot show the slope that an SFO gives
LARGEST_DELAY_STEP = 0.1  # samples; the estimate is linear in the phase, and holds only for small delays

SyncEstimator = Callable[[Sequence[Observation]], Sequence[Estimate | Declined]]


@lru_cache(16)
def tracks_by_decisions(waveform: Waveform) -> bool:
    pilots = waveform.pilots
    if waveform.spreading != "none" or len(pilots.places) < 2:
        return True
    too_close = max(pilots.places) - min(pilots.places) < LEAST_PILOT_SPAN * np.ptp(waveform.carriers)
    return bool(too_close and waveform.training.exists and not pilots.shift)


def track_decisions(batch: Batch, estimate_each: SyncEstimator, is_used: Mask | None = None) -> None:
    """Decide the rows within `reach` of the first training, the `anchor`; fit to them; and go on with twice as many."""
    sent, reach, going = np.zeros_like(batch.grid), 1, batch.all.tolist()
    anchor = int(batch.longest.is_training.argmax())
    full_reach = np.maximum(batch.extents["n_rows"] - anchor, anchor + 1)  # that takes in all of each burst
    while going := [number for number in going if reach < full_reach[number]]:
        reach, seen = max(2 * reach, batch.waveform.training.symbols), observations(batch)
        first, stop = max(anchor + 1 - reach, 0), anchor + reach
        results = zip(going, estimate_each([seen[number] for number in going]), strict=True)
        estimates = {number: estimate for number, estimate in results if isinstance(estimate, Estimate)}
        for number, estimate in estimates.items():
            sent[batch.rows[number]] = _decided_grid(seen[number], estimate, anchor)
            sent[batch.rows[number]][:first] = 0
        going = [*estimates]
        track_known(batch, np.array(going, int), sent if is_used is None else sent * is_used, stop)
        # In fast flat fading the estimate is one complex gain for each sample. Unlike a response across the carriers
        # it cannot take up an error of timing, so that must go.
        if fading := [number for number, estimate in estimates.items() if estimate.gain is not None]:
            for number in fading:
                _remove_delay(batch, number, sent[batch.rows[number]][:stop])
            demodulate(batch, np.array(fading))


def _decided_grid(observation: Observation, estimate: Estimate, anchor: int) -> Complex:
    """The phase is followed from the row `anchor`, where the estimate holds, in both directions."""
    layout, waveform = observation.layout, observation.waveform
    values, rows, alphabet = equalise_with(observation, estimate).values, layout.data.rows, layout.data.alphabet
    split = int(np.searchsorted(rows, anchor))
    back = np.arange(split)[::-1]
    before = _decide(values[back], rows[back], alphabet[back])[::-1]
    sent = fill_grid(layout, np.concatenate([before, _decide(values[split:], rows[split:], alphabet[split:])]))
    if estimate.gain is None:
        return sent
    return to_carriers(waveform, to_samples(waveform, sent) * estimate.gain / abs(estimate.gain).mean())


def _remove_delay(batch: Batch, number: int, expected: Complex) -> None:
    """Move the sampling instant until the first rows, `expected` without any delay, show none."""
    waveform, rows = batch.waveform, batch.rows[number]
    products = np.sum(batch.grid[rows][: len(expected)] * expected.conj(), axis=0)
    products *= np.exp(-1j * np.angle(products.sum()))
    delay = -np.sum(waveform.omegas * products.imag) / (np.sum(waveform.omegas**2 * np.abs(products)) + 1e-300)
    batch.sync["origin"][number] += np.clip(np.nan_to_num(delay), -LARGEST_DELAY_STEP, LARGEST_DELAY_STEP)
    batch.common_phase_rad[rows] = 0  # it is the fading's own, and so for the estimators to find


@kernel
def _decide(values: Complex, rows: Ints, alphabet: Ints) -> Complex:
    """Hard decisions on equalised cells (n_cells,), each row derotated by the phase that those before it showed."""
    points, phase, start = np.empty(len(values), np.complex64), 0.0, 0
    for stop in range(1, len(values) + 1):
        if stop == len(values) or rows[stop] != rows[start]:
            derotated, agreement = np.empty(stop - start, np.complex64), 0j
            for index in range(stop - start):
                derotated[index] = values[start + index] * phasor(-phase)
            for index, point in enumerate(nearest_points(derotated, alphabet[start:stop])):
                points[start + index] = point
                agreement += derotated[index] * point.conjugate()
            # Fewer cells show the phase less well, so the loop is slower with them.
            phase += min((stop - start) / LOOP_CELLS, 1.0) * np.arctan2(agreement.imag, agreement.real)
            start = stop
    return points
