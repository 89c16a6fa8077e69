"""The one scorer, which sweeps, replays, live runs and the window share. docs/scores.md explains its numbers."""

import time
from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from testbed.common.arrays import Ints
from testbed.common.units import decibels
from testbed.estimators.chain import Chain, parse_estimator
from testbed.estimators.model import Declined, Estimate, Observation
from testbed.estimators.needs import TRAINING
from testbed.estimators.score import Reference, Score
from testbed.receiver.results.burst import Burst
from testbed.receiver.results.sent import Sent
from testbed.scoring.nmse import decibels_each, over_burst, row_errors, row_powers, scored_rows
from testbed.scoring.span import span_warning
from testbed.scoring.symbols import symbol_errors
from testbed.scoring.truth import explains, received_truth
from testbed.scoring.unbiased import Unbiased, UnbiasedScorer

Estimator = Callable[[Observation], Estimate]

UNSTEADY_NOISE = "an interferer is not the steady noise that the score assumes, so the NMSE may be off by several dB"


class Scorer:
    """Runs estimators, spelt as for `-e`, on the bursts that a receiver delivers."""

    def __init__(self, estimators: Iterable[str] = ()) -> None:
        self.chains = {text: parse_estimator(text) for text in estimators}
        self.is_thread_safe = all(chain.is_built_in for chain in self.chains.values())  # a plug-in need not be

    def scored(self, burst: Burst) -> Burst:
        """A copy of the burst with its reference and its scores."""
        if burst.observation is None or not self.chains:
            return burst
        if burst.is_named_only:
            scores = {text: _from_training(burst.observation, chain) for text, chain in self.chains.items()}
            return replace(burst, scores=scores)
        if burst.observation.for_blind and any(chain.is_blind for chain in self.chains.values()):
            burst.observation.without_training()  # the blind cleaning is done once, and is no estimator's time
        # A thread's own time leaves out its waits for the others. A plug-in may hand its work to other processors.
        scorer, clock = BurstScorer.of(burst), time.thread_time if self.is_thread_safe else time.perf_counter
        scores = {text: scorer.run(chain.run, clock, chain.taps) for text, chain in self.chains.items()}
        if burst.findings.interferer == "narrowband" and scorer.reference and not scorer.reference.is_true:
            for score in scores.values():
                score.warning = score.warning or UNSTEADY_NOISE
        return replace(burst, reference=scorer.reference, scores=scores)


class BurstScorer:
    """Scores the estimates of one burst. An estimator gets the observation alone, and nothing else that is here."""

    def __init__(
        self, observation: Observation, sent: Sent | None, truth: Reference | None = None, start: int = 0
    ) -> None:
        """Without the `truth` it fits the channel to what was `sent`. The burst's `start` seeds the perturbation."""
        self._observation, self._sent, self._shares = observation, sent, scored_rows(observation.layout)
        self.reference, self._unbiased = truth, None
        if sent and not truth:
            self._unbiased = UnbiasedScorer(observation, sent, start)
            self.reference = self._unbiased.known.reference

    @classmethod
    def of(cls, burst: Burst) -> "BurstScorer":
        """For a burst from the receiver: against its true channel, if one came with it that fits its samples."""
        observation, sent, truth = burst.observation, burst.sent, None
        assert observation
        if sent and burst.true_channel:
            truth = received_truth(burst, sent, burst.true_channel)
            truth = truth if explains(truth, observation, sent) else None
        return cls(observation, sent, truth, max(burst.start, 0))

    def run(self, estimator: Estimator, clock: Callable[[], float] = time.perf_counter, taps: int = 0) -> Score:
        """`taps` are those that the estimator was told to fit, if any."""
        began = clock()
        try:
            estimate = estimator(self._observation)
        except Declined as reason:
            return Score(reason=str(reason), seconds=clock() - began, frame_error=True)
        return self.score(estimate, estimator, clock() - began, taps)

    def score(
        self, estimate: Estimate, estimator: Estimator | None = None, seconds: float | None = None, taps: int = 0
    ) -> Score:
        """Without the truth, the unbiased NMSE needs the `estimator` that gave the estimate."""
        layout, reference = self._observation.layout, self.reference
        score = Score(estimate, seconds=seconds, **symbol_errors(self._observation, estimate, self._sent)._asdict())
        score.warning = estimate.warning
        if reference is None:
            return score
        # The reference shares its own error with an estimate that uses the same data, and so lies too near to it.
        floor = reference.error_var or 0.0
        errors = row_errors(estimate, reference.course, layout)
        distance = over_burst(errors, self._shares)
        nmse = (distance + floor) / reference.power
        score.warning = span_warning(layout.waveform, reference, taps, nmse) or score.warning
        unbiased = Unbiased(nmse, 0.0)
        if self._unbiased and estimator:
            unbiased = self._unbiased.score(estimate, estimator)
        score.nmse_db, score.floor_db = decibels(unbiased.nmse if unbiased.is_bound else nmse), reference.floor_db
        score.at_floor = reference.error_var is not None and distance <= floor
        score.unbiased_nmse, score.deviation, score.is_bound = unbiased
        score.row_errors = errors + floor
        if (rows := update_rows(estimate)) is not None:
            powers = np.broadcast_to(row_powers(reference.course.values), layout.n_rows)
            ratios = np.add.reduceat(np.broadcast_to(score.row_errors, layout.n_rows), rows)
            score.trace_nmse_db = decibels_each(ratios / (np.add.reduceat(powers, rows) + 1e-300))
        return score


def _from_training(observation: Observation, chain: Chain) -> Score:
    """Of a frame whose data are not demodulated. Nothing better than its training is known, so there is no NMSE."""
    start = chain.steps[0].estimator
    is_trained = TRAINING in start.needs if start.is_built_in else not start.blind
    if not is_trained or len(chain.steps) > 1:
        return Score(reason="the data of this 802.11n or later frame are not demodulated; only its training serves")
    try:
        return Score(chain.run(observation))
    except Declined as reason:
        return Score(reason=str(reason))


def update_rows(estimate: Estimate) -> Ints | None:
    """(n_updates,) the first row that each update of a moving estimate serves."""
    if estimate.gain is not None:
        return np.arange(len(estimate.gain))
    return np.r_[0, estimate.track.rows[1:]].astype(int) if estimate.track else None
