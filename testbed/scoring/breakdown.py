"""The `error_curves` of a whole run: the mean NMSE and the median EVM of each subcarrier and each symbol."""

from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from testbed.common.arrays import Ints, Real
from testbed.scoring.error_curves import ErrorCurve, ErrorCurves, ratios
from testbed.scoring.intervals import LARGEST_NMSE, NORMAL_LIMIT, unbiased_mean
from testbed.scoring.rows import decibels_each

MEASURED = 3.0  # standard deviations above its noise, for a point to count; of many points, some reach 2 by chance
EVM_STEP_DB, LEAST_EVM_DB, N_EVM_STEPS = 0.2, -160.0, 1200  # of the histograms from which the medians come


class Points(NamedTuple):
    """An estimator's errors along the subcarriers or the symbols, each (n_points,). NaN is "not measured"."""

    places: Real  # as in ErrorCurve
    nmse_db: Real  # the mean over the bursts
    is_bound: Real  # 1 where that is only an upper limit
    nmse_bursts: Real
    evm_db: Real  # the median over the bursts
    evm_bursts: Real


def points_of(curve: ErrorCurve) -> Points:
    """Of a single burst."""
    has_evm = np.isfinite(curve.evm).astype(float)
    return _points(curve.places, _nmse_sums(curve), decibels_each(curve.evm), has_evm)


class Breakdown:
    """Its memory does not grow with the length of the run."""

    def __init__(self) -> None:
        self._totals: defaultdict[str, tuple[_Totals, _Totals]] = defaultdict(lambda: (_Totals(), _Totals()))

    def add(self, curves: Mapping[str, ErrorCurves]) -> None:
        for text, both in curves.items():
            for totals, curve in zip(self._totals[text], both, strict=True):
                totals.add(curve)

    def points(self) -> dict[str, tuple[Points, Points]]:
        """For each estimator, by subcarrier and by symbol."""
        return {text: (carriers.points(), symbols.points()) for text, (carriers, symbols) in self._totals.items()}


class _Totals:
    """Bursts differ in their subcarriers and their length, so each point has its own count."""

    def __init__(self) -> None:
        self._places: Ints = np.empty(0, int)
        self._sums = np.zeros((0, 6))  # as `_nmse_sums` gives them
        self._evm_counts = np.zeros((0, N_EVM_STEPS), np.uint32)

    def add(self, curve: ErrorCurve) -> None:
        points = self._make_room(curve.places)
        self._sums[points] += _nmse_sums(curve)
        has_evm = np.isfinite(curve.evm)
        steps = np.rint((decibels_each(curve.evm[has_evm]) - LEAST_EVM_DB) / EVM_STEP_DB).astype(int)
        self._evm_counts[points[has_evm], np.minimum(np.maximum(steps, 0), N_EVM_STEPS - 1)] += 1

    def points(self) -> Points:
        below = np.cumsum(self._evm_counts, axis=1, dtype=np.uint32)
        counts = below[:, -1:]
        lower, upper = (np.argmax(below >= middle, axis=1) for middle in ((counts + 1) // 2, counts // 2 + 1))
        evm_db = np.where(counts[:, 0], LEAST_EVM_DB + EVM_STEP_DB * (lower + upper) / 2, np.nan)
        return _points(self._places, self._sums, evm_db, counts[:, 0].astype(float))

    def _make_room(self, places: Ints) -> Ints:
        """Where these places are among all that have been seen."""
        points = self._places.searchsorted(places)
        if points[-1] == len(self._places) or (self._places[points] != places).any():
            new = np.setdiff1d(places, self._places)
            before = self._places.searchsorted(new)
            self._places = np.insert(self._places, before, new)
            self._sums = np.insert(self._sums, before, 0, axis=0)
            self._evm_counts = np.insert(self._evm_counts, before, 0, axis=0)
            points = self._places.searchsorted(places)
        return points


def _nmse_sums(curve: ErrorCurve) -> Real:
    """(n_points, 6) what one burst adds to each argument of `unbiased_mean`, and to the sum of the cubed deviations."""
    nmse, cubes = np.minimum(curve.nmse, LARGEST_NMSE), np.minimum(curve.noise_var, LARGEST_NMSE) ** 1.5
    sums = np.array([nmse, nmse * nmse, curve.noise_var, np.ones(len(nmse)), nmse * curve.is_bound, cubes]).T
    sums[np.isnan(nmse)] = 0
    return sums


def _points(places: Ints, nmse_sums: Real, evm_db: Real, evm_bursts: Real) -> Points:
    """A mean NMSE that does not stand above its noise is replaced by its upper limit, as on the scoreboard."""
    totals, squares, noise_vars, counts, bounded, cubes = nmse_sums.T
    # The noise of one burst's point is exponential, with a skewness of 2. Where a few faded bursts make up most of it,
    # it reaches further than a Gaussian would, by the term of Cornish and Fisher.
    margins = MEASURED * np.sqrt(noise_vars) + (MEASURED**2 - 1) / 3 * cubes / (noise_vars + 1e-300)
    means, is_bound = ratios(totals, counts), np.zeros(len(places))
    for point in np.flatnonzero((totals < margins) | (bounded > 0)):
        noise_var = (margins[point] / NORMAL_LIMIT) ** 2
        mean = unbiased_mean(totals[point], squares[point], noise_var, int(counts[point]), bounded[point])
        means[point], is_bound[point] = mean.value, mean.is_bound
    return Points(places.astype(float), decibels_each(means), is_bound, counts, evm_db, evm_bursts)
