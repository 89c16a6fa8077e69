"""The reference that a single burst's estimates are measured against.

Without the truth, it is the known-data fit after the Wiener filter across the subcarriers that `em` uses. That makes it
much more accurate than the fit, but no longer unbiased.
"""

import math
from functools import lru_cache

import numpy as np

from testbed.common.arrays import Complex, Real
from testbed.common.jit import short_kernel
from testbed.estimators.score import ChannelGrid, Reference
from testbed.estimators.wiener import smooth, smooth_each
from testbed.phy.layout import Layout
from testbed.scoring.known_data import KnownDataFit
from testbed.scoring.polynomials import Polynomials, shrunk_noise_vars
from testbed.scoring.rows import burst_mean, row_powers


def reference_of(
    channel: ChannelGrid, layout: Layout, error_var: float | None, origin: str, is_true: bool = False
) -> Reference:
    """The channel with its mean response and its power."""
    values = channel.values
    if channel.is_gain:
        response = np.full(layout.waveform.n_used, values.mean())
    else:
        response = values[0] if len(values) == 1 else values.mean(axis=0)
    power = max(burst_mean(row_powers(values), layout), error_var or 1e-300)
    return Reference(channel, response, power, error_var, origin, is_true)


def fitted_reference(fit: KnownDataFit, layout: Layout, origin: str) -> Reference:
    if fit.channel.is_gain:  # it has no subcarriers to smooth across
        return reference_of(fit.channel, layout, fit.error_var, origin)
    means, mean_vars = _means_over_time(fit.polynomials)
    if fit.polynomials.is_time_varying:
        # Each order in time is smoothed by itself, so all subcarriers must have the same polynomials.
        basis = _legendre_basis(layout.n_rows, len(fit.polynomials.basis))
        order_vars = np.tile(mean_vars * layout.n_rows, (basis.shape[1], 1))
        orders, error_vars = smooth_each(layout.waveform, basis.T @ fit.channel.values, order_vars, sharp=True)
        values: Complex = basis @ orders
        error_var = burst_mean(basis**2 @ error_vars, layout)
    else:
        response, error_var = smooth(layout.waveform, means, mean_vars, sharp=True)
        values = response[None]
    return reference_of(ChannelGrid(values, sync_errors=fit.channel.sync_errors), layout, error_var, origin)


@short_kernel
def _means_over_time(fit: Polynomials) -> tuple[Complex, Real]:
    """Each subcarrier's constant term, and the variance of its error, which is infinite where nothing was sent."""
    noise_vars = shrunk_noise_vars(fit)  # their chance scatter would mislead the Wiener filter
    means, mean_vars = np.empty(len(noise_vars), np.complex128), np.empty(len(noise_vars))
    for k, noise_var in enumerate(noise_vars):
        means[k] = fit.coefficients[0, k] * fit.basis[0, k, 0]
        mean_vars[k] = noise_var * fit.leverage[0, k] + 1e-300 if fit.leverage[0, k] else math.inf
    return means, mean_vars


@lru_cache(16)
def _legendre_basis(n_rows: int, n_orders: int) -> Real:
    """(n_rows, n_orders) orthonormal."""
    return np.linalg.qr(np.polynomial.legendre.legvander(np.linspace(-1, 1, n_rows), n_orders - 1))[0]
