"""Improve each burst's carrier offset, clock offset, common phase and noise from its known cells."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from testbed.common.arrays import Complex, Ints, Mask, Real
from testbed.common.jit import is_finite, jitable, kernel
from testbed.phy.fields import Data
from testbed.phy.waveform import Waveform
from testbed.receiver.batch import LARGEST_SFO, Batch, BatchArrays, Numerology
from testbed.receiver.demodulation import demodulate, derotate
from testbed.receiver.tracking.offsets import OffsetFit, fit_offsets
from testbed.receiver.tracking.products import Prior, derotated, products_of

SFO_STD = 50e-6  # what two cheap oscillators may differ by
CFO_VAR_FACTOR = 4.0  # a real oscillator is still settling during the preamble, so its offset counts for less
PREAMBLE_PAIRS = 60  # the weight of the preamble's noise estimate, in pairs of cells
SAFE_SLIP = 1.0  # samples by which a window may be misplaced
FIRST_SLIP = 2.5  # samples by which it may be before the first fit, which still works then
FEWEST_ROWS, GROWTH = 8, 8  # of the first fit, and from each fit to the next
SAFE_INTERFERENCE = 0.03  # between carriers, as a share of the noise


class Known(NamedTuple):
    """What the bursts of a batch sent, as far as it is known."""

    sent: Complex  # (n, n_used) 0 in unknown cells
    first_rows: Ints  # in `sent`, of each burst
    columns: Ints  # those that are worth reading


def track_pilots(batch: Batch, is_used: Mask | None = None) -> None:
    """Fit first as many rows as the worst clock keeps inside their windows, then ever more, and at last all."""
    longest, n_rows = batch.longest, batch.extents["n_rows"]
    sent = longest.known if is_used is None else longest.known * is_used
    known, stop, reach = Known(sent, np.zeros_like(n_rows), _pilot_columns(batch.waveform)), 0, FIRST_SLIP / SFO_STD
    while stop < longest.n_rows:
        which, stop = np.flatnonzero(n_rows > stop), max(int(np.searchsorted(longest.starts, reach)), FEWEST_ROWS)
        _track(batch, which, known, stop)
        reach *= GROWTH


def track_known(batch: Batch, which: Ints, sent: Complex, stop: int) -> None:
    """Fit the first `stop` rows of these bursts to `sent`, which is shaped like the batch's grid."""
    _track(batch, which, Known(sent, batch.extents["first_row"].copy(), np.arange(sent.shape[1])), stop)


@lru_cache(16)
def _pilot_columns(waveform: Waveform) -> Ints:
    """The columns that are known again and again."""
    pilots = [field.pilots for field in waveform.fields if isinstance(field, Data)]
    if waveform.training.comes_later or any(each.shift for each in pilots):
        return np.arange(waveform.n_used)
    return np.unique(np.concatenate([waveform.columns_of(each) for each in pilots]))


def _track(batch: Batch, which: Ints, known: Known, stop: int) -> None:
    is_stale = np.zeros(len(batch), bool)
    _fit_bursts(batch.arrays, batch.numerology, which, known, stop, is_stale)
    if batch.waveform.flat:  # the scatter of the cells holds the error of the fitted fading too
        in_preamble = batch.acquired["noise_var"] * batch.waveform.noise_gain
        batch.sync["noise_var"] = np.minimum(batch.sync["noise_var"], in_preamble)
    if is_stale.any():
        demodulate(batch, np.flatnonzero(is_stale))


@kernel
def _fit_bursts(
    batch: BatchArrays, numerology: Numerology, which: Ints, known: Known, stop: int, is_stale: Mask
) -> None:
    """Update `sync`, and derotate each grid to match or else mark it as stale.

    The grid is free of the offsets so far, so the fit gives steps from those. Only a fit to all rows renews the noise
    and the common phase.
    """
    spacing = 2 * math.pi / numerology.fft_size  # of the carriers, in radians per sample
    omegas, t = np.empty(len(known.columns)), np.empty(len(numerology.starts))
    for index, column in enumerate(known.columns):
        omegas[index] = numerology.carriers[column] * spacing
    for row, start in enumerate(numerology.starts):
        t[row] = start
    for number in which:
        extent, burst, preamble = batch.extents[number], batch.sync[number], batch.acquired[number]
        grid, common_phase_rad = batch.grid[extent.first_row :], batch.common_phase_rad[extent.first_row :]
        n_fitted, sent = min(stop, extent.n_rows), known.sent[known.first_rows[number] :]
        products = products_of(grid[:n_fitted], sent, known.columns, math.sqrt(burst.noise_var))
        products = _with_common_phase(products, omegas, t[:n_fitted], common_phase_rad)
        cfo_mean, cfo_var = preamble.cfo_rad_per_sample - burst.cfo_rad_per_sample, CFO_VAR_FACTOR * preamble.cfo_var
        prior, phases = Prior(cfo_mean, -burst.sfo, cfo_var, SFO_STD**2), np.empty(n_fitted)
        fit, is_whole = fit_offsets(products, omegas, t[:n_fitted], prior, phases), n_fitted == extent.n_rows
        if not is_finite(fit.cfo + fit.sfo + fit.noise_var):
            continue
        sfo_step = _update(burst, fit, is_whole, preamble.power)
        is_stale[number] = _must_cut_again(burst, preamble.power / burst.noise_var, extent.n_samples, numerology)

        steps_rad, slopes_rad = np.empty(extent.n_rows), np.empty(extent.n_rows)
        for row in range(extent.n_rows):
            phase = phases[row] if is_whole else 0.0
            steps_rad[row], common_phase_rad[row] = fit.cfo * t[row] + phase - common_phase_rad[row], phase
            slopes_rad[row] = sfo_step * spacing * t[row]
        if not is_stale[number]:
            derotate(grid[: extent.n_rows], numerology.carriers, steps_rad, slopes_rad)


@kernel
def _update(burst: Any, fit: OffsetFit, is_whole: bool, power: float) -> float:
    """Add the fit to the `burst`, a SYNC. Returns the step that its SFO took."""
    before, noise_ratio = burst.sfo, fit.noise_var  # the products were in units of the noise so far
    burst.cfo_rad_per_sample += fit.cfo
    burst.sfo = min(max(before + fit.sfo, -LARGEST_SFO), LARGEST_SFO)
    if fit.n_pairs < 2 * PREAMBLE_PAIRS:
        noise_ratio = (noise_ratio * fit.n_pairs + PREAMBLE_PAIRS) / (fit.n_pairs + PREAMBLE_PAIRS)
    if is_whole:
        burst.noise_var = max(noise_ratio * burst.noise_var, 1e-10 * power)
    is_measured = fit.n_pairs > 0 and abs(burst.sfo) < LARGEST_SFO
    burst.sfo_std = min(fit.sfo_std * math.sqrt(noise_ratio), SFO_STD) if is_measured else math.inf
    return float(burst.sfo - before)


@kernel
def _with_common_phase(products: Real, omegas: Real, t: Real, common_phase_rad: Real) -> Real:
    """What an earlier fit has taken out is put back, to be fitted afresh."""
    opposite, has_any = np.empty(len(t)), False
    for row in range(len(t)):
        opposite[row] = -common_phase_rad[row]
        has_any |= opposite[row] != 0
    return derotated(products, omegas, t, 0.0, 0.0, opposite) if has_any else products


@kernel
def _must_cut_again(burst: Any, snr: float, n_samples: int, numerology: Numerology) -> bool:
    """Derotating mends the cells' phase, but not a window that has slipped, nor leakage between carriers.

    Also settles whether the `burst`, a SYNC, needs resampling.
    """
    sfo_error = math.pi / 2 * burst.sfo  # the frequency error that it gives a carrier half-way to the band's edge
    cfo_error = burst.cfo_rad_per_sample - burst.window_cfo_rad_per_sample
    bearable, size = SAFE_INTERFERENCE / snr, numerology.fft_size
    burst.needs_resampling = numerology.oversampling > 1 or leakage(sfo_error, size) > bearable
    has_slipped = abs(burst.sfo - burst.window_sfo) * n_samples > SAFE_SLIP
    return bool(burst.needs_resampling or has_slipped or leakage(cfo_error, size) > bearable)


@jitable
def leakage(error_rad_per_sample: float, fft_size: int) -> float:
    """The share of the power that a small frequency error puts between the carriers.

    See Pollet, Van Bladel and Moeneclaey, IEEE Trans. Commun. 43(2/3/4), 1995.
    """
    return (error_rad_per_sample * fft_size) ** 2 / 12
