"""The fit of a burst's channel to its known data, without what synchronisation left in the burst.

Two things are taken out: the ramps of common phase and delay, and any jitter of the common phase that is faster than
the channel's own motion. That jitter is phase noise, or the error of the receiver in following it.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from testbed.common.arrays import Complex, Ints, Real
from testbed.common.jit import kernel
from testbed.estimators.model import Observation
from testbed.receiver.burst import Course
from testbed.scoring.nmse import scored_rows
from testbed.scoring.polynomials import EVIDENCE, ChannelFit, evaluate, fit_products, rescale, synthesise
from testbed.scoring.products import derotated, products_of
from testbed.scoring.ramps import remove_ramp, row_times


class Steadied(NamedTuple):
    course: Course  # of the fit
    fit: ChannelFit


def steadied(observation: Observation, sent: Complex) -> Steadied:
    layout = observation.layout
    numerology = layout.waveform.carriers, row_times(layout), scored_rows(layout)
    values, ramp, jitter, has_jitter, fit = _steady(observation.grid, sent, *numerology, observation.noise_var)
    return Steadied(Course(values, False, ramp, jitter if has_jitter else None), ChannelFit(*fit))


@kernel
def _steady(
    grid: Complex, sent: Complex, carriers: Ints, times: Real, shares: Real, noise_var: float
) -> tuple[Complex, Real, Real, bool, tuple[Any, ...]]:
    """It is one kernel, so that another thread can work meanwhile."""
    unit, jitter = math.sqrt(noise_var), np.empty(len(times))
    products, ramp = remove_ramp(products_of(grid, sent, unit), carriers, times)
    fit, has_jitter = _fit_without_jitter(products, times, shares, jitter)
    rescale(fit, unit)
    return synthesise(fit.basis, fit.coefficients), ramp, jitter, has_jitter, fit[:]


@kernel
def _fit_without_jitter(products: Real, times: Real, shares: Real, jitter: Real) -> tuple[ChannelFit, bool]:
    """The fit, and whether it is one without the common phase that is filled into `jitter` (n_rows,)."""
    fit, n_carriers = fit_products(products, times, shares), products.shape[1]
    if not fit.moves and not _common_phase(products, fit, len(fit.basis), fit.noise_var, jitter):
        return fit, False

    # With all common phase out, the fit shows how fast the channel itself moves.
    everywhere = np.empty(n_carriers)
    for carrier in range(n_carriers):
        everywhere[carrier] = 1.0
    _common_phase(products, fit, 1, fit.noise_var, jitter)
    calm = fit_products(derotated(products, everywhere, jitter), times, shares)
    if calm.moves:
        if not _common_phase(products, fit, len(calm.basis), calm.noise_var, jitter):
            return fit, False
        calm = fit_products(derotated(products, everywhere, jitter), times, shares)
    for carrier in range(n_carriers):  # each row's phase has taken half a cell's worth of noise with it
        calm.noise_var[carrier] /= 1 - 0.5 / n_carriers
    return calm, True


@kernel
def _common_phase(products: Real, fit: ChannelFit, n_orders: int, noise_var: Real, phases: Real) -> bool:
    """Fill in each row's phase against the first orders of the fit. Returns whether that is more than noise."""
    n_rows, coefficients = len(phases), fit.coefficients[:n_orders]
    channel, sums = np.empty((2, n_rows), np.float32), np.empty((3, n_rows), np.float32)
    for row in range(n_rows):  # the real and imaginary parts of the row's match, and the variance of both together
        sums[0, row] = sums[1, row] = sums[2, row] = 0
    for carrier in range(len(noise_var)):
        evaluate(fit.basis, coefficients, carrier, channel)
        variance = np.float32(noise_var[carrier])
        for row in range(n_rows):
            real, imag = channel[0, row], channel[1, row]
            sums[0, row] += products[0, carrier, row] * real + products[1, carrier, row] * imag
            sums[1, row] += products[1, carrier, row] * real - products[0, carrier, row] * imag
            sums[2, row] += products[2, carrier, row] * (real * real + imag * imag) * variance
    chi_squared = 0.0
    for row in range(n_rows):
        phases[row] = math.atan2(sums[1, row], sums[0, row])
        chi_squared += 2 * np.float64(sums[1, row]) ** 2 / (sums[2, row] + 1e-300)
    return chi_squared > n_rows + EVIDENCE * math.sqrt(2 * n_rows)
