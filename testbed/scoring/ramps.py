"""The slow ramps of common phase and of delay that synchronisation leaves in a burst. They are no estimator's error.

A ramp is given by its rates (n_used,), in radians per sample: a straight line across the carriers. It turns each row
by that rate times the row's time from the middle of the burst.
"""

import math
from functools import lru_cache

import numpy as np

from testbed.common.arrays import Complex, Ints, Real
from testbed.common.jit import kernel, short_kernel
from testbed.phy.layout import Layout
from testbed.receiver.phasor import cycles_of, phasor_of_cycles
from testbed.scoring.products import derotated

SETTLED_RADIANS = 0.05  # after so small a step, the next would be a thousand times smaller
LARGEST_STEP_RADIANS = 0.7
MOST_STEPS = 10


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
def remove_ramp(products: Real, carriers: Ints, times: Real) -> tuple[Real, Real]:
    """The products without the ramp, and its rates.

    The model is `received = gain * sent * ramp + noise`, with a free gain on each carrier, so that the fit needs no
    estimate of the channel and favours none. It is solved by Gauss-Newton steps.
    """
    steady, rates, step = products, np.empty(len(carriers)), np.empty(len(carriers))
    for column in range(len(rates)):
        rates[column] = 0.0
    for _ in range(MOST_STEPS):
        radians = _ramp_step(steady, carriers, times, step)
        if not radians < math.inf:
            break
        for column in range(len(rates)):
            rates[column] += step[column] * min(LARGEST_STEP_RADIANS / radians, 1.0)
        steady = derotated(products, rates, times)
        if radians < SETTLED_RADIANS:
            break
    return steady, rates


@kernel
def _ramp_step(products: Real, carriers: Ints, times: Real, step: Real) -> float:
    """Fill in the rates of one step, and return the most that it turns any cell, in radians; or infinity."""
    a = b = c = pull_phase = pull_delay = 0.0  # the information matrix is [[a, b], [b, c]]
    for column, k in enumerate(carriers):
        sum_real = sum_imag = moment_real = moment_imag = first = second = 0.0
        energy = 1e-100
        for row in range(len(times)):
            real, imag, weight = products[0, column, row], products[1, column, row], products[2, column, row]
            sum_real, sum_imag, energy = sum_real + real, sum_imag + imag, energy + weight
            moment_real, moment_imag = moment_real + real * times[row], moment_imag + imag * times[row]
            first, second = first + weight * times[row], second + weight * times[row] * times[row]
        pull = (moment_imag * sum_real - moment_real * sum_imag) / energy
        information = (sum_real * sum_real + sum_imag * sum_imag) / energy * (second - first * first / energy) / energy
        a, b, c = a + information, b + information * k, c + information * k * k
        pull_phase, pull_delay = pull_phase + pull, pull_delay + pull * k
    c += 1e-9 * a  # one carrier alone cannot tell the two ramps apart
    determinant = a * c - b * b
    if not determinant > 0:
        return math.inf
    phase, delay = (c * pull_phase - b * pull_delay) / determinant, (a * pull_delay - b * pull_phase) / determinant
    for column in range(len(carriers)):
        step[column] = phase + delay * carriers[column]
    return float(max(abs(step[0]), abs(step[len(step) - 1])) * (times[len(times) - 1] - times[0]) / 2)
