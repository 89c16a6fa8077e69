"""The least-squares fit of a burst's channel H and phase error θ, once all the data that it sent are known.

The fit R of H is unbiased, and the variance V of its error follows from the noise. That is all that `unbiased` needs.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from testbed.common.arrays import Complex, Real
from testbed.common.jit import kernel
from testbed.common.power import abs2
from testbed.estimators.model import Observation
from testbed.estimators.score import ChannelGrid, SyncErrors
from testbed.phy.modulation import fft_windows, to_samples
from testbed.receiver.tracking.products import derotated, products_of
from testbed.scoring.polynomials import (
    SIGNIFICANT,
    Polynomials,
    evaluate,
    evaluate_grid,
    fit_polynomials,
    rescale,
    unit_for,
)
from testbed.scoring.rows import row_weights
from testbed.scoring.sync_errors import remove_offsets, row_times

NOT_FLAT = 0.8  # a fit by subcarrier that leaves this share of a gain's residual has found echoes, beyond chance
MOST_PASSES = 5  # each leaves about a hundredth of the common phase error's power


class KnownDataFit(NamedTuple):
    channel: ChannelGrid  # R, with θ
    polynomials: Polynomials  # of which R is the sum
    error_var: float  # V, the expected mean of |R - H|² over the scored cells
    static_error_var: float  # the part of V that lies in the constant polynomial
    error_std: float  # by which one burst's mean of |R - H|² scatters about V


def fit_known_data(observation: Observation, sent: Complex) -> KnownDataFit:
    """`sent` is (n_rows, n_used). A waveform for flat fading gets a gain, unless its channel has echoes."""
    response = fit_response(observation, sent)
    if not observation.waveform.flat:
        return response
    gain = _fit_gain(observation, sent)
    return response if response.polynomials.noise_var.mean() < NOT_FLAT * gain.polynomials.noise_var.mean() else gain


def fit_response(observation: Observation, sent: Complex) -> KnownDataFit:
    """Polynomials along the rows of each subcarrier."""
    layout = observation.layout
    values, errors, polynomials, statistics = _fit_response(
        observation.grid, sent, observation.noise_var, layout.waveform.omegas, row_times(layout), row_weights(layout)
    )
    return KnownDataFit(ChannelGrid(values, sync_errors=SyncErrors(*errors)), Polynomials(*polynomials), *statistics)


def _fit_gain(observation: Observation, sent: Complex) -> KnownDataFit:
    """Polynomials along the samples of each row. They take in θ, since every row has its own."""
    layout, size = observation.layout, observation.waveform.fft_size
    received = np.ascontiguousarray(fft_windows(layout, observation.samples).T, np.complex64)
    samples = np.ascontiguousarray(to_samples(layout.waveform, sent).T, np.complex64)
    unit = unit_for(received, observation.noise_var)
    products = products_of(received, samples, np.arange(layout.n_rows), unit)
    fit = fit_polynomials(products, np.arange(size) - (size - 1) / 2, np.full(size, 1 / size))
    rescale(fit, unit)
    error_vars = fit.leverage * fit.noise_var * row_weights(layout)
    error_var, error_std = float(error_vars.sum()), float(np.linalg.norm(error_vars))
    channel = ChannelGrid(evaluate_grid(fit.basis, fit.coefficients).T, is_gain=True)
    return KnownDataFit(channel, fit, error_var, error_var, error_std)


@kernel
def _fit_response(
    grid: Complex, sent: Complex, noise_var: float, omegas: Real, times: Real, scored: Real
) -> tuple[Complex, tuple[Any, ...], tuple[Any, ...], tuple[float, float, float]]:
    """The parts of a KnownDataFit. Its records come as plain tuples, which is all that a kernel can hand to Python.

    It is all one kernel, so that another thread can work meanwhile.
    """
    unit = unit_for(grid, noise_var)
    products, cfo, sfo = remove_offsets(products_of(grid, sent, np.arange(len(omegas)), unit), omegas, times)
    fit, errors = fit_polynomials(products, times, scored), SyncErrors(cfo, sfo, np.empty(0))
    if fit.is_time_varying or _common_phase(products, fit.basis, fit.coefficients, fit.noise_var).is_significant:
        fit, errors = _refit_with_common_phase(products, fit, errors, omegas, times, scored)
    if len(errors.common_phase_rad):  # each row's phase has taken half a cell's worth of noise out of the residual
        for k in range(len(omegas)):
            fit.noise_var[k] /= 1 - 0.5 / len(omegas)
    rescale(fit, unit)
    return evaluate_grid(fit.basis, fit.coefficients), errors[:], fit[:], _error_statistics(fit)


@kernel
def _refit_with_common_phase(
    products: Real, first: Polynomials, offsets: SyncErrors, omegas: Real, times: Real, scored: Real
) -> tuple[Polynomials, SyncErrors]:
    """Tell the common phase error φ from the channel's own variation. `first` is the fit without φ.

    The `products` are already free of the CFO and SFO in `offsets`.
    """
    # Suppose that the channel is static, so that all common phase is φ. QAM weights the rows differently on each
    # subcarrier, so φ has leaked into the fit and the offsets, and it takes a few passes to get it out.
    corrected, fit, cfo, sfo = products, first, offsets.cfo_rad_per_sample, offsets.sfo
    total_rad = np.zeros(len(times))
    for _ in range(MOST_PASSES):
        phase = _common_phase(corrected, fit.basis, fit.coefficients[:1], fit.noise_var)
        corrected = derotated(corrected, omegas, times, 0.0, 0.0, phase.radians)
        corrected, cfo_step, sfo_step = remove_offsets(corrected, omegas, times)
        fit, cfo, sfo = fit_polynomials(corrected, times, scored), cfo + cfo_step, sfo + sfo_step
        for i in range(len(times)):
            total_rad[i] += phase.radians[i]
        if not phase.is_significant:
            break
    if not fit.is_time_varying:
        return fit, SyncErrors(cfo, sfo, total_rad)

    # It is not static, and `fit` shows how many orders it needs. Only the phase that is faster than those is φ.
    phase = _common_phase(products, first.basis, first.coefficients[: len(fit.basis)], fit.noise_var)
    if not phase.is_significant:
        return first, offsets
    fit = fit_polynomials(derotated(products, omegas, times, 0.0, 0.0, phase.radians), times, scored)
    return fit, SyncErrors(offsets.cfo_rad_per_sample, offsets.sfo, phase.radians)


class _CommonPhase(NamedTuple):
    radians: Real  # (n_rows,)
    is_significant: bool


@kernel
def _common_phase(products: Real, basis: Real, coefficients: Complex, noise_var: Real) -> _CommonPhase:
    """Each row's phase against the channel R that these polynomials sum to.

        φ[i] = arg z[i],   z[i] = Σ_k grid[i, k] conj(R[i, k] sent[i, k])

    With noise alone, Σ_i 2 (Im z[i])² / var z[i] is chi-squared with n_rows degrees of freedom.
    """
    channel, n_rows = evaluate(basis, coefficients), products.shape[2]
    z_real, z_imag, z_var = np.zeros(n_rows, np.float32), np.zeros(n_rows, np.float32), np.zeros(n_rows, np.float32)
    for k in range(len(noise_var)):
        cell_var = np.float32(noise_var[k])
        for i in range(n_rows):
            real, imag = channel[0, k, i], channel[1, k, i]
            z_real[i] += products[0, k, i] * real + products[1, k, i] * imag
            z_imag[i] += products[1, k, i] * real - products[0, k, i] * imag
            z_var[i] += products[2, k, i] * (real * real + imag * imag) * cell_var
    radians, chi_squared = np.empty(n_rows), 0.0
    for i in range(n_rows):
        radians[i] = math.atan2(z_imag[i], z_real[i])
        chi_squared += 2 * np.float64(z_imag[i]) ** 2 / (z_var[i] + 1e-300)
    return _CommonPhase(radians, chi_squared > n_rows + SIGNIFICANT * math.sqrt(2 * n_rows))


@kernel
def _error_statistics(fit: Polynomials) -> tuple[float, float, float]:
    """The last three fields of KnownDataFit. Each coefficient adds an independent error of leverage · noise_var."""
    n_orders, n_carriers = fit.coefficients.shape
    total = static = squares = in_slopes = 0.0
    channel_energy = 1e-300
    for k in range(n_carriers):
        power = abs2(fit.coefficients[0, k])
        static, channel_energy = static + fit.leverage[0, k] * fit.noise_var[k], channel_energy + power
        for p in range(n_orders):
            error_var = fit.leverage[p, k] * fit.noise_var[k]
            total, squares = total + error_var, squares + error_var * error_var
            in_slopes += power * error_var if p == 1 else 0.0
    # The CFO and SFO have taken one coefficient's worth of noise out of the slopes, where the channel is strong.
    return (total - in_slopes / channel_energy) / n_carriers, static / n_carriers, math.sqrt(squares) / n_carriers
