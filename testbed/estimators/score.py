"""How an estimate did, and against what. `scoring` fills these in; they lie here so that a `Burst` can hold them."""

from dataclasses import dataclass
from typing import NamedTuple

from testbed.common.arrays import Complex, Real
from testbed.common.one_line import in_db, one_line
from testbed.common.units import decibels
from testbed.estimators.model import Estimate


class SyncErrors(NamedTuple):
    """What synchronisation left in a burst. scoring/sync_errors.py gives the model."""

    cfo_rad_per_sample: float
    sfo: float
    common_phase_rad: Real  # (n_rows,); empty if the burst shows none


class ChannelGrid(NamedTuple):
    """A channel at every symbol of a burst."""

    values: Complex  # (n_rows, n_used), or one row if it is static; for a gain (n_rows, fft_size)
    is_gain: bool = False  # fast flat fading, by sample and not by subcarrier
    sync_errors: SyncErrors | None = None  # they are in the burst's grid, and not in `values`


class Reference(NamedTuple):
    """The channel that estimates are scored against: the truth of a simulation, or a fit to the burst's known data."""

    channel: ChannelGrid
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
    row_errors: Real | None = None  # (n_rows,) mean squared errors; one if channel and estimate are static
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
