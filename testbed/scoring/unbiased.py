"""An unbiased estimate of an estimator's error, for which nobody need know the channel. docs/scores.md derives it.

It is Stein's unbiased risk estimate (Annals of Statistics 9(6), 1981), with the divergence found by running the
estimator once more on a nudged burst (Ramani, Blu and Unser, IEEE Trans. Image Processing 17(9), 2008). With the
estimate A, the fit R to the known data, the nudge δ and the second estimate B, the squared error is

    |A - R|² - (the variance of R) + (2 / ε) Re⟨B - A, δ⟩.

The second estimate serves this alone, and is never shown or used.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from testbed.common.arrays import Complex, Real
from testbed.common.jit import short_kernel
from testbed.estimators.model import Declined, Estimate, Observation
from testbed.phy.modulation import to_carriers, to_samples
from testbed.scoring.nmse import as_received, in_force, over_burst, row_distances, row_products
from testbed.scoring.reference import KnownData

NUDGE = 0.25  # ε. At 1, `em` takes the nudge for more paths; far below 0.1, a slicer's jumps make the score noisy.
FAR_ABOVE = 40.0  # times the noise that an estimate can share with the fit; from here on that is under 0.1 dB


class Unbiased(NamedTuple):
    nmse: float  # a power ratio, which may be negative
    deviation: float  # the standard deviation that the burst's noise gives it
    is_bound: bool = False  # it is an upper bound instead


class UnbiasedScorer:
    """Scores estimates of one burst. They all get the same nudge, so that their differences are steady."""

    def __init__(self, known: KnownData, shares: Real, seed: Sequence[int]) -> None:
        self._known, self._shares, self._seed = known, shares, seed
        self._nudged: tuple[Observation, Complex] | None = None

    def score(self, estimate: Estimate, rerun: Callable[[Observation], Estimate]) -> Unbiased:
        """`rerun` is the estimator that gave `estimate`."""
        known, layout = self._known, self._known.observation.layout
        values, omitted = in_force(estimate, known.course, layout)
        distance = over_burst(row_distances(values, known.course.values) + omitted, self._shares)
        power = known.reference.power
        if not known.fit.is_resolved:
            return Unbiased(upper_bound(distance, known) / power, 0.0, is_bound=True)
        # An estimate shares between none and all of the fit's noise; one that stands still, only the first order's.
        most_shared = known.still_error_var if len(values) == 1 else known.error_var
        shared = most_shared / 2
        if distance < FAR_ABOVE * most_shared:
            observation, nudge = self._nudged = self._nudged or self._nudge()
            try:
                moved = in_force(rerun(observation), known.course, layout)[0] - values
                shared = over_burst(row_products(moved, nudge), self._shares) / NUDGE
            except Declined:
                shared = most_shared  # which does not flatter it
        # The nudge brings as much noise again as the distance has.
        return Unbiased((distance - known.error_var + 2 * shared) / power, math.sqrt(2) * known.deviation / power)

    def _nudge(self) -> tuple[Observation, Complex]:
        """The burst as if its channel were off by ε δ, and δ: a draw of the fit's own error, shaped like its course."""
        known, observation = self._known, self._known.observation
        fit, layout, waveform = known.fit, observation.layout, observation.waveform
        phases = np.random.default_rng(self._seed).random(fit.coefficients.shape)
        nudge = fit.course(np.sqrt(fit.noise_var) * np.exp(2j * np.pi * phases))
        if known.course.is_gain:
            nudge = nudge.T
            windows = NUDGE * nudge * to_samples(waveform, known.sent.grid)
            grid = (observation.grid + to_carriers(waveform, windows)).astype(np.complex64)
            return replace(observation, grid=grid, make_samples=lambda: _with_nudge(observation, windows)), nudge

        received = as_received(known.course._replace(values=nudge), layout).astype(np.complex64, copy=False)

        def samples() -> Complex:
            return _with_nudge(observation, to_samples(waveform, NUDGE * received * known.sent.grid))

        grid = _nudged_grid(observation.grid, received, known.sent.grid)
        return replace(observation, grid=grid, make_samples=samples), nudge


@short_kernel
def _nudged_grid(grid: Complex, nudge: Complex, sent: Complex) -> Complex:
    nudged = np.empty(grid.shape, np.complex64)
    for row in range(len(grid)):
        for column in range(grid.shape[1]):
            nudged[row, column] = grid[row, column] + nudge[row, column] * sent[row, column] * np.complex64(NUDGE)
    return nudged


def upper_bound(distance: float, known: KnownData) -> float:
    """Of the squared error, by the triangle inequality: at worst, all that the fit has left over is channel."""
    left_over = float(np.mean(known.fit.noise_var / np.mean(np.abs(known.sent.grid) ** 2)))
    return (math.sqrt(distance) + math.sqrt(known.error_var + left_over)) ** 2


def _with_nudge(observation: Observation, windows: Complex) -> Complex:
    """The samples, nudged wherever their noise reaches the fit: in the FFT's window and in padding, not in a prefix."""
    waveform, samples = observation.waveform, observation.samples.copy()
    if waveform.guard_type == "cp":
        samples[:, waveform.guard :] += windows
    else:
        padded, windows = observation.layout.is_padded, windows / waveform.noise_gain
        samples[:, : waveform.fft_size] += windows
        samples[padded, waveform.fft_size :] += windows[padded, : waveform.guard]
    return samples
