"""What the receiver reports."""

from dataclasses import dataclass, field
from typing import NamedTuple

from testbed.channel.truth import TrueChannel
from testbed.common.arrays import Complex, Real
from testbed.common.one_line import in_db, one_line
from testbed.common.units import decibels
from testbed.estimators.model import Estimate, Observation
from testbed.phy.formats import Format, Kind
from testbed.phy.mac import Subframe
from testbed.receiver.findings import NOTHING, Findings
from testbed.receiver.sent import Sent


class Course(NamedTuple):
    """A channel through a burst."""

    values: Complex  # (n_rows, n_used), or one row if it stands still; for a gain (n_rows, fft_size)
    is_gain: bool  # fast flat fading, by sample and not by carrier
    ramp: Real | None = None  # (n_used,) radians per sample that synchronisation left, and that were taken out
    jitter: Real | None = None  # (n_rows,) radians of common phase, likewise


class Reference(NamedTuple):
    """The channel that estimates are scored against: the truth of a simulation, or a fit to the burst's known data."""

    course: Course
    response: Complex  # (n_used,) its mean over the burst
    power: float  # its mean square
    error_var: float | None  # its own mean squared error, as predicted from the noise; None if it has none
    origin: str  # how the sent data came to be known, as in Sent
    is_true: bool = False

    @property
    def floor_db(self) -> float | None:
        """Its own NMSE."""
        return None if self.error_var is None else decibels(self.error_var / self.power)

    def __repr__(self) -> str:
        origin = "the true channel" if self.is_true else "a fit to the known data"
        return one_line(self, origin, in_db("floor", self.floor_db))


@dataclass(eq=False, slots=True)  # the scorer fills it in as far as it gets
class Score:
    """How one estimator did on one burst. None is "not measured"."""

    estimate: Estimate | None = None
    reason: str | None = None  # why there is no estimate
    warning: str | None = None  # why the estimate may be poor
    seconds: float | None = None
    nmse_db: float | None = None  # the distance to the reference, plus the reference's floor
    floor_db: float | None = None
    at_floor: bool = False  # the distance is not above that floor
    # a power ratio, to be averaged over bursts; without the truth it may be negative
    unbiased_nmse: float | None = None
    deviation: float = 0.0  # the standard deviation that noise gives `unbiased_nmse`
    is_bound: bool = False  # both NMSEs are only upper bounds
    row_errors: Real | None = None  # (n_rows,) mean squared errors; one if neither channel nor estimate moves
    trace_nmse_db: Real | None = None  # (n_updates,) for a track, over the rows that each serves; (n_rows,) for a gain
    evm_db: float | None = None
    weighted_evm_db: float | None = None  # each cell counts by the estimated channel's power
    ber: float | None = None  # in the PSDU, after decoding
    raw_ber: float | None = None  # of hard decisions, before decoding
    frame_error: bool | None = None  # by the bits, or failing those by the check sums; true if it declined
    symbols: Complex | None = None  # (n_cells,) the equalised data

    def __repr__(self) -> str:
        ber = self.ber is not None and f"BER {self.ber:.2g}"
        figures = in_db("NMSE", self.nmse_db, self.is_bound) or "no NMSE", in_db("EVM", self.evm_db), ber
        return one_line(self, *figures, self.reason, self.warning and f"warning: {self.warning}")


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
    # as first seen, if rough air was then taken out: a misfit looks like that too
    before_mitigation: Observation | None = None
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
