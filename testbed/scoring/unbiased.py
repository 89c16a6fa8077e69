"""An unbiased estimate of an estimator's error, for which nobody need know the channel. docs/scores.md derives it.

It is Stein's unbiased risk estimate (Annals of Statistics 9(6), 1981), with the divergence found by running the
estimator once more on a perturbed burst (Ramani, Blu and Unser, IEEE Trans. Image Processing 17(9), 2008). With the
estimate A, the fit R to the known data, the perturbation δ and the second estimate B, the squared error is

    |A - R|² - (the variance of R) + (2 / ε) Re⟨B - A, δ⟩.

The second estimate serves this alone, and is never shown or used.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from testbed.common.arrays import Complex
from testbed.common.jit import short_kernel
from testbed.estimators.model import Declined, Estimate, Observation
from testbed.phy.modulation import to_carriers, to_samples
from testbed.receiver.results.sent import Sent
from testbed.scoring.nmse import as_received, over_burst, per_symbol, row_distances, row_products, scored_rows
from testbed.scoring.reference import KnownData, fit_known_data

# ε. At 1, `em` takes the perturbation for more paths; far below 0.1, a slicer's jumps make the score noisy.
EPSILON = 0.25
FAR_ABOVE = 40.0  # times the noise that an estimate can share with the fit; from here on that is under 0.1 dB


class Unbiased(NamedTuple):
    nmse: float  # a power ratio, which may be negative
    deviation: float  # the standard deviation that the burst's noise gives it
    is_bound: bool = False  # it is an upper bound instead


class UnbiasedScorer:
    """Scores estimates of one burst. They all get the same perturbation, so that their differences are steady."""

    def __init__(self, observation: Observation, sent: Sent, start: int) -> None:
        """The burst's `start` seeds the perturbation."""
        self.known, self._seed = fit_known_data(observation, sent), (start, sent.number or 0)
        self._shares = scored_rows(observation.layout)
        self._perturbed: tuple[Observation, Complex] | None = None

    def score(self, estimate: Estimate, rerun: Callable[[Observation], Estimate]) -> Unbiased:
        """`rerun` is the estimator that gave `estimate`."""
        known, layout = self.known, self.known.observation.layout
        values, omitted = per_symbol(estimate, known.course, layout)
        distance = over_burst(row_distances(values, known.course.values) + omitted, self._shares)
        power = known.reference.power
        if not known.fit.is_resolved:
            return Unbiased(upper_bound(distance, known) / power, 0.0, is_bound=True)
        # An estimate shares between none and all of the fit's noise; one that stands still, only the first order's.
        most_shared = known.still_error_var if len(values) == 1 else known.error_var
        shared = most_shared / 2
        if distance < FAR_ABOVE * most_shared:
            try:
                shared = over_burst(row_products(*self.reaction(values, rerun)), self._shares)
            except Declined:
                shared = most_shared  # which does not flatter it
        # The perturbation brings as much noise again as the distance has.
        return Unbiased((distance - known.error_var + 2 * shared) / power, math.sqrt(2) * known.deviation / power)

    def reaction(self, values: Complex, rerun: Callable[[Observation], Estimate]) -> tuple[Complex, Complex]:
        """(B - A) / ε and δ, where A is `values`, as `per_symbol` gives them. Raises Declined if `rerun` does."""
        observation, perturbation = self._perturbed = self._perturbed or self._perturb()
        again = per_symbol(rerun(observation), self.known.course, observation.layout)[0]
        return (again - values) / EPSILON, perturbation

    def _perturb(self) -> tuple[Observation, Complex]:
        """The burst as if its channel were off by ε δ, and δ: a draw of the fit's own error, shaped like its course."""
        known, observation = self.known, self.known.observation
        fit, layout, waveform = known.fit, observation.layout, observation.waveform
        phases = np.random.default_rng(self._seed).random(fit.coefficients.shape)
        perturbation = fit.course(np.sqrt(fit.noise_var) * np.exp(2j * np.pi * phases))
        if known.course.is_gain:
            perturbation = perturbation.T
            windows = EPSILON * perturbation * to_samples(waveform, known.sent.grid)
            grid = (observation.grid + to_carriers(waveform, windows)).astype(np.complex64)
            perturbed = replace(observation, grid=grid, make_samples=lambda: _perturbed_samples(observation, windows))
            return perturbed, perturbation

        received = as_received(known.course._replace(values=perturbation), layout).astype(np.complex64, copy=False)

        def samples() -> Complex:
            return _perturbed_samples(observation, to_samples(waveform, EPSILON * received * known.sent.grid))

        grid = _perturbed_grid(observation.grid, received, known.sent.grid)
        return replace(observation, grid=grid, make_samples=samples), perturbation


@short_kernel
def _perturbed_grid(grid: Complex, perturbation: Complex, sent: Complex) -> Complex:
    perturbed = np.empty(grid.shape, np.complex64)
    for row in range(len(grid)):
        for column in range(grid.shape[1]):
            change = perturbation[row, column] * sent[row, column] * np.complex64(EPSILON)
            perturbed[row, column] = grid[row, column] + change
    return perturbed


def upper_bound(distance: float, known: KnownData) -> float:
    """Of the squared error, by the triangle inequality: at worst, all that the fit has left over is channel."""
    left_over = float(np.mean(known.fit.noise_var / np.mean(np.abs(known.sent.grid) ** 2)))
    return (math.sqrt(distance) + math.sqrt(known.error_var + left_over)) ** 2


def _perturbed_samples(observation: Observation, windows: Complex) -> Complex:
    """They are perturbed where their noise reaches the fit: in the FFT's window and in padding, not in a prefix."""
    waveform, samples = observation.waveform, observation.samples.copy()
    if waveform.guard_type == "cp":
        samples[:, waveform.guard :] += windows
    else:
        padded, windows = observation.layout.is_padded, windows / waveform.noise_gain
        samples[:, : waveform.fft_size] += windows
        samples[padded, waveform.fft_size :] += windows[padded, : waveform.guard]
    return samples
