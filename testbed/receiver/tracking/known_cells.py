"""Track: improve each burst's carrier offset, clock offset, common phase and noise from its known cells."""

import math
from functools import lru_cache

import numpy as np

from testbed.common.arrays import Complex, Ints, Mask, Real, Records
from testbed.common.jit import is_finite, jitable, kernel
from testbed.phy.fields import Data
from testbed.phy.waveform import Waveform
from testbed.receiver.batch import LARGEST_SFO, Batch
from testbed.receiver.demodulation import demodulate, derotate
from testbed.receiver.tracking.offsets import fit_offsets
from testbed.receiver.tracking.products import Prior, derotated, products_of

SFO_STD = 50e-6  # what two cheap oscillators may differ by
CFO_VAR_FACTOR = 4.0  # a real oscillator is still settling during the preamble, so its offset counts for less
PREAMBLE_PAIRS = 60  # the weight of the preamble's noise estimate, in pairs of cells
SAFE_SLIP = 1.0  # samples by which a window may be misplaced
FIRST_SLIP = 2.5  # samples by which it may be before the first fit, which still works then
SAFE_INTERFERENCE = 0.03  # between carriers, as a share of the noise


def track_pilots(batch: Batch, is_ignored: Mask | None = None) -> None:
    """Fit first as many rows as the worst clock keeps inside their windows, then ever more, and at last all."""
    longest, n_rows = batch.longest, batch.extents["n_rows"]
    columns, sent_rows = _pilot_columns(batch.waveform), np.zeros_like(n_rows)
    known = longest.known if is_ignored is None else longest.known * ~is_ignored
    stop, reach = 0, FIRST_SLIP / SFO_STD
    while stop < longest.n_rows:
        which, stop = np.flatnonzero(n_rows > stop), max(int(np.searchsorted(longest.starts, reach)), 8)
        _track(batch, which, known, sent_rows, columns, stop)
        reach *= 8


def track_known(batch: Batch, which: Ints, sent: Complex, stop: int) -> None:
    """Fit the first `stop` rows of these bursts to `sent`, which is shaped like the batch's grid."""
    _track(batch, which, sent, batch.extents["first_row"].copy(), np.arange(sent.shape[1]), stop)


@lru_cache(16)
def _pilot_columns(waveform: Waveform) -> Ints:
    """The columns that are known again and again."""
    pilots = [field.pilots for field in waveform.fields if isinstance(field, Data)]
    if waveform.training.comes_later or any(each.shift for each in pilots):
        return np.arange(waveform.n_used)
    return np.unique(np.concatenate([waveform.columns_of(each) for each in pilots]))


def _track(batch: Batch, which: Ints, sent: Complex, sent_rows: Ints, columns: Ints, stop: int) -> None:
    """Each burst's rows of `sent` begin at its `sent_rows`, and are 0 in unknown cells."""
    waveform, is_stale = batch.waveform, np.zeros(len(batch), bool)
    bursts = batch.grid, batch.common_phase_rad, batch.extents, batch.sync, batch.acquired
    numerology = batch.longest.starts, waveform.carriers, waveform.fft_size, waveform.oversampling > 1
    _fit_bursts(*bursts, *numerology, which, sent, sent_rows, columns, stop, is_stale)
    if waveform.flat:  # the scatter of the cells holds the error of the fitted fading too
        batch.sync["noise_var"] = np.minimum(batch.sync["noise_var"], batch.acquired["noise_var"])
    if is_stale.any():
        demodulate(batch, np.flatnonzero(is_stale))


@kernel
def _fit_bursts(
    grid: Complex,
    common_phase_rad: Real,
    extents: Records,
    sync: Records,
    acquired: Records,
    starts: Ints,
    carriers: Ints,
    fft_size: int,
    is_oversampled: bool,
    which: Ints,
    sent: Complex,
    sent_rows: Ints,
    columns: Ints,
    stop: int,
    is_stale: Mask,
) -> None:
    """Update `sync`, and derotate each grid to match or else mark it as stale.

    Only a fit to all rows renews the noise and the common phase.
    """
    per_sfo = 2 * math.pi / fft_size  # a fast clock advances carrier k by this times k
    numbers, t = np.empty(len(columns)), np.empty(len(starts))
    for index, column in enumerate(columns):
        numbers[index] = carriers[column] * per_sfo
    for row, start in enumerate(starts):
        t[row] = start
    for number in which:
        extent, burst, preamble = extents[number], sync[number], acquired[number]
        cells, phases_before = grid[extent.first_row :], common_phase_rad[extent.first_row :]
        n_fitted = min(stop, extent.n_rows)
        products = products_of(cells[:n_fitted], sent[sent_rows[number] :], columns, math.sqrt(burst.noise_var))
        products = _with_common_phase(products, numbers, t[:n_fitted], phases_before)
        cfo_mean, cfo_var = preamble.cfo_rad_per_sample - burst.cfo_rad_per_sample, CFO_VAR_FACTOR * preamble.cfo_var
        prior, phases = Prior(cfo_mean, -burst.sfo, cfo_var, SFO_STD**2), np.empty(n_fitted)
        cfo_step, skew, scatter, n_pairs = fit_offsets(products, numbers, t[:n_fitted], prior, phases)
        if not is_finite(cfo_step + skew + scatter):
            continue

        sfo = min(max(burst.sfo + skew, -LARGEST_SFO), LARGEST_SFO)
        skew, is_whole = (sfo - burst.sfo) * per_sfo, n_fitted == extent.n_rows
        burst.cfo_rad_per_sample, burst.sfo = burst.cfo_rad_per_sample + cfo_step, sfo
        burst.is_sfo_measured = n_pairs > 0 and abs(sfo) < LARGEST_SFO
        if is_whole:
            if n_pairs < 2 * PREAMBLE_PAIRS:
                scatter = (scatter * n_pairs + PREAMBLE_PAIRS) / (n_pairs + PREAMBLE_PAIRS)
            burst.noise_var = max(scatter * burst.noise_var, 1e-10 * preamble.power)

        # Derotating mends the cells' phase, but not a window that has slipped, nor leakage between carriers. A clock
        # offset is a frequency error that grows with the carrier; take a carrier half-way out.
        snr, cfo_error = preamble.power / burst.noise_var, burst.cfo_rad_per_sample - burst.window_cfo_rad_per_sample
        burst.needs_resampling = is_oversampled or _leaks(math.pi / 2 * sfo, fft_size, snr)
        has_slipped = abs(sfo - burst.window_sfo) * extent.n_samples > SAFE_SLIP
        is_stale[number] = burst.needs_resampling or has_slipped or _leaks(cfo_error, fft_size, snr)
        steps_rad, slopes_rad = np.empty(extent.n_rows), np.empty(extent.n_rows)
        for row in range(extent.n_rows):
            phase = phases[row] if is_whole else 0.0
            steps_rad[row], slopes_rad[row] = cfo_step * t[row] + phase - phases_before[row], skew * t[row]
            phases_before[row] = phase
        if not is_stale[number]:
            derotate(cells[: extent.n_rows], carriers, steps_rad, slopes_rad)


@kernel
def _with_common_phase(products: Real, carriers: Real, t: Real, common_phase_rad: Real) -> Real:
    """What an earlier fit has taken out is put back, to be fitted afresh."""
    opposite, has_any = np.empty(len(t)), False
    for row in range(len(t)):
        opposite[row] = -common_phase_rad[row]
        has_any |= opposite[row] != 0
    return derotated(products, carriers, t, 0.0, 0.0, opposite) if has_any else products


@jitable
def _leaks(error_rad_per_sample: float, fft_size: int, snr: float) -> bool:
    """Whether a frequency error puts noticeable interference between the carriers."""
    return (error_rad_per_sample * fft_size) ** 2 / 12 * snr > SAFE_INTERFERENCE
