"""Received cells times the conjugate of what they sent, and the fit of a residual carrier and clock offset to those.

The receiver's tracking and the scorer's reference both work on them. `products` is always (3, n_carriers, n_rows)
float32: the real parts, the imaginary parts, and the energies that were sent, which are 0 in unknown cells. The unit
is the noise's standard deviation.

The offsets rotate a cell by `(cfo + sfo * omega) * t`. The carrier frequency offset `cfo` and the cell's own angular
frequency `omega` are in radians per sample, the sampling frequency offset `sfo` is a ratio, and `t` counts samples.
"""

import math
from typing import NamedTuple

import numpy as np

from testbed.common.arrays import Complex, Ints, Real
from testbed.common.jit import kernel
from testbed.common.phasor import cycles_of, phasor_of_cycles
from testbed.common.power import abs2


class Prior(NamedTuple):
    """What is known of the offsets beforehand."""

    cfo: float
    sfo: float
    cfo_var: float
    sfo_var: float


class Improved(NamedTuple):
    cfo: float
    sfo: float
    sfo_std: float
    spread: float  # the standard deviation of the worst carrier's frequency, in radians per sample


@kernel
def products_of(received: Complex, sent: Complex, columns: Ints, noise_std: float) -> Real:
    """Of these columns of `received` and `sent`, which are (n_rows, n_used) complex64."""
    products, per_unit = np.empty((3, len(columns), len(received)), np.float32), np.float32(1 / noise_std)
    for index, column in enumerate(columns):
        for row in range(len(received)):
            value, known = received[row, np.uint64(column)], sent[row, np.uint64(column)]
            products[0, index, row] = (value.real * known.real + value.imag * known.imag) * per_unit
            products[1, index, row] = (value.imag * known.real - value.real * known.imag) * per_unit
            products[2, index, row] = abs2(known)
    return products


@kernel
def derotated(products: Real, omegas: Real, t: Real, cfo: float, sfo: float, common_phase_rad: Real) -> Real:
    """The first rows, at the times `t`, without the offsets and the common phase. An empty phase stands for none."""
    result, work = np.empty((3, len(omegas), len(t)), np.float32), np.empty((2, len(t)), np.float32)
    for row in range(len(t)):
        work[0, row], work[1, row] = t[row], cycles_of(-common_phase_rad[row]) if len(common_phase_rad) else 0.0
    for index, omega in enumerate(omegas):
        cycles_per_sample = np.float32((cfo + sfo * omega) * (-0.5 / np.pi))
        for row in range(len(t)):
            real, imag = products[0, index, row], products[1, index, row]
            back = phasor_of_cycles(cycles_per_sample * work[0, row] + work[1, row])
            result[0, index, row] = real * back.real - imag * back.imag
            result[1, index, row] = real * back.imag + imag * back.real
            result[2, index, row] = products[2, index, row]
    return result


@kernel
def newton_step(
    products: Real, omegas: Real, t: Real, cfo: float, sfo: float, prior: Prior, responses: Complex
) -> Improved:
    """Better offsets from products that are `derotated` by these.

    It is one Gauss-Newton step. The channel is left free on every carrier, so the fit needs no estimate of it and
    favours no estimator. That channel is filled into `responses` (n_carriers,).
    """
    a, b, c = 1 / prior.cfo_var, 0.0, 1 / prior.sfo_var  # the information matrix [[a, b], [b, c]]
    by_cfo, by_sfo = (prior.cfo - cfo) * a, (prior.sfo - sfo) * c  # the gradient of the log likelihood
    for index, omega in enumerate(omegas):
        sum_real = sum_imag = moment_real = moment_imag = first = second = 0.0
        energy = 1e-30
        for row in range(len(t)):
            real, imag, weight = products[0, index, row], products[1, index, row], products[2, index, row]
            sum_real, sum_imag, energy = sum_real + real, sum_imag + imag, energy + weight
            moment_real, moment_imag = moment_real + real * t[row], moment_imag + imag * t[row]
            first, second = first + weight * t[row], second + weight * t[row] * t[row]
        responses[index] = response = complex(sum_real / energy, sum_imag / energy)
        gradient = 2 * (moment_imag * response.real - moment_real * response.imag)
        information = 2 * abs2(response) * max(second - first**2 / energy, 0.0)
        a, b, c = a + information, b + information * omega, c + information * omega * omega
        by_cfo, by_sfo = by_cfo + gradient, by_sfo + gradient * omega
    determinant, variance = max(a * c - b * b, 1e-12 * a * c), 0.0
    for omega in omegas:
        variance = max(variance, (c - 2 * b * omega + a * omega * omega) / determinant)
    cfo += (c * by_cfo - b * by_sfo) / determinant
    sfo += (a * by_sfo - b * by_cfo) / determinant
    return Improved(cfo, sfo, math.sqrt(a / determinant), math.sqrt(variance + 1e-30))
