"""The residual carrier and clock offsets that synchronisation leaves in a burst. They are no estimator's error.

Together they are a phase ramp in time. It is given by its rates (n_used,) in radians per sample, a straight line across
the carriers, and rotates each row by that rate times the row's time from the middle of the burst.
"""

from functools import lru_cache

import numpy as np

from testbed.common.arrays import Complex, Real
from testbed.common.jit import is_finite, kernel, short_kernel
from testbed.common.phasor import cycles_of, phasor_of_cycles
from testbed.phy.layout import Layout
from testbed.receiver.tracking.products import Prior, derotated, newton_step

SETTLED_RADIANS = 0.05  # after so small a step, the next would be a thousand times smaller
LARGEST_STEP_RADIANS = 0.7
MOST_STEPS = 10
UNKNOWN_RADIANS = 1000.0  # the standard deviation of a prior that says nothing


@lru_cache(64)
def row_times(layout: Layout) -> Real:
    """(n_rows,) in samples from the middle of the burst. Do not write to it."""
    times: Real = layout.starts - int(layout.starts.sum()) / layout.n_rows
    return times


def with_ramp(values: Complex, rates: Real, times: Real) -> Complex:
    """`values` (n_rows or 1, n_used) with a ramp put in, as complex64 (n_rows, n_used)."""
    return _with_ramp(np.ascontiguousarray(values, np.complex64), rates, times)


@short_kernel
def _with_ramp(values: Complex, rates: Real, times: Real) -> Complex:
    n_used = len(rates)
    cycles, result = np.empty(len(times) * n_used, np.float32), np.empty((len(times), n_used), np.complex64)
    for row, time in enumerate(times):
        source, own = values[min(row, len(values) - 1)], cycles[row * n_used :]
        for column in range(n_used):
            own[column], result[row, column] = cycles_of(rates[column] * time), source[column]
    cells = result.ravel()  # one long loop is twice as fast as one for each row
    for cell in range(len(cells)):
        cells[cell] *= phasor_of_cycles(cycles[cell])
    return result


@kernel
def remove_ramp(products: Real, omegas: Real, times: Real, rates: Real) -> Real:
    """The products without the ramp, whose rates are added to `rates`."""
    steady, cfo, sfo, gains = products, 0.0, 0.0, np.empty(len(omegas), np.complex128)
    reach = max((times[len(times) - 1] - times[0]) / 2, 1.0)
    variance = (UNKNOWN_RADIANS / reach) ** 2
    for _ in range(MOST_STEPS):
        cfo_step, sfo_step, _ = newton_step(steady, omegas, times, 0.0, 0.0, Prior(0.0, 0.0, variance, variance), gains)
        lowest, highest = cfo_step + sfo_step * omegas[0], cfo_step + sfo_step * omegas[len(omegas) - 1]
        radians = max(abs(lowest), abs(highest)) * reach
        if not is_finite(cfo_step + sfo_step):
            break
        share = min(LARGEST_STEP_RADIANS / radians, 1.0)
        cfo, sfo = cfo + share * cfo_step, sfo + share * sfo_step
        steady = derotated(products, omegas, times, cfo, sfo, times[:0])
        if radians < SETTLED_RADIANS:
            break
    for column, omega in enumerate(omegas):
        rates[column] += cfo + sfo * omega
    return steady
