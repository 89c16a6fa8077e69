"""The fit of a burst's channel to its known data, without what synchronisation left in the burst.

Two things are taken out: the ramps of common phase and delay, and any jitter of the common phase that is faster than
the channel's own motion. That jitter is phase noise, or the error of the receiver in following it.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from testbed.common.arrays import Complex, Real
from testbed.common.jit import kernel
from testbed.estimators.model import Observation
from testbed.estimators.score import Course
from testbed.receiver.tracking.products import derotated, products_of
from testbed.scoring.nmse import scored_rows
from testbed.scoring.polynomials import EVIDENCE, ChannelFit, evaluate, fit_products, rescale, synthesise, unit_for
from testbed.scoring.ramps import remove_ramp, row_times

MOST_PASSES = 5  # each leaves about a hundredth of the jitter's power


class CarrierFit(NamedTuple):
    course: Course  # of the fit
    fit: ChannelFit


def fit_without_offsets(observation: Observation, sent: Complex) -> CarrierFit:
    layout = observation.layout
    omegas, times, shares = layout.waveform.omegas, row_times(layout), scored_rows(layout)
    ramp, jitter = np.zeros(len(omegas)), np.empty(len(times))
    values, has_jitter, fit = _fit(observation.grid, sent, omegas, times, shares, observation.noise_var, ramp, jitter)
    return CarrierFit(Course(values, False, ramp, jitter if has_jitter else None), ChannelFit(*fit))


@kernel
def _fit(
    grid: Complex, sent: Complex, omegas: Real, times: Real, shares: Real, noise_var: float, ramp: Real, jitter: Real
) -> tuple[Complex, bool, tuple[Any, ...]]:
    """Fill in the last two. Returns the fit's course, whether the jitter was taken out, and the fields of the fit.

    It is all one kernel, so that another thread can work meanwhile.
    """
    unit = unit_for(grid, noise_var)
    products = remove_ramp(products_of(grid, sent, np.arange(len(omegas)), unit), omegas, times, ramp)
    fit, has_jitter = fit_products(products, times, shares), False
    if fit.moves or _common_phase(products, fit, len(fit.basis), fit.noise_var, jitter):
        fit, has_jitter = _without_jitter(products, fit, omegas, times, shares, ramp, jitter)
    if has_jitter:  # each row's phase has taken half a cell's worth of noise with it
        for carrier in range(len(omegas)):
            fit.noise_var[carrier] /= 1 - 0.5 / len(omegas)
    rescale(fit, unit)
    return synthesise(fit.basis, fit.coefficients), has_jitter, fit[:]


@kernel
def _without_jitter(
    products: Real, first: ChannelFit, omegas: Real, times: Real, shares: Real, ramp: Real, jitter: Real
) -> tuple[ChannelFit, bool]:
    """A better fit than the `first`, and True; or the first, if the common phase is all the channel's own motion."""
    # With all common phase out, the fit shows how fast the channel itself moves. QAM weighs the rows differently on
    # each carrier, so the jitter has leaked into the first fit and its ramp, and further passes must take that out.
    rest, fit, phases, more_ramp = products, first, np.empty(len(times)), np.empty(len(ramp))
    for carrier in range(len(ramp)):
        more_ramp[carrier] = 0.0
    for number in range(MOST_PASSES):
        is_evident = _common_phase(rest, fit, 1, fit.noise_var, phases)
        rest = remove_ramp(derotated(rest, omegas, times, 0.0, 0.0, phases), omegas, times, more_ramp)
        fit = fit_products(rest, times, shares)
        for row in range(len(times)):
            jitter[row] = phases[row] + (jitter[row] if number else 0.0)
        if not is_evident:
            break
    if not fit.moves:
        for carrier in range(len(ramp)):
            ramp[carrier] += more_ramp[carrier]
        return fit, True
    if not _common_phase(products, first, len(fit.basis), fit.noise_var, jitter):
        return first, False
    return fit_products(derotated(products, omegas, times, 0.0, 0.0, jitter), times, shares), True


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
