"""The channel as a burst's known data show it, where nobody knows the truth."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from testbed.common.arrays import Complex, Real
from testbed.common.jit import short_kernel
from testbed.estimators.model import Observation
from testbed.estimators.score import Course, Reference
from testbed.estimators.wiener import smooth, smooth_each
from testbed.phy.modulation import fft_windows, to_samples
from testbed.receiver.results.sent import Sent
from testbed.scoring.common_phase import fit_without_offsets
from testbed.scoring.nmse import reference_of, scored_rows
from testbed.scoring.polynomials import ChannelFit, fit_channel

NOT_FLAT = 0.8  # a fit by carriers that leaves this share of what a gain leaves shows echoes


class KnownData(NamedTuple):
    """The unbiased fit of a burst's channel, and the reference that is made from it."""

    observation: Observation
    sent: Sent
    fit: ChannelFit
    course: Course  # of the fit
    error_var: float  # of the fit, in the mean over the scored cells
    still_error_var: float  # of its first order alone
    deviation: float  # of its squared error on one burst from `error_var`
    reference: Reference


def fit_known_data(observation: Observation, sent: Sent) -> KnownData:
    """Along the rows on each carrier; for a waveform that is made for flat fading, along the samples of each row."""
    by_carrier = _by_carrier(observation, sent)
    if not observation.waveform.flat:
        return by_carrier
    by_sample = _by_sample(observation, sent)
    return by_carrier if by_carrier.fit.noise_var.mean() < NOT_FLAT * by_sample.fit.noise_var.mean() else by_sample


def _by_carrier(observation: Observation, sent: Sent) -> KnownData:
    layout, waveform = observation.layout, observation.waveform
    course, fit = fit_without_offsets(observation, sent.grid)
    means, mean_vars = np.empty(waveform.n_used, complex), np.empty(waveform.n_used)
    errors = _fit_errors(fit.basis, fit.leverage, fit.noise_var, fit.coefficients, means, mean_vars)

    # The reference is the fit through the Wiener filter of `em`, order by order.
    if fit.moves:
        basis = _polynomials(layout.n_rows, len(fit.basis))
        orders, floors = smooth_each(
            waveform, basis.T @ course.values, np.tile(mean_vars * layout.n_rows, (len(basis.T), 1)), sharp=True
        )
        values: Complex = basis @ orders
        floor = float(scored_rows(layout) @ basis**2 @ floors)
    else:
        response, floor = smooth(waveform, means, mean_vars, sharp=True)
        values = response[None]
    reference = reference_of(course._replace(values=values), layout, floor, sent.origin, is_true=False)
    return KnownData(observation, sent, fit, course, *errors, reference)


def _by_sample(observation: Observation, sent: Sent) -> KnownData:
    layout, size = observation.layout, observation.waveform.fft_size
    received, samples = fft_windows(layout, observation.samples), to_samples(layout.waveform, sent.grid)
    times, shares = np.arange(size) - (size - 1) / 2, scored_rows(layout)
    fit = fit_channel(received.T, samples.T, times, np.full(size, 1 / size), observation.noise_var)
    course, error_vars = Course(fit.course().T, True), fit.leverage * fit.noise_var * shares
    error_var, deviation = float(error_vars.sum()), float(np.linalg.norm(error_vars))
    reference = reference_of(course, layout, error_var, sent.origin, is_true=False)
    return KnownData(observation, sent, fit, course, error_var, error_var, deviation, reference)


@short_kernel
def _fit_errors(
    basis: Real, leverage: Real, noise_var: Real, coefficients: Complex, means: Complex, mean_vars: Real
) -> tuple[float, float, float]:
    """KnownData's three figures of a fit by carriers. Fills in each carrier's mean and its variance."""
    n_orders, n_carriers, n_rows = basis.shape
    total = still = squares = ramps = noise = noise_squares = 0.0
    strength = 1e-300
    for carrier in range(n_carriers):
        for order in range(n_orders):
            error_var = leverage[order, carrier] * noise_var[carrier]
            total, squares = total + error_var, squares + error_var * error_var
            still += error_var if order == 0 else 0.0
            if order == 1:  # the ramps took one unknown's worth of noise out of it, where the channel is strong
                power = coefficients[0, carrier].real ** 2 + coefficients[0, carrier].imag ** 2
                ramps, strength = ramps + power * error_var, strength + power
        noise, noise_squares = noise + noise_var[carrier], noise_squares + noise_var[carrier] ** 2
    # The variances are drawn towards their mean by as much as chance explains their spread (James and Stein).
    mean = noise / n_carriers
    chance = noise * mean / max(n_rows - n_orders, 1)
    kept = max(1 - chance / max(noise_squares - noise * mean, 1e-300), 0.0)
    for carrier in range(n_carriers):
        means[carrier] = coefficients[0, carrier] * basis[0, carrier, 0]  # the first polynomial is a constant
        evened = mean + kept * (noise_var[carrier] - mean)
        mean_vars[carrier] = evened * leverage[0, carrier] + 1e-300 if leverage[0, carrier] else math.inf
    return (total - ramps / strength) / n_carriers, still / n_carriers, math.sqrt(squares) / n_carriers


@lru_cache(16)
def _polynomials(n_rows: int, n_orders: int) -> Real:
    """(n_rows, n_orders) orthonormal, and unlike the fit's the same for all carriers."""
    return np.linalg.qr(np.polynomial.legendre.legvander(np.linspace(-1, 1, n_rows), n_orders - 1))[0]
