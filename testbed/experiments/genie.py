"""The best that any estimator can do: a Wiener filter that knows the data and the channel's covariance, and its error.

The channel is written as a sum of terms, each a function of time times one of frequency, with independent coefficients
of unit variance. The genie is the mean of their posterior. The covariance of that posterior is the inverse of the
Bayesian information matrix, so it gives the Cramér-Rao bound in the form that biased estimators obey too (Van Trees).
Neither shares any code with the estimators.

The genie is told what the synchroniser, the pulse and any gain step did to the channel. It takes a direct ray, or a
fixed tap, for a path of known power and unknown value. The bound has these limits:

- It bounds the mean over a Rayleigh channel's draws. For other channels, and with `unit_gain`, it bounds only the
  estimators that are linear in the cells.
- It counts the cells after the FFT. The guard holds up to `guard / fft_size` more energy.
- Interference between carriers or symbols counts as noise. Where that dominates, the genie stays above the bound.
- The noise is taken to be steady. If it comes and goes, an estimator that uses only quiet symbols can pass the bound.
- Over a few hundred bursts, chance can put the genie's mean up to 1 dB on either side of it.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from testbed.channel.multipath import Multipath
from testbed.channel.truth import TrueChannel
from testbed.common.arrays import Complex, Real
from testbed.estimators.model import Declined, Estimate, Observation
from testbed.estimators.score import Reference
from testbed.experiments.bounds import as_estimate
from testbed.phy.layout import Layout
from testbed.phy.modulation import fft_windows, to_samples
from testbed.scoring.reference import reference_of
from testbed.scoring.rows import row_weights
from testbed.scoring.sync_errors import without_sync_errors
from testbed.scoring.truth import ideal_truth

MOST_TERMS = 1024
MOST_WAVE_SAMPLES = 10**7  # instants times Doppler shifts
LEAST_POWER = 1e-12  # of a term, over that of the strongest
NOISE_CELLS = 100  # over which the noise is measured, by pooling neighbouring carriers if need be


class Prior(NamedTuple):
    """What the genie knows of a channel before the burst."""

    fading: Complex  # (n_used, n) F, where F Fᴴ is the covariance of the paths that move
    still: Complex  # (n_used, m) the same of those that stand still
    doppler_rad_per_sample: float


def prior_of(layout: Layout, multipath: Multipath) -> Prior:
    """Each path has its own delay and mean power. A direct ray counts as a still path of unknown size and phase."""
    waveform, profile, filters = layout.waveform, multipath.profile, multipath.path_filters
    paths = waveform.scale * waveform.steering(np.arange(filters.shape[1]) / waveform.oversampling) @ filters.T
    moving = np.array(profile.powers) * bool(profile.doppler_hz)
    fading, still = (_principal(paths * np.sqrt(powers)) for powers in (moving, profile.mean_powers() - moving))
    return Prior(fading, still, 2 * np.pi * profile.doppler_hz / waveform.bandwidth_hz)


class Genie:
    """For one burst. It is also told the noise on each carrier, and what timing, filters and gain did to the channel.

    Its cells are (n_times, n_columns): the grid, or for fast flat fading every sample as a time of its own.
    """

    def __init__(
        self, observation: Observation, sent: Complex, truth: Reference, channel: TrueChannel, prior: Prior
    ) -> None:
        layout = observation.layout
        self._layout, self._truth = layout, truth
        is_gain, seen = truth.channel.is_gain, truth.channel.values
        paths_alone = ideal_truth(layout, TrueChannel(0, channel.n_samples, channel.taps), 0).channel.values
        shares = row_weights(layout)[:, None]
        if is_gain:
            size = layout.waveform.fft_size
            sent, shares = to_samples(layout.waveform, sent).reshape(-1, 1), np.repeat(shares, size, axis=0) / size
            paths_alone = paths_alone if prior.fading.size else paths_alone[:, :1]
        effects = seen / np.where(paths_alone == 0, 1, paths_alone)
        self._effects = effects.reshape(-1, 1) if is_gain else effects
        n_columns = sent.shape[1]

        in_time = _jakes_terms(layout, is_gain, prior.doppler_rad_per_sample * bool(prior.fading.size))
        self._in_time = np.c_[in_time, np.ones(len(in_time))]
        self._in_frequency = np.c_[prior.fading, prior.still][:n_columns]
        # The last function of time is the constant, and goes with the still paths alone.
        is_constant = np.arange(self._in_time.shape[1]) == in_time.shape[1]
        self._is_term = is_constant[:, None] == (np.arange(self._in_frequency.shape[1]) >= prior.fading.shape[1])
        if self._is_term.sum() > MOST_TERMS:
            raise Declined(f"the channel has over {MOST_TERMS} degrees of freedom in one burst; send a shorter one")

        noise = self._cells(observation) - sent * (seen.reshape(-1, 1) if is_gain else seen)
        gains = np.median(np.abs(self._effects), axis=1, keepdims=True)  # a gain step scales the noise too
        noise_var = _noise_var(noise / gains, LEAST_POWER * truth.power / 100) * gains**2
        self._matched = (sent * self._effects).conj() / noise_var
        information = self._gram(np.abs(sent * self._effects) ** 2 / noise_var)
        self._posterior = np.linalg.inv(information + np.eye(len(information)))
        weights = shares * np.abs(self._effects) ** 2 / n_columns
        self.least_error = float(np.vdot(self._gram(weights), self._posterior).real)  # the bound, as a mean square

    def estimate(self, observation: Observation) -> Estimate:
        matches = self._in_time.conj().T @ (self._cells(observation) * self._matched) @ self._in_frequency.conj()
        coefficients = np.zeros(self._is_term.shape, complex)
        coefficients[self._is_term] = self._posterior @ matches[self._is_term]
        channel = self._truth.channel
        values = self._in_time[: len(self._effects)] @ coefficients @ self._in_frequency.T * self._effects
        found = channel._replace(values=values.reshape(channel.values.shape))
        return as_estimate(reference_of(found, self._layout, None, "pattern"), self._layout)

    def _cells(self, observation: Observation) -> Complex:
        channel = self._truth.channel
        if channel.is_gain:
            return fft_windows(self._layout, observation.samples).reshape(-1, 1)
        return without_sync_errors(observation.grid, channel.sync_errors, self._layout)

    def _gram(self, weights: Real) -> Complex:
        """(n_terms, n_terms) the sums over all cells of their `weights` times one term's conjugate times another."""
        in_time, in_frequency = self._in_time, self._in_frequency
        rows = []
        for function, is_term in zip(in_time.T, self._is_term, strict=True):
            per_column = (weights.T * function.conj()) @ in_time  # (n_columns, n_functions)
            others = (per_column[:, :, None] * in_frequency[:, None])[:, self._is_term]
            rows.append(in_frequency[:, is_term].conj().T @ others)
        return np.concatenate(rows)


def _principal(factor: Complex) -> Complex:
    """Orthogonal columns F, as few as will do, with the same F Fᴴ as `factor`."""
    powers, directions = np.linalg.eigh(factor.conj().T @ factor)
    principal: Complex = factor @ directions[:, powers > LEAST_POWER * powers[-1]]
    return principal


@lru_cache(4)
def _jakes_terms(layout: Layout, per_sample: bool, doppler_rad_per_sample: float) -> Complex:
    """(n_times, n) T, where T Tᴴ is Jakes's correlation J0 between the instants. None for a still channel."""
    times = np.ravel(layout.starts[:, None] + np.arange(layout.waveform.fft_size if per_sample else 1))
    if not doppler_rad_per_sample:
        return np.zeros((len(times), 0), complex)
    # J0 is the mean over the angles of arrival, which so many of them give to within rounding.
    radians = doppler_rad_per_sample * np.ptp(times)
    n_waves = math.ceil(radians / 2 + 5 * radians ** (1 / 3)) + 4
    if n_waves > MOST_TERMS or n_waves * len(times) > MOST_WAVE_SAMPLES:
        raise Declined("the channel fades too often in one burst; send a shorter one")
    shifts = doppler_rad_per_sample * np.cos(np.pi * (np.arange(n_waves) + 0.5) / n_waves)
    return _principal(np.exp(1j * np.outer(times, shifts)) / math.sqrt(n_waves))


def _noise_var(noise: Complex, least: float) -> Real:
    """(n_columns,) from the noise itself (n_times, n_columns), so that its colour and any interference count."""
    powers = np.mean(np.abs(noise.astype(complex)) ** 2, axis=0)
    groups = np.arange(len(powers)) * min(max(noise.size // NOISE_CELLS, 1), len(powers)) // len(powers)
    noise_var: Real = np.maximum(np.bincount(groups, powers) / np.bincount(groups), least)[groups]
    return noise_var
