"""The phase error that synchronisation left in a burst. It is no estimator's fault, so the scorer takes it out.

    θ[i, k] = (cfo + sfo ω[k]) t[i] + φ[i]

`cfo` is the residual carrier frequency offset, `sfo` the residual sampling frequency offset, and φ the common phase
error (Speth et al., IEEE Trans. Commun. 47(11), 1999). ω[k] is a subcarrier's angular frequency in radians per sample,
and t[i] counts samples from the middle of the burst.

The receiver's tracking fits the same model, with the same `newton_step`. It cannot do this job too, because it works
before decoding, from the pilots. What it misses shows only afterwards, when every cell is known.
"""

import math
from functools import lru_cache

import numpy as np

from testbed.common.arrays import Complex, Ints, Real
from testbed.common.jit import is_finite, kernel, short_kernel
from testbed.estimators.score import SyncErrors
from testbed.phy.layout import Layout
from testbed.receiver.demodulation import derotate
from testbed.receiver.tracking.products import Prior, derotated, newton_step

NO_COMMON_PHASE = np.zeros(0)

# These angles are those of the outermost subcarrier, at the ends of the burst.
FLAT_PRIOR_RAD = 1000.0  # a standard deviation so wide that the prior says nothing
LARGEST_STEP_RAD = 0.7  # a step takes sin x for x, which fails beyond this
CONVERGED_RAD = 0.05  # after so small a step, the next would be a thousand times smaller
MOST_STEPS = 10  # enough for a whole turn


@lru_cache(64)
def row_times(layout: Layout) -> Real:
    """(n_rows,) t. Do not write to it."""
    times: Real = layout.starts - int(layout.starts.sum()) / layout.n_rows
    return times


def with_sync_errors(values: Complex, errors: SyncErrors | None, layout: Layout) -> Complex:
    """`values` (n_rows or 1, n_used) times exp(jθ)."""
    return _rotated(values, errors, layout, 1.0) if errors else values


def without_sync_errors(values: Complex, errors: SyncErrors | None, layout: Layout) -> Complex:
    """`values` (n_rows or 1, n_used) times exp(-jθ)."""
    return _rotated(values, errors, layout, -1.0) if errors else values


def _rotated(values: Complex, errors: SyncErrors, layout: Layout, sign: float) -> Complex:
    values, waveform = np.ascontiguousarray(values, np.complex64), layout.waveform
    return _rotated_cells(values, errors, waveform.carriers, waveform.fft_size, row_times(layout), sign)


@short_kernel
def _rotated_cells(
    values: Complex, errors: SyncErrors, carriers: Ints, fft_size: int, times: Real, sign: float
) -> Complex:
    cells = np.empty((len(times), len(carriers)), np.complex64)
    phases_rad, slopes_rad = np.empty(len(times)), np.empty(len(times))
    for row, time in enumerate(times):
        common_phase_rad = errors.common_phase_rad[row] if len(errors.common_phase_rad) else 0.0
        phases_rad[row] = -sign * (errors.cfo_rad_per_sample * time + common_phase_rad)
        slopes_rad[row] = -sign * errors.sfo * time * (2 * math.pi / fft_size)
        source = np.uint64(min(row, len(values) - 1))
        for column in range(len(carriers)):
            cells[row, column] = values[source, column]
    derotate(cells, carriers, phases_rad, slopes_rad)
    return cells


@kernel
def remove_offsets(products: Real, omegas: Real, times: Real) -> tuple[Real, float, float]:
    """Fit `cfo` and `sfo` by Gauss-Newton steps. Returns the `products` without them, and the two."""
    half_length = max((times[len(times) - 1] - times[0]) / 2, 1.0)
    prior_var = (FLAT_PRIOR_RAD / half_length) ** 2
    prior, unused_gains = Prior(0.0, 0.0, prior_var, prior_var), np.empty(len(omegas), np.complex128)
    corrected, cfo, sfo = products, 0.0, 0.0
    for _ in range(MOST_STEPS):
        cfo_step, sfo_step, _, _ = newton_step(corrected, omegas, times, 0.0, 0.0, prior, unused_gains)
        if not is_finite(cfo_step + sfo_step):
            break
        lowest, highest = cfo_step + sfo_step * omegas[0], cfo_step + sfo_step * omegas[len(omegas) - 1]
        step_rad = max(abs(lowest), abs(highest)) * half_length
        damping = min(LARGEST_STEP_RAD / step_rad, 1.0)
        cfo, sfo = cfo + damping * cfo_step, sfo + damping * sfo_step
        corrected = derotated(products, omegas, times, cfo, sfo, np.empty(0))
        if step_rad < CONVERGED_RAD:
            break
    return corrected, cfo, sfo
