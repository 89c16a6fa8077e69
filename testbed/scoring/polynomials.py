"""Least squares of a channel by polynomials in time, on each subcarrier by itself.

    R[i, k] = Σ_p c[p, k] b[p, k, i]        with c minimising  Σ_i |grid[i, k] - R[i, k] sent[i, k]|²

The polynomials b of a subcarrier are orthonormal under the weights |sent[i, k]|². So each coefficient c is a plain
projection, and its error has the variance of one cell's noise. Nothing is smoothed across the subcarriers and nothing
is assumed of the channel, so R is unbiased and its error is known.

The input is `products`, as in receiver/tracking/products.py: (3, n_carriers, n_times) float32, which holds the real
and imaginary parts of grid · conj(sent), and |sent|². Its `unit` is the noise's standard deviation.

For fast flat fading the same fit runs along the samples of each symbol: read "symbol" for "subcarrier".
"""

import math
from typing import NamedTuple

import numpy as np

from testbed.common.arrays import Complex, Real
from testbed.common.jit import jitable, kernel, short_kernel
from testbed.common.power import abs2, mean_power

SIGNIFICANT = 4.0  # standard deviations above the noise; chance seldom gets there, even in many tests on each burst
FIRST_ORDERS = 3  # the fewest that can show a channel to be static: the constant, and two that hold only noise
MOST_LEVERAGE = 30.0  # times that of the constant; a polynomial with more has too few cells to rest on
UNRESOLVED_CORRELATION = 0.2  # in the residual; from here on, a fifth of it is channel and not noise


class Polynomials(NamedTuple):
    basis: Real  # (n_orders, n_carriers, n_times) float32: b
    coefficients: Complex  # (n_orders, n_carriers) c
    leverage: Real  # (n_orders, n_carriers) the mean of b² over the scored times
    noise_var: Real  # (n_carriers,) of one cell, from the residual
    is_time_varying: bool  # an order beyond the constant is significant
    is_resolved: bool  # the channel varies no faster than the polynomials can


@jitable
def fit_polynomials(products: Real, times: Real, scored: Real) -> Polynomials:
    """Try ever more orders, and keep one more than are significant. The weights `scored` (n_times,) sum to 1.

    The extra order holds the variation that is too slow to detect, which would otherwise flatter the best estimators.
    """
    _, n_carriers, n_times = products.shape
    n_tried = min(FIRST_ORDERS, most_orders(n_times))
    while True:
        basis, leverage = orthonormal_basis(products[2], times, scored, n_tried)
        coefficients, residual = project(products, basis)
        energies, n_cells = _residual_energies(residual, products[2])
        n_significant = _significant_orders(coefficients, energies, n_cells)
        # Fitting n_tried orders to white noise leaves its neighbours correlated by -n_tried / n_times.
        correlation = _neighbour_correlation(residual) + n_tried / n_times
        is_white = correlation < SIGNIFICANT / math.sqrt(2 * n_carriers * n_times)
        if n_tried == most_orders(n_times) or (is_white and n_significant + 1 < n_tried):
            break
        n_tried = min(3 * n_tried, most_orders(n_times))
    n_kept, is_resolved = min(n_significant + 1, n_tried), is_white or correlation < UNRESOLVED_CORRELATION
    noise_var = _noise_var(coefficients, n_kept, energies, n_cells)
    return Polynomials(
        basis[:n_kept], coefficients[:n_kept], leverage[:n_kept], noise_var, n_significant > 1, is_resolved
    )


@jitable
def most_orders(n_times: int) -> int:
    """Half of the cells must be left to show the noise, and beyond 3 sqrt(n) the recurrence loses its accuracy."""
    return max(min(n_times // 2, int(3 * math.sqrt(n_times))), 1)


@kernel
def orthonormal_basis(weights: Real, times: Real, scored: Real, n_orders: int) -> tuple[Real, Real]:
    """The basis and its leverage, for `weights` (n_carriers, n_times), by Forsythe's recurrence (J. SIAM 5(2), 1957).

    With x the time, scaled to ±1, and all sums weighted:

        u[0] = 1,   b[p] = u[p] / ‖u[p]‖,   u[p + 1] = (x - Σ x b[p]²) b[p] - ‖u[p]‖ b[p - 1]
    """
    (n_carriers, n_times), zero = weights.shape, np.float32(0)
    basis, leverage = np.empty((n_orders, n_carriers, n_times), np.float32), np.empty((n_orders, n_carriers))
    x, share = np.empty(n_times, np.float32), np.empty(n_times, np.float32)
    u, b_before = np.empty(n_times, np.float32), np.empty(n_times, np.float32)
    half_length = max(times[n_times - 1], -times[0], 1.0)
    for i in range(n_times):
        x[i], share[i] = times[i] / half_length, scored[i]
    for k in range(n_carriers):
        for i in range(n_times):
            u[i], b_before[i] = 1, 0
        for p in range(n_orders):
            energy = moment = mean_square = zero
            for i in range(n_times):
                square = u[i] * u[i]
                energy += weights[k, i] * square
                moment += weights[k, i] * square * x[i]
                mean_square += share[i] * square
            # A subcarrier that is empty for most of the burst gets zero for this order and all higher ones.
            is_usable = energy > 1e-9 and (p == 0 or mean_square < MOST_LEVERAGE * leverage[0, k] * energy)
            scale = np.float32(1 / math.sqrt(energy) if is_usable else 0.0)
            leverage[p, k], centre, norm = mean_square * scale * scale, moment * scale * scale, energy * scale
            for i in range(n_times):
                basis[p, k, i] = b = u[i] * scale
                u[i], b_before[i] = (x[i] - centre) * b - norm * b_before[i], b
    return basis, leverage


@kernel
def project(products: Real, basis: Real) -> tuple[Complex, Real]:
    """c, and the real and imaginary parts (2, n_carriers, n_times) of the residual (grid - R sent) · conj(sent).

    Each order is taken out before the next is measured (modified Gram-Schmidt), so rounding does not build up.
    """
    n_orders, n_carriers, n_times = basis.shape
    coefficients = np.empty((n_orders, n_carriers), np.complex128)
    residual = np.empty((2, n_carriers, n_times), np.float32)
    for k in range(n_carriers):
        for i in range(n_times):
            residual[0, k, i], residual[1, k, i] = products[0, k, i], products[1, k, i]
        for p in range(n_orders):
            real = imag = np.float32(0)
            for i in range(n_times):
                real += residual[0, k, i] * basis[p, k, i]
                imag += residual[1, k, i] * basis[p, k, i]
            for i in range(n_times):
                weighted = products[2, k, i] * basis[p, k, i]
                residual[0, k, i] -= real * weighted
                residual[1, k, i] -= imag * weighted
            coefficients[p, k] = complex(real, imag)
    return coefficients, residual


@kernel
def _residual_energies(residual: Real, weights: Real) -> tuple[Real, Real]:
    """On each subcarrier, Σ |grid - R sent|² and the number of cells in which something was sent."""
    energies, n_cells = np.empty(len(weights)), np.empty(len(weights))
    for k in range(len(weights)):
        energy = count = np.float32(0)
        for i in range(weights.shape[1]):
            real, imag = residual[0, k, i], residual[1, k, i]
            energy += (real * real + imag * imag) / (weights[k, i] + np.float32(1e-12))
            count += np.float32(weights[k, i] > np.float32(1e-9))
        energies[k], n_cells[k] = energy, count
    return energies, n_cells


@kernel
def _neighbour_correlation(residual: Real) -> float:
    """Between one time and the next. Noise has none, and a channel that the fit has not followed has much."""
    lagged, total, earlier, later = 0.0, 1e-300, residual.ravel(), residual.ravel()[1:]
    for index in range(len(later)):  # the few pairs that straddle two subcarriers add nothing on average
        lagged += earlier[index] * later[index]
        total += later[index] * later[index]
    return lagged / total


@kernel
def _significant_orders(coefficients: Complex, energies: Real, n_cells: Real) -> int:
    """How many orders it takes to reach the last one that is more than noise.

    If order p holds only noise of variances σ²[k], then Σ_k |c[p, k]|² has the mean Σ σ² and the variance Σ σ⁴.
    """
    n_orders, n_carriers = coefficients.shape
    mean = variance = 0.0
    for k in range(n_carriers):
        noise_var = energies[k] / max(n_cells[k] - n_orders, 1.0)
        mean, variance = mean + noise_var, variance + noise_var * noise_var
    n_significant = 1
    for p in range(1, n_orders):
        energy = 0.0
        for k in range(n_carriers):
            energy += abs2(coefficients[p, k])
        if energy > mean + SIGNIFICANT * math.sqrt(variance):
            n_significant = p + 1
    return n_significant


@kernel
def _noise_var(coefficients: Complex, n_kept: int, energies: Real, n_cells: Real) -> Real:
    """The energy that the kept orders leave, per degree of freedom. Where they leave none, it is the products' unit."""
    noise_var = np.empty(len(energies))
    for k, energy in enumerate(energies):
        for p in range(n_kept, len(coefficients)):
            energy += abs2(coefficients[p, k])
        noise_var[k] = energy / (n_cells[k] - n_kept) if n_cells[k] > n_kept else 1.0
    return noise_var


@short_kernel
def shrunk_noise_vars(fit: Polynomials) -> Real:
    """`noise_var` drawn towards its mean by as much as chance explains of its spread, after James and Stein."""
    n_orders, n_carriers, n_times = fit.basis.shape
    total = squares = 0.0
    for noise_var in fit.noise_var:
        total, squares = total + noise_var, squares + noise_var * noise_var
    mean = total / n_carriers
    spread, spread_by_chance = squares - total * mean, total * mean / max(n_times - n_orders, 1)
    kept, shrunk = max(1 - spread_by_chance / max(spread, 1e-300), 0.0), np.empty(n_carriers)
    for k, noise_var in enumerate(fit.noise_var):
        shrunk[k] = mean + kept * (noise_var - mean)
    return shrunk


@kernel
def unit_for(received: Complex, noise_var: float) -> float:
    """The noise's standard deviation, but not so far below the signal that the products overflow."""
    return math.sqrt(max(noise_var, 1e-15 * mean_power(received.ravel(), 0j)))


@kernel
def rescale(fit: Polynomials, unit: float) -> None:
    """Bring the fit, in place, from the products' unit back to the level of the grid."""
    for k in range(len(fit.noise_var)):
        fit.noise_var[k] *= unit * unit
        for p in range(len(fit.coefficients)):
            fit.coefficients[p, k] *= unit


@kernel
def evaluate(basis: Real, coefficients: Complex) -> Real:
    """(2, n_carriers, n_times) float32: the real and imaginary parts of Σ_p c b, over as many orders as c has."""
    _, n_carriers, n_times = basis.shape
    parts = np.empty((2, n_carriers, n_times), np.float32)
    for k in range(n_carriers):
        for i in range(n_times):
            parts[0, k, i] = parts[1, k, i] = 0
        for p in range(len(coefficients)):
            coefficient = np.complex64(coefficients[p, k])
            for i in range(n_times):
                parts[0, k, i] += coefficient.real * basis[p, k, i]
                parts[1, k, i] += coefficient.imag * basis[p, k, i]
    return parts


@short_kernel
def evaluate_grid(basis: Real, coefficients: Complex) -> Complex:
    """`evaluate` as a grid, (n_times, n_carriers) complex64."""
    parts = evaluate(basis, coefficients)
    _, n_carriers, n_times = parts.shape
    grid = np.empty((n_times, n_carriers), np.complex64)
    for k in range(n_carriers):
        for i in range(n_times):
            grid[i, k] = complex(parts[0, k, i], parts[1, k, i])
    return grid
