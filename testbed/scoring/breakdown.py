"""Where an estimator errs: the scorer's NMSE and EVM, split up by carrier and by symbol.

Each cell's squared error is taken over the mean power of the burst's channel, so the mean of a curve is the NMSE.
Without the truth, Stein's lemma holds for each cell by itself, and the unbiased score splits up like any other sum.
The distance to the reference would not do: it hides the errors that an estimator shares with the reference.
"""

from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from testbed.common.arrays import Ints, Real
from testbed.estimators.chain import Chain
from testbed.estimators.model import Declined, Estimate, Observation, equalise_with
from testbed.estimators.score import Course, Score
from testbed.phy.constellations import nearest_points
from testbed.receiver.results.burst import Burst
from testbed.receiver.results.sent import Sent
from testbed.scoring.intervals import NORMAL_LIMIT, unbiased_mean
from testbed.scoring.nmse import WILD, decibels_each, per_symbol, scored_rows
from testbed.scoring.unbiased import UnbiasedScorer

SINGLE_SYMBOLS = 512  # later ones share a point with their neighbours, so that a long burst has few points too
POINTS_PER_OCTAVE = 128
EVIDENCE = 3.0  # standard deviations above its noise, for a point to count as measured; of many, some reach 2 by chance
EVM_STEP_DB, LEAST_EVM_DB, N_EVM_STEPS = 0.2, -160.0, 1200  # of the histograms from which the medians come


class Points(NamedTuple):
    """An estimator's errors along the carriers or the symbols, each (n_points,). NaN is "not measured"."""

    places: Real  # carriers, or symbols from 1, where the training counts too
    nmse_db: Real  # the mean over the bursts
    is_bound: Real  # 1 where that is only an upper limit
    nmse_bursts: Real
    evm_db: Real  # the median over the bursts, weighted as on the scoreboard
    evm_bursts: Real


class Profile(NamedTuple):
    """The same of one burst, as power ratios."""

    places: Ints
    nmse: Real  # without the truth it may be negative
    noise_var: Real  # that the burst's noise gives `nmse`
    is_bound: bool
    evm: Real

    def points(self) -> Points:
        nmse = _means_db(_sums_of(self))
        return Points(self.places.astype(float), *nmse, decibels_each(self.evm), np.isfinite(self.evm).astype(float))


Profiles = tuple[Profile, Profile]  # by carrier, and by symbol


def break_down(burst: Burst, chains: Mapping[str, Chain]) -> dict[str, Profiles]:
    """For each estimator that has an estimate of this scored burst. Without the truth, each is run once more."""
    scores = {text: score for text, score in burst.scores.items() if score.estimate and text in chains}
    if not scores or burst.observation is None or burst.is_named_only:
        return {}
    splitter = _Splitter(burst, burst.observation)
    return {text: splitter.profiles(score, chains[text]) for text, score in scores.items()}


class Breakdown:
    """Profiles over a whole run, in memory that does not grow with its length."""

    def __init__(self) -> None:
        self._totals: defaultdict[str, tuple[_Totals, _Totals]] = defaultdict(lambda: (_Totals(), _Totals()))

    def add(self, profiles: Mapping[str, Profiles]) -> None:
        for text, both in profiles.items():
            for totals, profile in zip(self._totals[text], both, strict=True):
                totals.add(profile)

    def points(self) -> dict[str, tuple[Points, Points]]:
        """For each estimator, by carrier and by symbol."""
        return {text: (carriers.points(), symbols.points()) for text, (carriers, symbols) in self._totals.items()}


class _Splitter:
    """What the estimators of one burst share."""

    def __init__(self, burst: Burst, observation: Observation) -> None:
        self._observation, self._sent, self._reference = observation, burst.sent, burst.reference
        self._layout = layout = observation.layout
        self._shares = scored_rows(layout)
        self._rows = np.flatnonzero(self._shares)
        self._symbols, self._firsts, self._sizes = np.unique(
            _first_of_group(self._rows + 1), return_index=True, return_counts=True
        )
        self._unbiased = None
        if burst.sent and burst.reference and not burst.reference.is_true:
            self._unbiased = _UnbiasedCells(observation, burst.sent, max(burst.start, 0))

    def profiles(self, score: Score, chain: Chain) -> Profiles:
        assert score.estimate
        layout, waveform, reference = self._layout, self._layout.waveform, self._reference
        by_carrier, by_row = np.full((2, waveform.n_used), np.nan), np.full((2, layout.n_rows), np.nan)
        if reference:
            if self._unbiased:
                cells, column_vars, row_vars = self._unbiased.errors(score, chain)
            else:
                cells = _distances(score.estimate, reference.course, self._observation) + (reference.error_var or 0.0)
                column_vars = row_vars = np.zeros(1)
            by_row[0], by_row[1] = cells.mean(axis=1) / reference.power, row_vars / reference.power**2
            if not reference.course.is_gain:  # whose columns are samples
                by_carrier[0] = (cells[0] if len(cells) == 1 else self._shares @ cells) / reference.power
                by_carrier[1] = column_vars / reference.power**2
        carrier_evm, row_sums = self._evms(score.estimate)
        nmse, noise_var, errors, weights = np.add.reduceat(np.r_[by_row, row_sums][:, self._rows], self._firsts, axis=1)
        return (
            Profile(waveform.carriers, by_carrier[0], by_carrier[1], score.is_bound, carrier_evm),
            Profile(self._symbols, nmse / self._sizes, noise_var / self._sizes, score.is_bound, _over(errors, weights)),
        )

    def _evms(self, estimate: Estimate) -> tuple[Real, Real]:
        """(n_used,) the EVM of each carrier; and (2, n_rows) each row's weighted squared error, and its weight."""
        waveform, cells = self._layout.waveform, self._layout.data
        data = equalise_with(self._observation, estimate)
        points = self._sent.points if self._sent else nearest_points(data.values, cells.alphabet)
        weights = data.weights.astype(float) + 1e-100  # an estimate of zero gives its cells none
        sums = np.square(np.abs(data.values - points), dtype=float) * weights, weights
        by_carrier = _over(*np.array([np.bincount(cells.columns, each, waveform.n_used) for each in sums]))
        if waveform.spreading != "none" or waveform.chips > 1:  # no point then belongs to one carrier
            by_carrier[:] = np.nan
        return by_carrier, np.array([np.bincount(cells.rows, each, self._layout.n_rows) for each in sums])


class _UnbiasedCells:
    """The terms of unbiased.py before they are summed, with the scorer's own fit and perturbation."""

    def __init__(self, observation: Observation, sent: Sent, start: int) -> None:
        self._scorer, self._shares = UnbiasedScorer(observation, sent, start), scored_rows(observation.layout)
        self._known = known = self._scorer.known
        fit = known.fit
        # The fit runs along the rows of each carrier, or for a gain along the samples of each row.
        error_vars = np.sum(np.square(fit.basis, dtype=float), axis=0) * fit.noise_var[:, None]
        of_each_fit = 2 * np.sum((fit.leverage * fit.noise_var) ** 2, axis=0)
        across_fits = 2 * np.sum(error_vars**2, axis=0) / len(error_vars) ** 2
        self._noise_vars = (across_fits, of_each_fit) if known.course.is_gain else (of_each_fit, across_fits)
        error_vars = error_vars if known.course.is_gain else error_vars.T
        self._error_vars = error_vars * known.error_var / (self._mean(error_vars) + 1e-300)

    def errors(self, score: Score, chain: Chain) -> tuple[Real, Real, Real]:
        """(n_rows, n_columns) squared errors; and the variance that noise gives the mean of each column, and row."""
        assert score.estimate and score.unbiased_nmse is not None
        known, layout = self._known, self._known.observation.layout
        distances = _distances(score.estimate, known.course, known.observation)
        if score.is_bound:  # what the fit cannot resolve may lie in any cell
            unresolved = score.unbiased_nmse * known.reference.power - self._mean(distances)
            return distances + unresolved, np.zeros(1), np.zeros(1)
        # The scorer saves this run for an estimate that is poor on the whole. It may still be good on some carriers.
        try:
            moved, perturbation = self._scorer.reaction(per_symbol(score.estimate, known.course, layout)[0], chain.run)
        except Declined:  # take it to share all the noise, which does not flatter it
            return distances + self._error_vars, *self._noise_vars
        # A slicer's decision may jump with the perturbation. That evens out over a burst, but not on one carrier.
        jump_vars = 2 * np.abs(moved.astype(complex)) ** 2 * self._error_vars
        column_vars, row_vars = self._noise_vars
        return (
            distances - self._error_vars + 2 * (moved.astype(complex) * perturbation.conj()).real,
            np.maximum(column_vars, self._shares @ jump_vars),
            np.maximum(row_vars, jump_vars.sum(axis=1) / jump_vars.shape[1] ** 2),
        )

    def _mean(self, cells: Real) -> float:
        return float(np.mean(self._shares @ cells))


def _distances(estimate: Estimate, channel: Course, observation: Observation) -> Real:
    """(n_rows, n_columns) squared; with one row if neither moves."""
    values, omitted = per_symbol(estimate, channel, observation.layout)
    distances: Real = np.abs(values.astype(complex) - channel.values) ** 2 + np.reshape(omitted, (-1, 1))
    return np.fmin(distances, WILD)


def _first_of_group(symbols: Ints) -> Ints:
    """The same groups in every burst, whatever its length."""
    widths = 2 ** np.log2(symbols).astype(int) // POINTS_PER_OCTAVE
    return np.where(symbols < SINGLE_SYMBOLS, symbols, symbols - symbols % np.maximum(widths, 1))


class _Totals:
    """Bursts differ in their carriers and their length, so each point has its own count."""

    def __init__(self) -> None:
        self._places: Ints = np.empty(0, int)
        self._sums = np.zeros((0, 5))  # as `_sums_of` gives them
        self._evm_counts = np.zeros((0, N_EVM_STEPS), np.uint32)

    def add(self, profile: Profile) -> None:
        points = self._make_room(profile.places)
        self._sums[points] += _sums_of(profile)
        has_evm = np.isfinite(profile.evm)
        steps = np.rint((decibels_each(profile.evm[has_evm]) - LEAST_EVM_DB) / EVM_STEP_DB).astype(int)
        self._evm_counts[points[has_evm], np.minimum(np.maximum(steps, 0), N_EVM_STEPS - 1)] += 1

    def points(self) -> Points:
        below = np.cumsum(self._evm_counts, axis=1, dtype=np.uint32)
        counts = below[:, -1:]
        lower, upper = (np.argmax(below >= middle, axis=1) for middle in ((counts + 1) // 2, counts // 2 + 1))
        evm_db = np.where(counts[:, 0], LEAST_EVM_DB + EVM_STEP_DB * (lower + upper) / 2, np.nan)
        return Points(self._places.astype(float), *_means_db(self._sums), evm_db, counts[:, 0].astype(float))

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


def _sums_of(profile: Profile) -> Real:
    """(n_points, 5) what one burst adds to each argument of `unbiased_mean`."""
    nmse = np.minimum(profile.nmse, 1e100)  # its square must stay finite
    sums = np.array([nmse, nmse * nmse, profile.noise_var, np.ones(len(nmse)), nmse * profile.is_bound]).T
    sums[np.isnan(nmse)] = 0
    return sums


def _means_db(sums: Real) -> tuple[Real, Real, Real]:
    """Each point's mean or upper limit, as on the scoreboard; which of the two it is; and its count of bursts."""
    totals, _, noise_vars, counts, bounded = sums.T
    means, is_bound = _over(totals, counts), np.zeros(len(sums))
    for point in np.flatnonzero((totals < EVIDENCE * np.sqrt(noise_vars)) | (bounded > 0)):
        total, squares, noise_var, count, of_bounds = sums[point].tolist()
        mean = unbiased_mean(total, squares, noise_var * (EVIDENCE / NORMAL_LIMIT) ** 2, int(count), of_bounds)
        means[point], is_bound[point] = mean.value, mean.is_bound
    return decibels_each(means), is_bound, counts


def _over(sums: Real, weights: Real) -> Real:
    ratios: Real = sums / np.where(weights > 0, weights, np.nan)
    return ratios
