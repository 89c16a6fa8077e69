"""The stages from a batch of bursts whose headers were read to their frames: demodulate, track, equalise and decode.

Each burst is then inspected, and a few go on in one of two ways. If its errors are not white noise, its `impairments`
are fitted and removed. If they are, but its check sum fails, it gets a `retry`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

from testbed.common.arrays import Mask
from testbed.common.errors import UsageError
from testbed.estimators.chain import Chain, parse_estimator
from testbed.estimators.model import Declined, Estimate, Observation, equalise_with
from testbed.estimators.needs import TRAINING
from testbed.estimators.training import from_opening_training
from testbed.phy.equaliser import Equalised
from testbed.phy.frames import Frame, read_frames
from testbed.phy.waveform import Waveform
from testbed.receiver.batch import Batch
from testbed.receiver.demodulation import demodulate, observations, sample_at_peak
from testbed.receiver.equalisation import equalise
from testbed.receiver.impairments.inspection import impaired_bursts
from testbed.receiver.impairments.mitigation import Stages, mitigate
from testbed.receiver.results.findings import NOTHING, Findings
from testbed.receiver.retry import equalise_in_white_noise, try_again
from testbed.receiver.tracking.decisions import track_decisions, tracks_by_decisions
from testbed.receiver.tracking.known_cells import track_pilots

MOST_RETRIES = 2  # in white noise; `impairments` has its own limit


@dataclass(eq=False, slots=True)
class Decoded:
    """What the stages make of one burst."""

    observation: Observation  # never from a retry, which uses decoded data that estimators must not gain from
    cfo_rad_per_sample: float
    sfo: float
    sfo_std: float  # infinite unless it was measured
    power: float  # of the burst as received, noise included
    frame: Frame | Declined
    data: Equalised | None  # only if no check sum vouches for the frame
    snr: float | None = None  # only if it is impaired; else the observation's noise tells it
    findings: Findings = NOTHING
    before_mitigation: Observation | None = None  # only if it is impaired


class _Try(NamedTuple):
    estimates: Sequence[Estimate | Declined]
    data: Equalised
    frames: list[Frame]


class Decoder:
    """It holds two estimators, which are the same unless `decode_with` names one. Then there is no retry.

    `chain` equalises the data. `own` is the waveform's, and takes every decision that changes the observation, so that
    the estimators see the same burst whichever one decodes it.
    """

    def __init__(self, waveform: Waveform, decode_with: str | None) -> None:
        self._waveform = waveform
        self._tries_again = not decode_with
        chosen = parse_estimator(decode_with) if decode_with else None
        try:
            self.own = parse_estimator(waveform.decode_with)
            if not waveform.training.exists and TRAINING in self.own.steps[0].estimator.needs:
                raise UsageError(f"{self.own.text} needs training symbols; name one that does not, such as beam+em")
        except UsageError as error:
            if chosen is None:
                advice = "(--decode-with overrides it)"
                raise UsageError(f"waveform {waveform.name}, 'decode_with': {error} {advice}") from None
            self.own = chosen
        self.chain = chosen or self.own

    def sync_estimates(self, seen: Sequence[Observation]) -> Sequence[Estimate | Declined]:
        """The channels that decisions for synchronisation rest on: from any opening training, or else by `own`."""
        if self._waveform.training.symbols:
            return [*map(Estimate, from_opening_training(seen))]
        return self.own.run_batch(seen)

    def decode(self, batch: Batch, for_estimators: bool = True) -> list[Decoded]:
        """`for_estimators` has even those impairments removed that are too faint to hinder decoding."""
        sample_at_peak(batch)
        demodulate(batch, batch.all)
        self._track(batch)
        seen = observations(batch)
        first = _first_try(batch, seen, self.chain)
        impaired = self._inspect(batch, seen, first, for_estimators)
        frames = self._retry(batch, first, but=impaired)
        results = _results(batch, seen, first._replace(frames=frames))
        for number in impaired:
            results[number] = self._mitigate(batch.part([number]), frames[number], results[number])
        return results

    def _track(self, batch: Batch, is_used: Mask | None = None) -> None:
        if tracks_by_decisions(self._waveform):
            track_decisions(batch, self.sync_estimates, is_used)
        else:
            track_pilots(batch, is_used)

    def _inspect(self, batch: Batch, seen: list[Observation], first: _Try, for_estimators: bool) -> list[int]:
        """The numbers of the impaired bursts."""
        if self._waveform.spreading != "none" or self._waveform.flat:  # their cells cannot be decided one by one
            return []
        own = first if self.chain is self.own else _first_try(batch, seen, self.own)
        return impaired_bursts(batch, own.data, [frame.fcs_ok is False for frame in own.frames], for_estimators)

    def _retry(self, batch: Batch, first: _Try, but: list[int]) -> list[Frame]:
        """The frames, with those that a retry mends. Without a code, or in fast fading, it has nothing to go on."""
        if not (self._tries_again and self._waveform.code.memory):
            return first.frames
        failed = {
            number: frame
            for number, (frame, estimate) in enumerate(zip(first.frames, first.estimates, strict=True))
            if frame.fcs_ok is False and number not in but and isinstance(estimate, Estimate) and estimate.gain is None
        }
        good = try_again(batch.layouts, failed, partial(equalise_in_white_noise, batch), MOST_RETRIES)
        return [good.get(number, frame) for number, frame in enumerate(first.frames)]

    def _mitigate(self, batch: Batch, frame: Frame, first: Decoded) -> Decoded:
        """What can be made of the one impaired burst of `batch`."""
        stages = Stages(lambda seen: self.sync_estimates([seen])[0], self._track, self._equalise, self._tries_again)
        if (mitigated := mitigate(batch, frame, stages)) is None:
            return first
        decoded = replace(first, observation=mitigated.observation, before_mitigation=first.observation)
        decoded.cfo_rad_per_sample, decoded.sfo, decoded.sfo_std = _offsets(mitigated.batch)[0]
        decoded.snr, decoded.findings = mitigated.snr, mitigated.findings
        if mitigated.frame:
            decoded.frame, decoded.data = mitigated.frame, mitigated.data
        return decoded

    def _equalise(self, seen: Observation) -> Equalised | None:
        estimate = self.chain.run_batch([seen])[0]
        return equalise_with(seen, estimate) if isinstance(estimate, Estimate) else None


def _first_try(batch: Batch, seen: list[Observation], chain: Chain) -> _Try:
    """Estimate the channel, equalise and decode."""
    estimates = chain.run_batch(seen)
    data = equalise(batch, seen, estimates)
    return _Try(estimates, data, read_frames(batch.layouts, data))


def _offsets(batch: Batch) -> list[tuple[float, float, float]]:
    return [*batch.sync[["cfo_rad_per_sample", "sfo", "sfo_std"]].tolist()]


def _results(batch: Batch, seen: list[Observation], tried: _Try) -> list[Decoded]:
    results, offsets, powers = [], _offsets(batch), batch.sync["power"].tolist()
    for number, (frame, estimate) in enumerate(zip(tried.frames, tried.estimates, strict=True)):
        own = None if frame.fcs_ok else batch.cells(number)
        data = Equalised(tried.data.values[own], tried.data.weights[own]) if own else None
        outcome = estimate if isinstance(estimate, Declined) else frame
        results.append(Decoded(seen[number], *offsets[number], powers[number], outcome, data))
    return results
