"""The one scorer, which sweeps, replays, live runs and the window share. docs/scores.md explains its numbers."""

import time
from collections.abc import Callable, Iterable
from dataclasses import fields
from operator import attrgetter

import numpy as np

from testbed.common.arrays import Ints, Real
from testbed.common.units import decibels
from testbed.estimators.chain import Chain, parse_estimator
from testbed.estimators.model import Declined, Estimate, Observation
from testbed.estimators.needs import TRAINING
from testbed.estimators.score import Reference, Score
from testbed.receiver.results.burst import Burst
from testbed.receiver.results.sent import Sent
from testbed.scoring.caveats import UNDISTURBED, Disturbances, taps_warning
from testbed.scoring.nmse import align, row_errors
from testbed.scoring.reference import fitted_reference
from testbed.scoring.rows import burst_mean, decibels_each, row_powers
from testbed.scoring.symbols import score_symbols
from testbed.scoring.truth import explains, received_truth
from testbed.scoring.unbiased import Estimator, UnbiasedScorer

_fields_of = attrgetter(*(field.name for field in fields(Burst)))


class Scorer:
    """Runs estimators, spelt as for `-e`, on the bursts that a receiver delivers."""

    def __init__(self, estimators: Iterable[str] = ()) -> None:
        self.chains = {text: parse_estimator(text) for text in estimators}
        self.is_thread_safe = all(chain.is_built_in for chain in self.chains.values())  # a plug-in need not be
        # A thread's own time leaves out its waits for the others. A plug-in may hand its work to other processors.
        self._clock = time.thread_time if self.is_thread_safe else time.perf_counter
        self._has_blind = any(chain.is_blind for chain in self.chains.values())

    def scored(self, burst: Burst) -> Burst:
        """A copy of the burst with its reference and its scores."""
        if burst.observation is None or not self.chains:
            return burst
        scored = Burst(*_fields_of(burst))  # several times as fast as dataclasses.replace
        if burst.is_named_only:
            scored.scores = {text: _from_training(burst.observation, chain) for text, chain in self.chains.items()}
            return scored
        if self._has_blind and burst.observation.for_blind:
            burst.observation.without_training()  # the receiver cleans it for them once, which is no estimator's time
        scorer = BurstScorer.of(burst)
        scored.reference = scorer.reference
        scored.scores = {text: scorer.run(chain.run, self._clock, chain.taps) for text, chain in self.chains.items()}
        return scored


class BurstScorer:
    """Scores the estimates of one burst. An estimator gets the observation alone, and nothing else that is here."""

    def __init__(
        self,
        observation: Observation,
        sent: Sent | None,
        truth: Reference | None = None,
        start: int = 0,
        disturbances: Disturbances = UNDISTURBED,
    ) -> None:
        """Without the `truth` it fits the channel to what was `sent`. The burst's `start` seeds the unbiased score."""
        self._observation, self._sent = observation, sent
        self._disturbances = UNDISTURBED if truth else disturbances  # they mislead only the fit
        self.reference, self._unbiased = truth, None
        if sent and not truth:
            self._unbiased = UnbiasedScorer(observation, sent, start)
            self.reference = fitted_reference(self._unbiased.fit, observation.layout, sent.origin)

    @classmethod
    def of(cls, burst: Burst) -> "BurstScorer":
        """For a burst from the receiver: against its true channel, if one came with it that fits its samples."""
        observation, sent, truth = burst.observation, burst.sent, None
        assert observation
        if sent and burst.true_channel:
            truth = received_truth(burst, sent, burst.true_channel)
            truth = truth if explains(truth, observation, sent) else None
        return cls(observation, sent, truth, max(burst.start, 0), Disturbances.of(burst))

    def run(self, estimator: Estimator, clock: Callable[[], float] = time.perf_counter, taps: int = 0) -> Score:
        """Time the estimator and score its estimate. `taps` are those that it was told to fit, if any."""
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
        score = score_symbols(self._observation, estimate, self._sent)
        score.seconds, score.warning = seconds, estimate.warning
        if reference is None:
            return score

        # The NMSE of this burst. The reference's own error is added, since a good estimate shares it and so hides it.
        errors = row_errors(align(estimate, reference.channel, layout), reference.channel)
        distance, floor = burst_mean(errors, layout), reference.error_var or 0.0
        score.unbiased_nmse = nmse = (distance + floor) / reference.power
        score.nmse_db, score.floor_db = decibels(nmse), reference.floor_db
        score.at_floor = reference.error_var is not None and distance <= floor
        score.row_errors = errors + floor
        score.trace_nmse_db = _trace_nmse_db(estimate, score.row_errors, reference, layout.n_rows)
        own_warning = taps_warning(layout.waveform, reference, taps, nmse) or estimate.warning
        score.warning = "; also, ".join(filter(None, [own_warning, self._disturbances.warning(nmse)])) or None

        # The NMSE for the mean of a run. Against the truth, the one above is unbiased already.
        if self._unbiased and estimator:
            error = self._unbiased.error(estimate, estimator)
            score.unbiased_nmse, score.deviation = error.mse / reference.power, error.std / reference.power
            if error.is_bound:
                score.nmse_db, score.is_bound = decibels(score.unbiased_nmse), True
        return score


def _trace_nmse_db(estimate: Estimate, errors: Real, reference: Reference, n_rows: int) -> Real | None:
    """(n_updates,) the NMSE of each update of a time-varying estimate, over the rows that it equalises."""
    if estimate.gain is not None:
        first_rows: Ints = np.arange(n_rows)
    elif estimate.track:
        first_rows = np.r_[0, estimate.track.rows[1:]].astype(int)
    else:
        return None
    errors, powers = np.broadcast_to(errors, n_rows), np.broadcast_to(row_powers(reference.channel.values), n_rows)
    return decibels_each(np.add.reduceat(errors, first_rows) / (np.add.reduceat(powers, first_rows) + 1e-300))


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
