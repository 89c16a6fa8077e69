"""An unbiased estimate of an estimator's error, for which nobody need know the channel.

The known-data fit is R = H + e, where e has zero mean and the variance V. So for any estimate A,

    E |A - H|² = E |A - R|² - V + 2 E Re⟨A, e⟩.

The last term is the noise that the estimate shares with the fit. By Stein's lemma (Annals of Statistics 9(6), 1981) it
shows in how far the estimate follows a small change of the burst. So the estimator runs once more, as if the channel
were off by ε δ, where δ is a random draw with the variance of e. If it then gives B,

    E Re⟨A, e⟩ ≈ Re⟨(B - A) / ε, δ⟩

(Ramani, Blu and Unser, IEEE Trans. Image Processing 17(9), 2008). B serves this alone, and is never shown or used.
"""

import math
import random
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from testbed.common.arrays import Complex
from testbed.common.jit import short_kernel
from testbed.estimators.model import Declined, Estimate, Observation
from testbed.phy.modulation import to_carriers, to_samples
from testbed.receiver.results.sent import Sent
from testbed.scoring.known_data import fit_known_data
from testbed.scoring.nmse import align, offsets_between, row_errors
from testbed.scoring.polynomials import evaluate_grid
from testbed.scoring.rows import burst_mean, row_distances
from testbed.scoring.sync_errors import with_sync_errors, without_sync_errors

EPSILON = 0.25  # at 1, `em` takes the perturbation for more paths; far below 0.1, a slicer's jumps make the score noisy
FAR_ABOVE = 40.0  # times the noise that an estimate can share with the fit; from here on that is under 0.1 dB
_PHASORS = np.exp(2j * np.pi * np.arange(256) / 256)

Estimator = Callable[[Observation], Estimate]


class UnbiasedError(NamedTuple):
    mse: float  # of the estimate against H; it may be negative
    std: float  # that the burst's noise gives it
    is_bound: bool = False  # it is an upper bound instead


class Perturbation(NamedTuple):
    delta: Complex  # δ, shaped like R
    observation: Observation  # the burst as if its channel were H + ε δ


class UnbiasedScorer:
    """Scores estimates of one burst. They all get the same δ, so that their differences are steady."""

    def __init__(self, observation: Observation, sent: Sent, start: int) -> None:
        """The burst's `start` seeds δ."""
        self.fit = fit_known_data(observation, sent.grid)
        self._observation, self._sent, self._seed = observation, sent.grid, start << 32 | (sent.number or 0)
        self._perturbation: Perturbation | None = None

    def error(self, estimate: Estimate, estimator: Estimator) -> UnbiasedError:
        """`estimator` is the one that gave `estimate`."""
        fit, layout = self.fit, self._observation.layout
        aligned = align(estimate, fit.channel, layout)
        distance = burst_mean(row_errors(aligned, fit.channel), layout)
        if not fit.polynomials.is_resolved:
            return UnbiasedError(self._upper_bound(distance), 0.0, is_bound=True)
        # An estimate shares between none and all of the fit's noise; a static one, only that of the constant.
        most_shared = fit.static_error_var if len(aligned.values) == 1 else fit.error_var
        shared = most_shared / 2  # near enough for a poor estimate, which then needs no second run
        if distance < FAR_ABOVE * most_shared:
            change, delta = self.change(aligned.values, estimator), self.perturbation.delta
            # Re⟨a, b⟩ = (|a + b|² - |a - b|²) / 4
            shared = burst_mean(row_distances(-change, delta) - row_distances(change, delta), layout) / 4
        # δ brings as much scatter again as the distance has.
        return UnbiasedError(distance - fit.error_var + 2 * shared, math.sqrt(2) * fit.error_std)

    def change(self, first: Complex, estimator: Estimator) -> Complex:
        """(B - A) / ε, where A is the `first` estimate as `align` gives it."""
        channel, layout = self.fit.channel, self._observation.layout
        try:
            second = align(estimator(self.perturbation.observation), channel, layout).values
        except Declined:  # take it to follow all of δ, which does not flatter it
            return self.perturbation.delta
        if channel.sync_errors and len(second) > 1:  # e holds no CFO or SFO, which went into θ, but δ does
            second = without_sync_errors(second, offsets_between(second, first, layout), layout)
        return (second - first) / EPSILON

    @property
    def perturbation(self) -> Perturbation:
        if self._perturbation is None:  # Python 3.11's cached_property would make the threads wait for each other
            delta = self._draw_delta()
            self._perturbation = Perturbation(delta, self._perturbed(delta))
        return self._perturbation

    def _draw_delta(self) -> Complex:
        """The fit's polynomials, with coefficients of their error's size and of random phase."""
        polynomials = self.fit.polynomials
        # NumPy's generators take longer to seed than most estimators take to run.
        octets = np.frombuffer(random.Random(self._seed).randbytes(polynomials.coefficients.size), np.uint8)
        phasors = _PHASORS[octets].reshape(polynomials.coefficients.shape)
        delta = evaluate_grid(polynomials.basis, np.sqrt(polynomials.noise_var) * phasors)
        return delta.T if self.fit.channel.is_gain else delta

    def _perturbed(self, delta: Complex) -> Observation:
        observation, sent, channel = self._observation, self._sent, self.fit.channel
        waveform = observation.waveform
        if channel.is_gain:
            windows = EPSILON * delta * to_samples(waveform, sent)
            grid = (observation.grid + to_carriers(waveform, windows)).astype(np.complex64)
            return replace(observation, grid=grid, make_samples=lambda: _perturbed_samples(observation, windows))
        delta = with_sync_errors(delta, channel.sync_errors, observation.layout)
        return replace(
            observation,
            grid=_perturbed_grid(observation.grid, delta, sent),
            make_samples=lambda: _perturbed_samples(observation, to_samples(waveform, EPSILON * delta * sent)),
        )

    def _upper_bound(self, distance: float) -> float:
        """By the triangle inequality, |A - H| ≤ |A - R| + |R - H|. At worst, all of the fit's residual is channel."""
        residual = float(np.mean(self.fit.polynomials.noise_var) / np.mean(np.abs(self._sent) ** 2))
        return (math.sqrt(distance) + math.sqrt(self.fit.error_var + residual)) ** 2


@short_kernel
def _perturbed_grid(grid: Complex, delta: Complex, sent: Complex) -> Complex:
    """grid + ε δ sent, in one pass."""
    perturbed = np.empty(grid.shape, np.complex64)
    for i in range(len(grid)):
        for k in range(grid.shape[1]):
            perturbed[i, k] = grid[i, k] + delta[i, k] * sent[i, k] * np.complex64(EPSILON)
    return perturbed


def _perturbed_samples(observation: Observation, windows: Complex) -> Complex:
    """Add `windows` (n_rows, fft_size) where noise reaches the fit: in the FFT's window and padding, not a prefix."""
    waveform, samples = observation.waveform, observation.samples.copy()
    if waveform.guard_type == "cp":
        samples[:, waveform.guard :] += windows
    else:
        padded, windows = observation.layout.is_padded, windows / waveform.noise_gain
        samples[:, : waveform.fft_size] += windows
        samples[padded, waveform.fft_size :] += windows[padded, : waveform.guard]
    return samples
