"""The list of frames that a receiver keeps and a window mirrors, and the filter that both apply to it."""

from dataclasses import dataclass, field
from functools import lru_cache
from typing import Literal, get_args

import numpy as np

from testbed.common.arrays import Ints, Mask, Real, Records
from testbed.common.errors import UsageError
from testbed.common.units import format_hz
from testbed.link.remote.wire import BadMessage
from testbed.phy.description import NAMING_BANDWIDTH_MHZ
from testbed.phy.formats import STANDARDS
from testbed.phy.mac import parse_station
from testbed.receiver.results.burst import Burst

MAX_FRAMES = 1_000_000  # of a recording
LIVE_FRAMES = 10_000  # the newest
FRAMES_AT_ONCE = 20_000  # in one report
MAX_KIND_CHARACTERS = 60
UNKNOWN = "unknown"  # a kind or a sender that the frame does not tell

Fcs = Literal["good", "bad", "none", "skipped"]  # the last for a format that is named, and not decoded
FCS: tuple[Fcs, ...] = get_args(Fcs)

# Figures are rounded as the table shows them, so that a filter takes just the rows that it seems to.
ROW = np.dtype(
    [
        ("start", np.int64),  # in the source's samples
        ("n_samples", np.int64),
        ("time_us", np.int64),  # from the source's first sample
        ("kind", np.int16),  # index in the list's `kinds`
        ("rate_bps", np.float32),  # on the air; NaN for a skipped frame, whose legacy header only reserves the time
        ("length", np.int32),  # bytes; -1 likewise
        ("sender", np.int64),  # its 48 bits, or -1
        ("snr_db", np.float32),
        ("fcs", np.int8),  # index in FCS
    ]
)


def address_of(sender: int) -> str:
    return UNKNOWN if sender < 0 else sender.to_bytes(6).hex(":")


def rate_in_words(rate_bps: float) -> str:
    return format_hz(float(f"{rate_bps:.4g}"), "b/s")


def _sender_bits(address: str | None) -> int:
    return -1 if address in (None, UNKNOWN) else int(str(address).replace(":", ""), 16)


@dataclass(frozen=True)
class Range:
    """With both its ends. None leaves one open."""

    low: float | None = None
    high: float | None = None

    def __post_init__(self) -> None:
        if self.low is not None and self.high is not None and self.low > self.high:
            raise UsageError("a range runs from its lower end to its higher one, as in 10 to 20")

    def holds(self, values: Real) -> Mask:
        low, high = -np.inf if self.low is None else self.low, np.inf if self.high is None else self.high
        return (values >= low) & (values <= high)

    def __str__(self) -> str:
        low, high = (
            None if end is None else np.format_float_positional(end + 0.0, trim="-") for end in (self.low, self.high)
        )
        if low and high:
            return low if low == high else f"{low} to {high}"
        return f"≥ {low}" if low else f"≤ {high}" if high else "any"


@dataclass(frozen=True)
class FrameFilter:
    """A frame passes if it meets every condition that is not None."""

    time_s: Range | None = None
    kind: str | None = None
    rate_bps: float | None = None
    length: Range | None = None
    sender: str | None = None
    snr_db: Range | None = None
    fcs: Fcs | None = None

    def __post_init__(self) -> None:
        if self.kind is not None and not (0 < len(self.kind) <= MAX_KIND_CHARACTERS and self.kind.isprintable()):
            raise UsageError(f"a kind of frame is one line of 1 to {MAX_KIND_CHARACTERS} characters, such as beacon")
        if self.sender is not None and self.sender != UNKNOWN:
            object.__setattr__(self, "sender", parse_station(self.sender))

    def __bool__(self) -> bool:
        return any(condition is not None for condition in vars(self).values())

    def __str__(self) -> str:
        parts = (
            self.time_s and f"time {self.time_s} s",
            self.kind and f"kind {self.kind}",
            self.rate_bps is not None and f"rate {rate_in_words(self.rate_bps)}",
            self.length and f"length {self.length} bytes",
            self.sender and f"sender {self.sender}",
            self.snr_db and f"SNR {self.snr_db} dB",
            self.fcs and f"FCS {self.fcs}",
        )
        return ", ".join(part for part in parts if isinstance(part, str))

    def passes(self, rows: Records, kinds: list[str]) -> Mask:
        passes = np.ones(len(rows), bool)
        if self.time_s:
            passes &= self.time_s.holds(rows["time_us"] / 1e6)
        if self.kind:
            passes &= rows["kind"] == (kinds.index(self.kind) if self.kind in kinds else -1)
        if self.rate_bps is not None:
            passes &= rows["rate_bps"] == np.float32(self.rate_bps)
        if self.length:
            passes &= self.length.holds(rows["length"]) & (rows["length"] >= 0)
        if self.sender:
            passes &= rows["sender"] == _sender_bits(self.sender)
        if self.snr_db:
            passes &= self.snr_db.holds(rows["snr_db"].astype(float).round(1))
        if self.fcs:
            passes &= rows["fcs"] == FCS.index(self.fcs)
        return passes


@dataclass(frozen=True, eq=False)
class Frames:
    """The next frames that a window lacks. They are numbered from 0, as the receiver heard them."""

    first: int
    oldest: int  # the receiver has dropped those before it
    n_heard: int
    kinds: tuple[str, ...]
    whole: dict[str, Ints] = field(default_factory=dict)  # the columns of ROW, each (n_frames,)
    real: dict[str, Real] = field(default_factory=dict)

    def __post_init__(self) -> None:
        columns = self.whole | self.real
        if not columns.keys() >= set(ROW.names or ()) or {each.shape for each in columns.values()} != {(len(self),)}:
            raise BadMessage("the columns of 'frames' do not fit together")
        if not 0 <= self.oldest <= self.first <= self.n_heard - len(self):
            raise BadMessage("the numbers of 'frames' are out of order")
        for name, low, stop in (("kind", 0, len(self.kinds)), ("fcs", 0, len(FCS)), ("sender", -1, 1 << 48)):
            if not np.all((columns[name] >= low) & (columns[name] < stop)):
                raise BadMessage(f"a frame's '{name}' is out of range")

    def __len__(self) -> int:
        return self.whole["start"].size if "start" in self.whole else 0


class FrameList:
    """Holds the newest `most` frames. Rows never change once they are written, so a shallow copy is a snapshot."""

    def __init__(self, most: int = MAX_FRAMES) -> None:
        self.kinds = [UNKNOWN]
        self.oldest = self.n_heard = 0  # the number of the first row, and that of the next frame
        self.filter = FrameFilter()
        self._most = most
        self._store, self._end = np.empty(0, ROW), 0
        self._chosen: Ints = np.empty(0, int)
        self._n_checked = 0

    @property
    def rows(self) -> Records:
        return self._store[self._end - (self.n_heard - self.oldest) : self._end]

    @property
    def chosen(self) -> Ints:
        """The numbers of the frames that pass the filter, rising."""
        if self._n_checked < self.n_heard:
            first = max(self._n_checked, self.oldest)
            passes = self.filter.passes(self.rows[first - self.oldest :], self.kinds)
            self._chosen, self._n_checked = np.append(self._chosen, first + np.flatnonzero(passes)), self.n_heard
        self._chosen = self._chosen[self._chosen.searchsorted(self.oldest) :]
        return self._chosen

    def choose(self, wanted: FrameFilter) -> None:
        if wanted != self.filter:
            self.filter, self._chosen, self._n_checked = wanted, np.empty(0, int), 0

    def is_chosen(self, number: int) -> bool:
        """Of a frame that is not listed, only if there is no filter."""
        place = number - self.oldest
        return not self.filter or (place >= 0 and any(self.filter.passes(self.rows[place : place + 1], self.kinds)))

    def add(self, burst: Burst, sample_rate_hz: float, bandwidth_hz: float) -> None:
        """The sample rate is the source's own."""
        kind = " ".join(filter(None, (STANDARDS.get(burst.kind), burst.frame_type))) or UNKNOWN
        if kind not in self.kinds:
            self.kinds.append(kind)
        is_skipped = burst.is_named_only
        self._grow(1)[0] = (
            burst.start,
            burst.n_samples,
            round(1e6 * burst.start / sample_rate_hz),
            self.kinds.index(kind),
            np.nan if is_skipped else air_rate_bps(burst.rate_mbps, bandwidth_hz),
            -1 if is_skipped else burst.length,
            _sender_bits(burst.sender),
            round(burst.snr_db, 1),
            FCS.index("skipped" if is_skipped else "none" if burst.fcs_ok is None else FCS[not burst.fcs_ok]),
        )

    def clear(self) -> None:
        self.oldest = self.n_heard

    def since(self, number: int) -> Frames:
        first = min(max(number, self.oldest), self.n_heard)
        rows = self.rows[first - self.oldest :][:FRAMES_AT_ONCE]
        whole, real = ({name: rows[name] for name in ROW.names or () if ROW[name].kind == kind} for kind in "if")
        return Frames(first, self.oldest, self.n_heard, tuple(self.kinds), whole, real)

    def take(self, frames: Frames) -> None:
        """Mirror another list. A window that has asked twice gets some frames twice."""
        if frames.first > self.n_heard:
            self.oldest = self.n_heard = frames.first
        if (n_known := self.n_heard - frames.first) < len(frames):
            rows, columns = self._grow(len(frames) - n_known), frames.whole | frames.real
            for name in ROW.names or ():
                rows[name] = columns[name][n_known:]
        self.oldest = max(self.oldest, frames.oldest)
        self.kinds += frames.kinds[len(self.kinds) :]

    def _grow(self, count: int) -> Records:
        """The new rows, to be filled in."""
        if self._end + count > len(self._store):
            rows = self.rows
            self._store, self._end = np.empty(2 * (len(rows) + count), ROW), len(rows)
            self._store[: len(rows)] = rows
        self._end, self.n_heard = self._end + count, self.n_heard + count
        self.oldest = max(self.oldest, self.n_heard - self._most)
        return self._store[self._end - count : self._end]


@lru_cache(256)
def air_rate_bps(rate_mbps: float, bandwidth_hz: float) -> float:
    """A mode is named after its rate at a bandwidth of 20 MHz."""
    return float(f"{rate_mbps * bandwidth_hz / NAMING_BANDWIDTH_MHZ:.4g}")
