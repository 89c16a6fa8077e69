"""Least squares of a channel's course by polynomials in time, on each carrier by itself.

Nothing is smoothed across the carriers and nothing is assumed of the channel, so the fit is unbiased and its error
is known. The polynomials are orthonormal under each carrier's own weights, the power of what was sent, and come from
their three-term recurrence (Forsythe, J. SIAM 5(2), 1957). Each coefficient then holds the noise of one cell.

For fast flat fading the same fit runs along the samples of each symbol: read "symbol" for "carrier".
"""

import math
from typing import NamedTuple

import numpy as np

from testbed.common.arrays import Complex, Real
from testbed.common.jit import jitable, kernel, short_kernel
from testbed.common.power import mean_power
from testbed.receiver.tracking.products import products_of

FIRST_ORDERS = 3  # enough to show that a channel stands still
EVIDENCE = 4.0  # standard deviations by which motion must stand above the noise
MOST_LEVERAGE = 30.0  # of a polynomial, over that of the constant
UNRESOLVED_CORRELATION = 0.2  # of neighbours in the residual, from which on it is motion as much as noise


class Expansion(NamedTuple):
    """The first orders of the fit."""

    basis: Real  # (n_orders, n_carriers, n_times) float32
    coefficients: Complex  # (n_orders, n_carriers)
    leverage: Real  # (n_orders, n_carriers) each polynomial's mean square over the scored times
    residual: Real  # (n_carriers,) the energy that is left
    n_cells: Real  # (n_carriers,) in which something was sent
    correlation: float  # of neighbours in the residual, beyond that of white noise


class ChannelFit(NamedTuple):
    basis: Real  # these three as in Expansion
    coefficients: Complex
    leverage: Real
    noise_var: Real  # (n_carriers,) of one cell
    moves: bool  # an order beyond the first stands above the noise
    is_resolved: bool  # the channel moves no faster than the polynomials can

    def course(self, coefficients: Complex | None = None) -> Complex:
        """(n_times, n_carriers) complex64: the fit, or the sum of its first polynomials with these `coefficients`."""
        return synthesise(self.basis, self.coefficients if coefficients is None else coefficients)


def fit_channel(received: Complex, sent: Complex, times: Real, scored: Real, noise_var: float) -> ChannelFit:
    """`fit_products` for `received` and `sent`, both (n_times, n_carriers)."""
    received, sent = np.ascontiguousarray(received, np.complex64), np.ascontiguousarray(sent, np.complex64)
    unit = unit_for(received, noise_var)
    fit = fit_products(products_of(received, sent, np.arange(sent.shape[1]), unit), times, scored)
    rescale(fit, unit)
    return fit


@kernel
def unit_for(received: Complex, noise_var: float) -> float:
    """The noise's standard deviation. Far below the rounding of the cells, it would take float32 out of its range."""
    return math.sqrt(max(noise_var, 1e-15 * mean_power(received.ravel(), 0j)))


@jitable
def fit_products(products: Real, times: Real, scored: Real) -> ChannelFit:
    """Fit to one order more than stands above the noise. `scored` (n_times,) sums to 1.

    The extra order holds the motion that is too slow to detect, which would otherwise flatter the best estimators.
    The products' unit is the noise that is expected. That serves only where the burst is too short to show its own.
    """
    most, noise_var = most_orders(len(times)), np.empty(products.shape[1])
    n_tried = min(FIRST_ORDERS, most)
    while True:
        found = expand(products, times, scored, n_tried)
        n_seen = _count_orders(found.coefficients, found.residual, found.n_cells, noise_var)
        is_white = found.correlation < EVIDENCE / math.sqrt(2 * len(noise_var) * len(times))
        if n_tried == most or (is_white and n_seen + 1 < n_tried):
            break
        n_tried = min(3 * n_tried, most)
    kept, is_resolved = min(n_seen + 1, n_tried), is_white or found.correlation < UNRESOLVED_CORRELATION
    return ChannelFit(
        found.basis[:kept], found.coefficients[:kept], found.leverage[:kept], noise_var, n_seen > 1, is_resolved
    )


@kernel
def rescale(fit: ChannelFit, unit: float) -> None:
    """From the products' unit to the level of the source."""
    for carrier in range(len(fit.noise_var)):
        fit.noise_var[carrier] *= unit * unit
        for order in range(len(fit.coefficients)):
            fit.coefficients[order, carrier] *= unit


@jitable
def most_orders(n_times: int) -> int:
    """Half of the cells must be left to show the noise, and beyond 3 sqrt(n) the recurrence loses its accuracy."""
    return max(min(n_times // 2, int(3 * math.sqrt(n_times))), 1)


@jitable
def expand(products: Real, times: Real, scored: Real, n_orders: int) -> Expansion:
    """The fit with so many orders."""
    _, n_carriers, n_times = products.shape
    basis = np.empty((n_orders, n_carriers, n_times), np.float32)
    coefficients, leverage = np.empty((n_orders, n_carriers), np.complex128), np.empty((n_orders, n_carriers))
    residual, n_cells = np.empty(n_carriers), np.empty(n_carriers)
    correlation = _expand(products, times, scored, basis, coefficients, leverage, residual, n_cells)
    # What the fit takes out of white noise leaves its neighbours slightly opposed.
    return Expansion(basis, coefficients, leverage, residual, n_cells, correlation + n_orders / n_times)


@kernel
def _count_orders(coefficients: Complex, residual: Real, n_cells: Real, noise_var: Real) -> int:
    """How many orders it takes to reach the last that is more than noise. Fills in what a fit of one more leaves."""
    n_orders, n_carriers = coefficients.shape
    total = squares = 0.0
    for carrier in range(n_carriers):
        variance = residual[carrier] / max(n_cells[carrier] - n_orders, 1.0)
        total, squares = total + variance, squares + variance * variance
    n_seen = 1
    for order in range(1, n_orders):
        energy = 0.0
        for carrier in range(n_carriers):
            energy += coefficients[order, carrier].real ** 2 + coefficients[order, carrier].imag ** 2
        if energy > total + EVIDENCE * math.sqrt(squares):
            n_seen = order + 1
    kept = min(n_seen + 1, n_orders)
    for carrier in range(n_carriers):
        energy = residual[carrier]
        for order in range(kept, n_orders):
            energy += coefficients[order, carrier].real ** 2 + coefficients[order, carrier].imag ** 2
        noise_var[carrier] = energy / (n_cells[carrier] - kept) if n_cells[carrier] > kept else 1.0
    return n_seen


@kernel
def _expand(
    products: Real,
    times: Real,
    scored: Real,
    basis: Real,
    coefficients: Complex,
    leverage: Real,
    residual: Real,
    n_cells: Real,
) -> float:
    """Fill in the last five, and return the correlation of neighbours in the residual."""
    n_times, zero, work = len(times), np.float32(0), np.empty((6, len(times)), np.float32)
    x, shares, real, imag, none, unscaled = work[0], work[1], work[2], work[3], work[4], work[5]
    reach = max(times[n_times - 1], -times[0], 1.0)
    for n in range(n_times):
        x[n], shares[n], none[n] = times[n] / reach, scored[n], zero
    together, alone = 0.0, 1e-300
    for carrier in range(len(residual)):
        for n in range(n_times):
            real[n], imag[n] = products[0, carrier, n], products[1, carrier, n]
        weights, last, before, centre, size = products[2, carrier], none, none, zero, zero
        for order in range(len(basis)):
            values, first = basis[order, carrier], np.float32(order == 0)
            energy = moment = square = sum_real = sum_imag = zero
            for n in range(n_times):
                unscaled[n] = at = first + (x[n] - centre) * last[n] - size * before[n]
                energy += weights[n] * at * at
                moment += weights[n] * at * at * x[n]
                square += shares[n] * at * at
                sum_real += real[n] * at
                sum_imag += imag[n] * at
            # A carrier that is empty for most of the burst has too few cells for this order, or too close together.
            is_known = energy > 1e-9 and (order == 0 or square < MOST_LEVERAGE * leverage[0, carrier] * energy)
            norm = np.float32(1 / math.sqrt(energy) if is_known else 0.0)
            sum_real, sum_imag = sum_real * norm, sum_imag * norm
            for n in range(n_times):
                values[n] = at = unscaled[n] * norm
                real[n] -= weights[n] * at * sum_real
                imag[n] -= weights[n] * at * sum_imag
            coefficients[order, carrier], leverage[order, carrier] = complex(sum_real, sum_imag), square * norm * norm
            last, before, centre, size = values, last, moment * norm * norm, energy * norm
        energy = count = square = product = zero
        for n in range(n_times):
            power = real[n] * real[n] + imag[n] * imag[n]
            energy += power / (weights[n] + np.float32(1e-12))
            count += np.float32(weights[n] > np.float32(1e-9))
            square += power
        for n in range(n_times - 1):
            product += real[n] * real[n + 1] + imag[n] * imag[n + 1]
        residual[carrier], n_cells[carrier] = energy, count
        together, alone = together + float(product), alone + float(square)
    return together / alone


@kernel
def evaluate(basis: Real, coefficients: Complex, carrier: int, values: Real) -> None:
    """Fill in `values` (2, n_times) float32 with the real and imaginary parts of one carrier's polynomial."""
    for n in range(values.shape[1]):
        values[0, n] = values[1, n] = 0
    for order in range(len(coefficients)):
        weight = np.complex64(coefficients[order, carrier])
        for n in range(values.shape[1]):
            values[0, n] += weight.real * basis[order, carrier, n]
            values[1, n] += weight.imag * basis[order, carrier, n]


@short_kernel
def synthesise(basis: Real, coefficients: Complex) -> Complex:
    """(n_times, n_carriers) the polynomials of all carriers."""
    _, n_carriers, n_times = basis.shape
    course, values = np.empty((n_times, n_carriers), np.complex64), np.empty((2, n_times), np.float32)
    for carrier in range(n_carriers):
        evaluate(basis, coefficients, carrier, values)
        for n in range(n_times):
            course[n, carrier] = complex(values[0, n], values[1, n])
    return course
