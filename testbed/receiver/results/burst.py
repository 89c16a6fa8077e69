"""What the receiver reports."""

from dataclasses import dataclass, field

from testbed.channel.truth import TrueChannel
from testbed.common.arrays import Complex
from testbed.common.one_line import in_db, one_line
from testbed.estimators.model import Observation
from testbed.estimators.score import Reference, Score
from testbed.phy.formats import Format, Kind
from testbed.phy.mac import Subframe
from testbed.receiver.results.findings import NOTHING, Findings
from testbed.receiver.results.sent import Sent


@dataclass(eq=False, slots=True)  # the receiver fills it in as far as it gets
class Burst:
    """One burst whose header, where it has one, was read. None is "does not apply" or "not measured"."""

    start: int  # index of its first sample in the source
    n_samples: int  # its length there
    kind: Kind
    rate_mbps: float
    length: int  # bytes, with check sums
    snr_db: float
    cfo_hz: float
    level_dbfs: float  # mean power; full scale is a sample of size 1
    clock_ppm: float | None = None  # positive when the transmitter's clock is the faster
    clock_std_ppm: float | None = None  # its standard deviation from noise, on a channel that stands still
    fcs_ok: bool | None = None
    psdu: bytes | None = None
    evm_db: float | None = None
    weighted_evm_db: float | None = None  # each cell counts by the channel's power, so that a null does not swamp it
    number: int | None = None  # of the test pattern, if this is one of its bursts
    bit_errors: int | None = None  # among the PSDU's 8 * length bits, if the sent ones are known
    reason: str | None = None  # why it could not be decoded at all
    format: Format | None = None  # of an 802.11n frame or a later one
    frame_type: str | None = None  # these two are read from an 802.11 frame whose FCS holds
    sender: str | None = None
    mpdus: list[Subframe] | None = None  # of an aggregate, as far as their delimiters were found
    pdu_ok: list[bool] | None = None  # whether the CRC of each PDU in a train holds
    observation: Observation | None = None  # its waveform need not be the receiver's: wifi-n also hears wifi
    findings: Findings = NOTHING
    before_mitigation: Observation | None = None  # as first seen, if impairments were then taken out
    received: Complex | None = None  # its samples before any correction, in which the scorer looks for clipping
    sent: Sent | None = None
    true_channel: TrueChannel | None = None  # of a simulated link; added for the scorer once the burst is decoded
    simulated: bool = False  # its source says so
    reference: Reference | None = None  # only when estimators ran
    scores: dict[str, Score] = field(default_factory=dict)  # keyed as the estimators were typed

    @property
    def is_named_only(self) -> bool:
        """A format that the waveform does not decode. Its observation ends with the legacy training and header."""
        return self.format is not None and self.fcs_ok is None

    def __repr__(self) -> str:
        return one_line(
            self,
            f"at {self.start}",
            f"{self.rate_mbps:g} Mb/s",
            f"{self.length} bytes",
            {True: "FCS good", False: "FCS bad", None: self.is_named_only and self.kind}[self.fcs_ok],
            in_db("SNR", self.snr_db),
            *(in_db(name, score.nmse_db, score.is_bound) for name, score in self.scores.items()),
            self.simulated and "simulated",
        )


@dataclass
class Counts:
    """How far the bursts of a stream have come."""

    samples: int = 0  # fed to the receiver
    gaps: int = 0
    detected: int = 0  # preamble found
    cut: int = 0  # of those, ended by a gap or by the end of the stream
    header_ok: int = 0  # whole, with a valid header if the waveform has one
    others: int = 0  # the same, but left out as not known to be the chosen station's
    named_only: int = 0  # of `header_ok`, in a format of 802.11 that the waveform does not decode
    fcs_ok: int = 0
    fcs_failed: int = 0
    clean_failures: int = 0  # of those, frames that arrived without a wrong bit
    wrong_pilots: int = 0  # clear preambles whose pilots do not follow; most are not counted as detected
    missed: int = 0  # test bursts absent between two that were heard, with no gap between them
    bits: int = 0  # PSDU bits whose sent value is known
    bit_errors: int = 0
    unscored: int = 0  # bursts on which the estimators were skipped to keep up
