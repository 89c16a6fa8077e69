"""What a receiver tells a window. None is "does not apply" or "not measured". No frame's bytes are among it."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from testbed.common.arrays import Complex, Ints, Real
from testbed.link.remote.frames import FrameFilter, Frames
from testbed.link.remote.signal_picture import SignalPicture
from testbed.link.remote.wire import BadMessage
from testbed.scoring.breakdown import Points
from testbed.scoring.scoreboard import Standing

SourceKind = Literal["replay", "stream", "radio"]


def _check_shapes(shape: tuple[int, ...], **arrays: Any) -> None:
    for name, array in arrays.items():
        if array is not None and array.shape != shape:
            raise BadMessage(f"'{name}' has the shape {array.shape}, not {shape}")


@dataclass(frozen=True)
class OptionEntry:
    name: str
    default: str  # as it would be typed
    summary: str = ""
    choices: tuple[str, ...] = ()


@dataclass(frozen=True)
class MethodEntry:
    """A start or a refiner in the receiver's registry."""

    name: str
    summary: str
    is_refiner: bool
    blind: bool
    needs: str = ""
    options: tuple[OptionEntry, ...] = ()
    family: str = ""  # the heading that it is listed under


@dataclass(frozen=True, eq=False)
class Session:
    """What stays the same while a receiver runs. Its texts may come from a file's metadata."""

    source: str
    kind: SourceKind
    simulated: bool
    description: str
    waveform: str
    bandwidth_hz: float
    sample_rate_hz: float
    fft_size: int
    guard: int
    carriers: Ints  # (n_used,) rising
    methods: tuple[MethodEntry, ...] = ()
    equaliser: str = ""  # of a waveform with zero padding
    mismatch: str = ""  # how the waveform differs from the one that the source announces

    def __post_init__(self) -> None:
        carriers = self.carriers
        _check_shapes((max(carriers.size, 1),), carriers=carriers)
        inside = -self.fft_size <= carriers.min() <= carriers.max() <= self.fft_size <= 1 << 16
        if not (inside and self.fft_size > 0 <= self.guard and self.sample_rate_hz >= self.bandwidth_hz >= 1e-3):
            raise BadMessage("the waveform's numbers are out of range")
        if (carriers[1:] <= carriers[:-1]).any():
            raise BadMessage("'carriers' must rise")


@dataclass(frozen=True, eq=False)
class Trace:
    """How an estimate moves within a burst, thinned out if it is long."""

    times_s: Real  # (n_times,) from the burst's start
    values: Complex  # (n_times, n_columns)
    carriers: Ints | None = None  # (n_columns,); None for one gain that all carriers share
    reference: Complex | None = None  # (n_times, n_columns)
    nmse_times_s: Real | None = None  # (n_scores,)
    nmse_db: Real | None = None  # (n_scores,)

    def __post_init__(self) -> None:
        n_times, n_columns = max(self.times_s.size, 1), 1 if self.carriers is None else max(self.carriers.size, 1)
        _check_shapes((n_times,), times_s=self.times_s)
        _check_shapes((n_columns,), carriers=self.carriers)
        _check_shapes((n_times, n_columns), values=self.values, reference=self.reference)
        n_scores = -1 if self.nmse_times_s is None else self.nmse_times_s.size
        _check_shapes((n_scores,), nmse_times_s=self.nmse_times_s, nmse_db=self.nmse_db)


@dataclass(frozen=True, eq=False)
class Errors:
    """Where an estimator errs. The rows of each array are the fields of Points."""

    by_carrier: Real  # (6, n_carriers)
    by_symbol: Real  # (6, n_symbols)

    def __post_init__(self) -> None:
        for points in (self.by_carrier, self.by_symbol):
            _check_shapes((len(Points._fields), max(points.shape[-1], 1)), errors=points)


@dataclass(frozen=True, eq=False)
class Result:
    """One estimator on one burst."""

    response: Complex | None = None  # (n_used,)
    reason: str | None = None  # why there is none
    nmse_db: float | None = None
    floor_db: float | None = None  # of the reference that it was scored against
    at_floor: bool = False
    is_bound: bool = False  # the NMSE is only an upper bound
    evm_db: float | None = None
    weighted_evm_db: float | None = None
    bit_errors: int | None = None  # in the PSDU, after decoding
    seconds: float | None = None
    symbols: Complex | None = None  # (n,) an even sample of the equalised data
    trace: Trace | None = None
    errors: Errors | None = None


@dataclass(frozen=True, eq=False)
class BurstView:
    position: float  # in a replay its place on the timeline, else seconds since the receiver began
    start: int
    kind: Literal["data", "ht", "vht", "he", "eht"]
    rate_mbps: float
    length: int
    snr_db: float | None = None
    cfo_hz: float | None = None
    clock_ppm: float | None = None
    level_dbfs: float | None = None
    fcs_ok: bool | None = None
    reason: str | None = None  # why it could not be decoded at all
    number: int | None = None  # in the test pattern, if it is one of its bursts
    modulation: str = ""
    ideal_points: Complex | None = None  # (n,)
    reference: Complex | None = None  # (n_used,)
    is_true: bool = False  # that reference is the true channel of a simulated link
    floor_db: float | None = None
    results: dict[str, Result] = field(default_factory=dict)
    note: str = ""  # an 802.11 frame's type, sender and format
    findings: str = ""  # interference and the like, in words
    is_named_only: bool = False  # its format is not decoded
    carriers: Ints | None = None  # (n_used,) some of the session's; None for all of them
    guard: int | None = None
    frame: int | None = None  # its number in the list of frames

    def __post_init__(self) -> None:
        for points in (self.ideal_points, *(result.symbols for result in self.results.values())):
            _check_shapes((0 if points is None else points.size,), symbols=points)

    def check_carriers(self, carriers: Ints) -> None:
        """Against those of the session."""
        own = carriers if self.carriers is None else self.carriers
        if not np.array_equal(own, np.intersect1d(own, carriers)) or (len(carriers) and not own.size):
            raise BadMessage("a burst's 'carriers' must be some of the session's, and rise")
        n_used = len(own)
        _check_shapes((n_used,), reference=self.reference)
        for result in self.results.values():
            _check_shapes((n_used,), response=result.response)


@dataclass(frozen=True)
class Playback:
    playing: bool
    loop: bool
    speed: float  # bursts a second


@dataclass(frozen=True, eq=False)
class Timeline:
    """The bursts of a file, as far as it has been searched."""

    starts: Ints  # (n_bursts,) samples of the file
    outcomes: Ints  # (n_bursts,) index in OUTCOMES
    n_samples: int
    sample_rate_hz: float
    searched: float  # share of the file

    def __post_init__(self) -> None:
        _check_shapes((self.starts.size,), starts=self.starts, outcomes=self.outcomes)
        if self.n_samples < 1 or self.sample_rate_hz < 1e-3:
            raise BadMessage("the file's length or rate is out of range")


OUTCOMES = ("decoded", "failed", "skipped")


@dataclass(frozen=True, eq=False)
class Status:
    estimators: tuple[str, ...] = ()
    counts: dict[str, int] = field(default_factory=dict)  # the fields of receiver.burst.Counts
    diagnosis: str | None = None  # which stage fails, and what to try
    fault: str | None = None  # what went wrong beside the link, such as a full disk
    notes: tuple[str, ...] = ()
    captured_share: float | None = None
    clipped_share: float | None = None
    reconnections: int = 0
    frequency_hz: float | None = None
    gain_db: float | None = None
    spectra_db: Real | None = None  # (2, n_bins) of the strongest and the quietest samples; dBFS per Hz, lowest first
    recording: str | None = None  # the file that is being written
    recorded_bytes: int = 0
    playback: Playback | None = None
    ended: bool = False
    gain_mode: str = ""  # of a radio that sets its gain by itself
    description: str = ""  # the session's, as it is now
    n_changes: int = 0  # of a live source's settings; the bursts and scores from before a change are withdrawn
    marks: dict[str, str] = field(default_factory=dict)  # by estimator: trained, semi-blind or blind
    filter: FrameFilter = field(default_factory=FrameFilter)

    def __post_init__(self) -> None:
        _check_shapes((2, 0 if self.spectra_db is None else max(self.spectra_db.size // 2, 1)), spectra=self.spectra_db)


@dataclass(frozen=True)
class Coverage:
    """Which frames the scores are of."""

    filter: FrameFilter
    first: int  # the number of the frame at which they began; 0 in a recording
    n_heard: int  # from there on, so far
    n_passed: int  # of those, through the filter
    n_skipped: int  # of those, left out at random to keep up with a live source
    progress: float  # the share of a recording's scoring that is done


@dataclass(frozen=True, eq=False)
class Standings:
    """The scoreboard of the running estimators: of a live run so far, or of a whole recording."""

    tables: dict[str, dict[str, Standing]] = field(default_factory=dict)  # by modulation, then estimator; best first
    is_complete: bool = True  # false while a recording is still being scored
    coverage: Coverage | None = None
    errors: dict[str, Errors] = field(default_factory=dict)  # by estimator, over all modulations


@dataclass(frozen=True)
class Reply:
    number: int
    error: str | None = None


@dataclass(frozen=True, eq=False)
class Report:
    """One message from the receiver: a reply, or those of the other parts that have changed."""

    run: str  # differs after a restart
    revisions: dict[str, int] = field(default_factory=dict)
    session: Session | None = None
    status: Status | None = None
    timeline: Timeline | None = None
    burst: BurstView | None = None
    standings: Standings | None = None
    reply: Reply | None = None
    frames: Frames | None = None
    overview: SignalPicture | None = None
    detail: SignalPicture | None = None
