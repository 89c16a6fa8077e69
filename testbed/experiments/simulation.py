"""Simulated trials. A trial's data, channel and noise depend on the seed and its number alone."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from testbed.channel.air import Air, AirStream
from testbed.channel.truth import TrueChannel
from testbed.common.arrays import Complex
from testbed.common.units import decibels
from testbed.estimators.chain import Chain, parse_estimator
from testbed.estimators.model import Declined, Estimate, Observation
from testbed.estimators.score import Reference, Score
from testbed.experiments.bounds import as_estimate, known_data, settled
from testbed.experiments.genie import Genie, Prior, prior_of
from testbed.experiments.outcome import LOST, Outcome, marks_of
from testbed.experiments.plan import CRAMER_RAO, FORMULAS, GENIE, KNOWN_DATA, PERFECT, Job, Setup
from testbed.experiments.theory import predicted_errors
from testbed.iq.stream import Block
from testbed.phy.catalogue import load_waveform
from testbed.phy.layout import Layout, layout_for, length_for
from testbed.phy.modulation import mean_power, modulate
from testbed.phy.pattern import pattern_bits
from testbed.phy.pulse import shape
from testbed.receiver.receiver import Receiver
from testbed.receiver.results.sent import Sent
from testbed.receiver.settings import ReceiverSettings
from testbed.scoring.caveats import Disturbances
from testbed.scoring.clipping import clipped_share
from testbed.scoring.rows import row_powers
from testbed.scoring.scorer import BurstScorer
from testbed.scoring.symbols import score_symbols
from testbed.scoring.truth import explains, ideal_truth, received_truth
from testbed.transmitter.transmitter import GAP_SYMBOLS

LEAST_NOISE = 1e-13  # what estimators are told where there is none: the rounding of single precision


@dataclass(frozen=True, eq=False)
class Trial:
    observation: Observation
    sent: Sent
    truth: Reference
    channel: TrueChannel
    disturbances: Disturbances
    snr_db: float | None = None  # as the receiver measured it
    is_explained: bool = True  # the truth fits the samples; after absurdly wrong synchronisation it may not


def simulate(job: Job) -> Outcome:
    simulator, outcome = Simulator(job.setup), Outcome()
    for number in range(job.first, job.first + job.count):
        if (trial := simulator.trial(number)) is None:
            for label in job.setup.labels:
                outcome.add(label, LOST._replace(frame_error=None) if label in FORMULAS else LOST)
            continue
        layout = trial.observation.layout
        for label, score in simulator.scores(trial):
            trace = None
            if job.setup.trace and score.row_errors is not None:
                ratios = score.row_errors / (row_powers(trial.truth.channel.values) + 1e-300)
                trace = np.broadcast_to(ratios, layout.n_rows)[~layout.is_training]
            outcome.add(label, marks_of(score, layout)._replace(snr_db=trial.snr_db), score, trace)
    return outcome


class Simulator:
    def __init__(self, setup: Setup) -> None:
        self._setup, self._layout = setup, setup.layout
        self._chains = {label: parse_estimator(text, allow_true=True) for label, text in setup.estimators.items()}
        self._power = mean_power(self._layout)
        self._prior: Prior | None = None  # the same for every trial
        self._receiver = None
        if setup.sync == "receiver":
            self._receiver = Receiver(ReceiverSettings(self._layout.waveform, setup.rate_mbps, setup.length))

    def trial(self, number: int) -> Trial | None:
        """None if the receiver missed the burst, or misread its header."""
        setup, layout = self._setup, self._layout
        assert setup.air
        sent, samples, stream = self._send(layout, number, setup.air)
        self._prior = self._prior or prior_of(layout, stream.multipath)
        if self._receiver:
            return self._receive(self._receiver, samples, sent, stream)
        others = None if setup.others_db is None else self._others(number) * 10 ** (setup.others_db / 20)
        return _cut(samples, sent, stream, others)

    def _send(self, layout: Layout, number: int, air: Air) -> tuple[Sent, Complex, AirStream]:
        """One user's burst, and the air that lies ahead of it."""
        waveform, seed = layout.waveform, (number, self._setup.seed, layout.waveform.user)
        if self._setup.random_training:
            points = np.random.default_rng(seed).choice(layout.mode.constellation.points, layout.known.shape)
            factors = np.where(layout.is_training[:, None], points, 1)
            layout = replace(layout, known=(layout.known * factors).astype(np.complex64))
        # A pattern of its own for each trial, since the bursts of one pattern have some bytes in common.
        pattern = waveform.user << 96 | self._setup.seed << 32 | number
        sent = Sent(layout, pattern_bits(layout, pattern, number), number=number)
        stream = AirStream(
            air, waveform.sample_rate_hz, seed=seed, signal_power=self._power, bandwidth_hz=waveform.bandwidth_hz
        )
        return sent, shape(waveform, modulate(layout, sent.grid)), stream

    def _others(self, number: int) -> Complex:
        """The other users' bursts as they arrive, in step with this one's and each through its own channel."""
        own, air = self._layout, self._setup.air
        assert air
        arrivals = []
        for user in sorted({*range(own.waveform.users)} - {own.waveform.user}):
            waveform = load_waveform(own.waveform, user=user)
            mode = waveform.modes[own.waveform.modes.index(own.mode)]
            layout = layout_for(waveform, mode, length_for(waveform, mode, len(np.unique(own.data.rows))))
            _, samples, stream = self._send(layout, number, Air(air.channel, doppler_hz=air.doppler_hz))
            arrivals.append(stream.carry(np.pad(samples, (0, own.n_samples)))[: own.n_samples + stream.latency])
        return np.asarray(np.sum(arrivals, axis=0))

    def scores(self, trial: Trial) -> Iterator[tuple[str, Score]]:
        """Each label with its score."""
        truth = trial.truth if self._setup.truth and trial.is_explained else None
        judge = BurstScorer(trial.observation, trial.sent, truth, disturbances=trial.disturbances)
        perfect = as_estimate(trial.truth, self._layout)
        for label, chain in self._chains.items():
            yield label, judge.run(partial(self._estimate, chain, trial.truth, perfect), taps=chain.taps)
        if self._setup.bounds:
            yield from (each for each in self._benchmarks(trial, judge, perfect) if each[0] not in self._chains)
        if self._setup.theory:
            for label, error in predicted_errors(self._layout, trial.observation.noise_var, self._setup.taps).items():
                if label not in self._chains:
                    yield label, Score(nmse_db=decibels(error / trial.truth.power))

    def _benchmarks(self, trial: Trial, judge: BurstScorer, perfect: Estimate) -> Iterator[tuple[str, Score]]:
        observation = trial.observation
        fit = partial(known_data, sent=trial.sent.grid, truth=trial.truth, taps=self._setup.taps)
        yield KNOWN_DATA, judge.score(fit(observation), fit, taps=self._setup.taps)
        assert self._prior
        try:
            if not trial.is_explained:
                raise Declined("synchronisation went so wrong that the true channel does not fit the samples")
            genie = Genie(observation, trial.sent.grid, trial.truth, trial.channel, self._prior)
        except Declined as reason:
            yield from ((label, Score(reason=str(reason))) for label in (GENIE, CRAMER_RAO))
        else:
            yield GENIE, judge.score(genie.estimate(observation), genie.estimate)
            yield CRAMER_RAO, Score(nmse_db=decibels(genie.least_error / trial.truth.power))
        yield PERFECT, score_symbols(observation, perfect, trial.sent)

    def _estimate(self, chain: Chain, truth: Reference, perfect: Estimate, observation: Observation) -> Estimate:
        estimate = chain.run(observation, perfect if chain.is_given else None)
        return settled(estimate, truth, self._layout, self._setup.ambiguity) if chain.is_blind else estimate

    def _receive(self, receiver: Receiver, samples: Complex, sent: Sent, stream: AirStream) -> Trial | None:
        layout, waveform = self._layout, self._layout.waveform
        idle = max(GAP_SYMBOLS * waveform.symbol_samples, waveform.preamble_samples) * waveform.oversampling
        stream.expect_burst(idle, len(samples))
        channel = stream.truth(idle, len(samples))
        heard = np.concatenate([stream.carry(np.pad(samples, idle)), stream.flush()])
        for burst in list(receiver.receive([Block(heard)])):
            is_ours = (burst.rate_mbps, burst.length) == (layout.mode.rate_mbps, layout.length)
            is_near = abs(burst.start - channel.start) < idle / 2
            if burst.observation is not None and is_ours and is_near:
                truth = received_truth(burst, sent, channel)
                is_explained, disturbances = explains(truth, burst.observation, sent), Disturbances.of(burst)
                return Trial(burst.observation, sent, truth, channel, disturbances, burst.snr_db, is_explained)
        return None


def _cut(samples: Complex, sent: Sent, stream: AirStream, others: Complex | None) -> Trial:
    """Ideal synchronisation. Paths between the samples ring, so the windows then open as early as suits the guard."""
    layout, guard, latency = sent.layout, sent.layout.waveform.guard, stream.latency
    powers = np.abs(stream.multipath.taps()) ** 2
    early = max(range(min(latency, guard // 4) + 1), key=lambda early: powers[latency - early :][: guard + 1].sum())
    stream.expect_burst(0, len(samples))
    channel = stream.truth(0, len(samples))
    heard = stream.carry(np.pad(samples, (0, latency)))
    if others is not None:
        heard[: len(others)] += others
    heard = heard[latency - early :][: layout.n_samples]
    observation = Observation.from_burst(layout, heard, max(stream.noise_power, LEAST_NOISE))
    disturbances = Disturbances(clipped_share=clipped_share(heard))
    return Trial(observation, sent, ideal_truth(layout, channel, early - latency), channel, disturbances)
