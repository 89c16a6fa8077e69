"""The stages from a batch of bursts whose headers were read to their frames: demodulate, track, equalise and decode.

Two things follow for the few bursts that need them. One whose check sum fails gets a second try (`retry`). One whose
errors are not white noise has its impairments fitted and removed (`rough`).
"""

from collections.abc import Sequence
from dataclasses import dataclass

from testbed.common.arrays import Mask
from testbed.common.errors import UsageError
from testbed.estimators.chain import parse_estimator
from testbed.estimators.model import Declined, Estimate, Observation, equalise_with
from testbed.estimators.needs import TRAINING
from testbed.estimators.training import from_opening_training
from testbed.phy.equaliser import Equalised
from testbed.phy.frames import Frame, read_frame, read_frames
from testbed.phy.waveform import Waveform
from testbed.receiver.batch import Batch
from testbed.receiver.demodulation import demodulate, observations, sample_at_peak
from testbed.receiver.equalisation import equalise
from testbed.receiver.impairments.inspection import impaired_bursts
from testbed.receiver.impairments.mitigation import mitigate
from testbed.receiver.results.findings import NOTHING, Findings
from testbed.receiver.retry import try_again
from testbed.receiver.tracking.decisions import track_decisions, tracks_by_decisions
from testbed.receiver.tracking.known_cells import track_pilots


@dataclass(eq=False, slots=True)
class Decoded:
    """What the stages make of one burst."""

    observation: Observation  # never from a second try, which uses decoded data that estimators must not gain from
    cfo_rad_per_sample: float
    sfo: float | None
    power: float  # of the burst as received, noise included
    frame: Frame | Declined
    data: Equalised | None  # only if no check sum vouches for the frame
    snr: float | None = None  # only if it is rough; else the observation's noise tells it
    findings: Findings = NOTHING
    before_mitigation: Observation | None = None  # the first try's, if it is rough


class Decoder:
    """It holds two estimators, which are the same unless `decode_with` names one. Then there is no second try.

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
        """The channels for reading headers and for hard decisions: from any opening training, or else by `own`."""
        if self._waveform.training.symbols:
            return [*map(Estimate, from_opening_training(seen))]
        return self.own.run_batch(seen)

    def decode(self, batch: Batch, for_estimators: bool = True) -> list[Decoded]:
        sample_at_peak(batch)
        demodulate(batch, batch.all)
        self._track(batch)
        seen = observations(batch)
        estimates = self.chain.run_batch(seen)
        data, edges = equalise(batch, seen, estimates)
        frames = read_frames(batch.layouts, data)
        rough = self._rough(batch, seen, data, edges, frames, for_estimators)
        if self._tries_again and self._waveform.code.memory:
            can_retry = [isinstance(estimate, Estimate) and estimate.gain is None for estimate in estimates]
            failed = {n: frame for n, frame in enumerate(frames) if frame.fcs_ok is False and can_retry[n]}
            for number, frame in try_again(batch, failed).items():
                frames[number] = frame

        results, sync, powers = [], batch.sync, batch.powers()
        cfos, sfos, has_sfo = (sync[name].tolist() for name in ("cfo_rad_per_sample", "sfo", "is_sfo_measured"))
        for number, (frame, estimate) in enumerate(zip(frames, estimates, strict=True)):
            own, sfo = slice(edges[number], edges[number + 1]), sfos[number] if has_sfo[number] else None
            cells = None if frame.fcs_ok else Equalised(data.values[own], data.weights[own])
            outcome = estimate if isinstance(estimate, Declined) else frame
            results.append(Decoded(seen[number], cfos[number], sfo, powers[number], outcome, cells))
        for number in rough:
            self._mitigate(batch.part([number]), frames[number], results[number])
        return results

    def _track(self, batch: Batch, is_ignored: Mask | None = None) -> None:
        if tracks_by_decisions(self._waveform):
            track_decisions(batch, self.sync_estimates)
        else:
            track_pilots(batch, is_ignored)

    def _rough(
        self,
        batch: Batch,
        seen: list[Observation],
        data: Equalised,
        edges: list[int],
        frames: list[Frame],
        for_estimators: bool,
    ) -> list[int]:
        """The numbers of the bursts that need more than the first try allows for."""
        if self._waveform.spreading != "none" or self._waveform.flat:  # their cells cannot be decided one by one
            return []
        if self.chain is not self.own:  # every decoder must see the same burst
            data = equalise(batch, seen, self.own.run_batch(seen))[0]
            frames = read_frames(batch.layouts, data)
        return impaired_bursts(batch, data, edges, [frame.fcs_ok is False for frame in frames], for_estimators)

    def _mitigate(self, batch: Batch, frame: Frame, decoded: Decoded) -> None:
        """Bring `decoded` up to date with what can be done for the one rough burst of `batch`."""
        mitigated = mitigate(batch, frame, lambda seen: self.sync_estimates([seen])[0], self._track, self._tries_again)
        if mitigated is None:
            return
        seen, sync = mitigated.observation, mitigated.batch.sync[0]
        decoded.before_mitigation = decoded.observation
        decoded.observation, decoded.snr, decoded.findings = seen, mitigated.snr, mitigated.findings
        decoded.cfo_rad_per_sample = float(sync["cfo_rad_per_sample"])
        decoded.sfo = float(sync["sfo"]) if sync["is_sfo_measured"] else None
        if mitigated.frame and self._tries_again:
            decoded.frame, decoded.data = mitigated.frame, None
        elif isinstance(estimate := self.chain.run_batch([seen])[0], Estimate):
            data = equalise_with(seen, estimate)
            decoded.frame = read_frame(seen.layout, data)
            decoded.data = None if decoded.frame.fcs_ok else data
