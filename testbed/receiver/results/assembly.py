"""From what the stages found to the `Burst` that the receiver reports."""

import math
from typing import NamedTuple

from testbed.common.units import decibels
from testbed.estimators.model import Declined
from testbed.phy import mac
from testbed.phy.framing import PDU_BYTES, pdu_verdicts
from testbed.phy.pattern import number_of
from testbed.receiver.candidate import Candidate
from testbed.receiver.decoding import Decoded
from testbed.receiver.results.burst import Burst
from testbed.receiver.results.sent import Sent, measure_evms, recognise
from testbed.receiver.settings import ReceiverSettings

LOWEST_SNR = 1e-2  # the SNR is the power over the noise less 1, which may come out as 0 or below


class SourceIndices(NamedTuple):
    """Sample n of a capture is the source's `start + n * step`."""

    start: float = 0.0
    step: float = 1.0


def assemble(candidate: Candidate, source: SourceIndices, settings: ReceiverSettings, last_number: int | None) -> Burst:
    """`last_number` is that of the latest burst of the test pattern."""
    acquisition, layout, decoded = candidate.acquisition, candidate.layout, candidate.decoded
    measured = decoded or acquisition  # over the whole burst or, if it is only named, over its preamble
    noise_var = decoded.observation.noise_var / layout.waveform.noise_gain if decoded else acquisition.noise_var
    burst = Burst(
        start=round(source.start + max(acquisition.start, 0) * source.step),
        n_samples=round(layout.n_samples * source.step),
        kind=candidate.format.kind if candidate.format else "data",
        rate_mbps=layout.mode.rate_mbps,
        length=layout.length,
        snr_db=decibels(max(measured.power / max(noise_var, 1e-300) - 1, LOWEST_SNR)),
        cfo_hz=measured.cfo_rad_per_sample / (2 * math.pi) * layout.waveform.bandwidth_hz,
        level_dbfs=decibels(measured.power),
        observation=decoded.observation if decoded else candidate.training,
        format=candidate.format,
    )
    if decoded:
        if decoded.sfo_std < math.inf:
            burst.clock_ppm, burst.clock_std_ppm = 1e6 * decoded.sfo, 1e6 * decoded.sfo_std
        if decoded.snr is not None:
            burst.snr_db, burst.findings = decibels(decoded.snr), decoded.findings
        _add_content(burst, decoded, settings, last_number)
    return burst


def _add_content(burst: Burst, decoded: Decoded, settings: ReceiverSettings, last_number: int | None) -> None:
    """What the burst carried, and what was sent if that can be told."""
    frame, layout = decoded.frame, decoded.observation.layout
    burst.before_mitigation = decoded.before_mitigation
    if isinstance(frame, Declined):
        burst.fcs_ok, burst.reason = None if layout.waveform.framing == "raw" else False, str(frame)
        return
    burst.fcs_ok, burst.psdu = frame.fcs_ok, frame.psdu
    if layout.waveform.framing == "a-mpdu":
        _add_subframes(burst, frame.psdu, settings.station)
    elif layout.waveform.has_mpdus and (frame.fcs_ok or settings.station):
        _add_sender(burst, frame.psdu, bool(frame.fcs_ok), settings.station)
    elif layout.waveform.framing == "pdu-train":
        burst.pdu_ok = [True] * (len(frame.psdu) // PDU_BYTES) if frame.fcs_ok else pdu_verdicts(frame.psdu)
    if decoded.data is None:  # the check sums hold, so the frame is what was sent
        burst.number = number_of(layout.waveform, frame.psdu, settings.seed)
        burst.sent = Sent(layout, frame.bits, "fcs", burst.number, frame.points)
        burst.bit_errors, burst.evm_db, burst.weighted_evm_db = 0, decibels(frame.evm), decibels(frame.weighted_evm)
        return
    burst.sent = recognise(layout, decoded.data, frame.psdu, settings.seed, last_number, settings.sent)
    burst.evm_db, burst.weighted_evm_db = map(decibels, measure_evms(layout, decoded.data, burst.sent)[:2])
    if burst.sent:
        burst.number, burst.bit_errors = burst.sent.number, burst.sent.bit_errors(frame.bits)


def _add_subframes(burst: Burst, psdu: bytes, station: str | None) -> None:
    """The frames of an aggregate have one sender, so any good one tells it."""
    burst.mpdus = mac.subframes(psdu)[0]
    if best := max(burst.mpdus, key=lambda each: each.fcs_ok, default=None):
        _add_sender(burst, best.of(psdu), best.fcs_ok, station)


def _add_sender(burst: Burst, mpdu: bytes, fcs_ok: bool, station: str | None) -> None:
    """Nothing in a damaged frame can be trusted, except that errors do not spell the station's 48 bits."""
    frame_type, sender = mac.type_and_sender(mpdu)
    if fcs_ok:
        burst.frame_type, burst.sender = frame_type, sender
    elif sender == station:
        burst.sender = sender
