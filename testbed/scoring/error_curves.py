"""Where an estimator errs on one burst: its NMSE and EVM by subcarrier and by symbol.

Each cell's squared error is taken over the mean power of the burst's channel, so the mean of a curve is the NMSE.
Without the truth, Stein's lemma holds for each cell by itself, and the unbiased score splits up like any other sum.
The distance to the reference would not do: it hides the errors that an estimator shares with the reference.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from testbed.common.arrays import Ints, Real
from testbed.estimators.chain import Chain
from testbed.estimators.model import Estimate, Observation, equalise_with
from testbed.estimators.score import ChannelGrid, Reference, Score
from testbed.phy.constellations import nearest_points
from testbed.phy.layout import Layout
from testbed.receiver.results.burst import Burst
from testbed.receiver.results.sent import Sent
from testbed.scoring.nmse import Aligned, align
from testbed.scoring.polynomials import shrunk_noise_vars
from testbed.scoring.rows import LARGEST_ERROR, burst_mean, row_weights
from testbed.scoring.unbiased import UnbiasedScorer

SINGLE_SYMBOLS = 512  # later ones share a point with their neighbours, so that a long burst has few points too
POINTS_PER_OCTAVE = 128  # from there on


class ErrorCurve(NamedTuple):
    """Power ratios, each (n_points,). NaN is "not measured"."""

    places: Ints  # subcarriers, or symbols from 1, where the training counts too
    nmse: Real  # without the truth it may be negative
    noise_var: Real  # that the burst's noise gives `nmse`
    is_bound: bool
    evm: Real  # weighted as on the scoreboard


class ErrorCurves(NamedTuple):
    by_carrier: ErrorCurve
    by_symbol: ErrorCurve


class _CellErrors(NamedTuple):
    squared: Real  # (n_rows or 1, n_columns)
    column_vars: Real | float = 0.0  # (n_columns,) the variance that noise gives the mean of each column
    row_vars: Real | float = 0.0  # (n_rows,) and of each row


def error_curves(burst: Burst, chains: Mapping[str, Chain]) -> dict[str, ErrorCurves]:
    """For each estimator that has an estimate of this scored burst. Without the truth, each is run once more."""
    scores = {text: score for text, score in burst.scores.items() if score.estimate and text in chains}
    observation, sent, reference = burst.observation, burst.sent, burst.reference
    if not scores or observation is None or burst.is_named_only:
        return {}
    unbiased = None
    if sent and reference and not reference.is_true:
        unbiased = _UnbiasedCells(observation, sent, max(burst.start, 0), reference.power)
    curves = {}
    for text, score in scores.items():
        assert score.estimate
        cells = None
        if unbiased:
            cells = unbiased.errors(score, chains[text])
        elif reference:
            aligned = align(score.estimate, reference.channel, observation.layout)
            cells = _CellErrors(_distances(aligned, reference.channel) + (reference.error_var or 0.0))
        evm_terms = _evm_terms(observation, score.estimate, sent)
        curves[text] = ErrorCurves(
            _by_carrier(observation.layout, cells, reference, score.is_bound, *evm_terms),
            _by_symbol(observation.layout, cells, reference, score.is_bound, *evm_terms),
        )
    return curves


def _by_carrier(
    layout: Layout, cells: _CellErrors | None, reference: Reference | None, is_bound: bool, errors: Real, weights: Real
) -> ErrorCurve:
    waveform, columns = layout.waveform, layout.data.columns
    nmse, noise_var, evm = np.full((3, waveform.n_used), np.nan)
    if cells and reference and not reference.channel.is_gain:  # whose columns are samples
        means = cells.squared[0] if len(cells.squared) == 1 else row_weights(layout) @ cells.squared
        nmse[:], noise_var[:] = means / reference.power, cells.column_vars / reference.power**2
    if waveform.spreading == "none" and waveform.chips == 1:  # or else no symbol belongs to one subcarrier
        evm = ratios(*np.array([np.bincount(columns, each, waveform.n_used) for each in (errors, weights)]))
    return ErrorCurve(waveform.carriers, nmse, noise_var, is_bound, evm)


def _by_symbol(
    layout: Layout, cells: _CellErrors | None, reference: Reference | None, is_bound: bool, errors: Real, weights: Real
) -> ErrorCurve:
    nmse, noise_var = np.full((2, layout.n_rows), np.nan)
    if cells and reference:
        nmse[:], noise_var[:] = cells.squared.mean(axis=1) / reference.power, cells.row_vars / reference.power**2
    evm_sums = [np.bincount(layout.data.rows, each, layout.n_rows) for each in (errors, weights)]
    rows = np.flatnonzero(~layout.is_training)
    symbols, firsts, sizes = np.unique(_first_of_group(rows + 1), return_index=True, return_counts=True)
    nmse, noise_var, errors, weights = np.add.reduceat(np.array([nmse, noise_var, *evm_sums])[:, rows], firsts, axis=1)
    return ErrorCurve(symbols, nmse / sizes, noise_var / sizes, is_bound, ratios(errors, weights))


def _first_of_group(symbols: Ints) -> Ints:
    """The same groups in every burst, whatever its length."""
    widths = 2 ** np.log2(symbols).astype(int) // POINTS_PER_OCTAVE
    return np.where(symbols < SINGLE_SYMBOLS, symbols, symbols - symbols % np.maximum(widths, 1))


def _evm_terms(observation: Observation, estimate: Estimate, sent: Sent | None) -> tuple[Real, Real]:
    """Each data cell's weighted squared error, and its weight. The EVM is the ratio of their sums."""
    data = equalise_with(observation, estimate)
    points = sent.points if sent else nearest_points(data.values, observation.layout.data.alphabet)
    weights = data.weights.astype(float) + 1e-100  # an estimate of zero gives its cells none
    return np.square(np.abs(data.values - points), dtype=float) * weights, weights


class _UnbiasedCells:
    """The terms of `unbiased` before they are summed, with the same fit and the same δ."""

    def __init__(self, observation: Observation, sent: Sent, start: int, power: float) -> None:
        self._scorer, self._layout, self._power = UnbiasedScorer(observation, sent, start), observation.layout, power
        fit = self._scorer.fit
        polynomials = fit.polynomials
        squares = np.sum(np.square(polynomials.basis, dtype=float), axis=0)
        error_vars = squares * polynomials.noise_var[:, None]  # V of each cell
        # A short burst's noise may read low by chance just where its error reads high, which would pass for evidence.
        noise_var = np.maximum(polynomials.noise_var, shrunk_noise_vars(polynomials))
        # The cells of one polynomial share their errors, and those of different ones are independent.
        along = 2 * np.sum((polynomials.leverage * noise_var) ** 2, axis=0)
        across = 2 * np.sum(error_vars**2, axis=0) / len(error_vars) ** 2
        if fit.channel.is_gain:  # the polynomials run along each row
            self._column_vars, self._row_vars = across, along
        else:
            self._column_vars, self._row_vars, error_vars = along, across, error_vars.T
        self._error_vars = error_vars * fit.error_var / (self._mean(error_vars) + 1e-300)

    def errors(self, score: Score, chain: Chain) -> _CellErrors:
        assert score.estimate and score.unbiased_nmse is not None
        channel = self._scorer.fit.channel
        aligned = align(score.estimate, channel, self._layout)
        distances = _distances(aligned, channel)
        if score.is_bound:  # what the fit cannot resolve may lie in any cell
            return _CellErrors(distances + (score.unbiased_nmse * self._power - self._mean(distances)))
        # The scorer skips the second run for an estimate that is poor on the whole. It may still be good in places.
        change = self._scorer.change(aligned.values, chain.run).astype(complex)
        # A slicer's decision may jump with δ. That evens out over a burst, but not on one subcarrier.
        jump_vars = 2 * np.abs(change) ** 2 * self._error_vars
        return _CellErrors(
            distances - self._error_vars + 2 * (change * self._scorer.perturbation.delta.conj()).real,
            np.maximum(self._column_vars, row_weights(self._layout) @ jump_vars),
            np.maximum(self._row_vars, jump_vars.sum(axis=1) / jump_vars.shape[1] ** 2),
        )

    def _mean(self, cells: Real) -> float:
        return burst_mean(cells.mean(axis=1), self._layout)


def _distances(estimate: Aligned, channel: ChannelGrid) -> Real:
    """(n_rows or 1, n_columns) the terms of `row_errors`."""
    distances: Real = np.fmin(np.abs(estimate.values.astype(complex) - channel.values) ** 2, LARGEST_ERROR)
    return distances if estimate.omitted_var is None else distances + estimate.omitted_var[:, None]


def ratios(sums: Real, weights: Real) -> Real:
    """NaN where there is no weight."""
    quotients: Real = sums / np.where(weights > 0, weights, np.nan)
    return quotients
