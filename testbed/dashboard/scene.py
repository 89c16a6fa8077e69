"""Everything that the panels draw from."""

import time
from collections import deque
from copy import copy

import numpy as np

from testbed.common.arrays import Complex, Ints
from testbed.common.plurals import counted
from testbed.common.units import decibels
from testbed.dashboard.curves import level_db
from testbed.dashboard.history import N_SLOTS, History
from testbed.dashboard.theme import DARK
from testbed.link.remote.frames import FrameList
from testbed.link.remote.messages import BurstView, Report, Result, Session, Standings, Status, Timeline
from testbed.link.remote.signal_picture import SignalPicture
from testbed.scoring.scoreboard import ALL, Standing

REFERENCE = "reference"
STALE_S = 3.0
KEPT_BURSTS = 200  # of a live link, to be shown again at a click
HIGHEST_DBFS = 3.1  # with both I and Q at full scale


class Scene:
    def __init__(self) -> None:
        self.theme = DARK
        self.revision = 0  # rises with every change
        self.slots: dict[str, int] = {}  # each estimator's place among the theme's colours
        self._heirs: dict[str, str] = {}
        self.clear()

    def clear(self) -> None:
        self.session: Session | None = None
        self.status = Status()
        self.timeline: Timeline | None = None
        self.burst: BurstView | None = None
        self.overview: SignalPicture | None = None
        self.detail: SignalPicture | None = None
        self.look_error: str | None = None  # why the receiver sends neither, as one of an older release does not
        self.scoreboard = self._newest_scoreboard = Standings()
        self.frames, self._newest_frames = FrameList(), FrameList()
        self._kept: dict[int, BurstView] = {}  # by the frame's number
        self.history = History(np.empty(0, int), live=True)
        self._held: deque[BurstView] = deque(maxlen=N_SLOTS)
        self._heard_s = 0.0
        self.frozen = False
        self.has_test_pattern = False  # only its bursts are numbered, so only they can be missed
        self.level_unit = "dBFS"  # or "dB", for samples whose full scale is evidently not 1
        self._is_outdated = False  # the burst on show came before a change of settings
        self.revision += 1

    @property
    def n_listed(self) -> int:
        """The bursts of a recording that have been found so far."""
        return len(self.timeline.starts) if self.timeline else 0

    @property
    def frame(self) -> int | None:
        """The number of the frame on show."""
        return self.burst.frame if self.burst else None

    @property
    def is_stale(self) -> bool:
        """Whether a live link has been lost or changed, so that the last burst no longer tells of it."""
        is_running = self.history.live and not self.frozen and not self.status.ended
        is_lost = bool(self.status.diagnosis) and time.monotonic() - self._heard_s > STALE_S
        return is_running and (is_lost or self._is_outdated)

    def update(self, report: Report) -> None:
        if report.session:
            self.clear()
            self.session = report.session
            self.history = History(report.session.carriers, live=report.session.kind != "replay")
        if report.status:
            self._assign_colours(report.status.estimators)
            self._is_outdated |= report.status.n_changes != self.status.n_changes
            if report.status.filter != self.status.filter:
                self._held.clear()
            self.status = report.status
            if self.session and (spectra_db := report.status.spectra_db) is not None:
                self._check_level(level_db(spectra_db[0], self.session.sample_rate_hz))
        if report.frames is not None:
            self._newest_frames.take(report.frames)
        self.timeline = report.timeline or self.timeline
        self.overview, self.detail = report.overview or self.overview, report.detail or self.detail
        if report.overview:
            self._check_level(decibels(float(np.fmax.reduce(report.overview.mean_power, initial=0))))
        self._newest_scoreboard = report.standings or self._newest_scoreboard
        if report.burst:
            self._held.append(report.burst)
            self._heard_s, self._is_outdated = time.monotonic(), False
            self._check_level(report.burst.level_dbfs)
            self.has_test_pattern |= report.burst.number is not None
        self.freeze(self.frozen)

    def freeze(self, frozen: bool) -> None:
        """While frozen, the last bursts are held back, and join the history afterwards."""
        self.frozen = frozen
        if not frozen:
            self._follow_filter()
            while self._held:
                self.burst = self._held.popleft()
                self.history.add(self.burst)
                self._keep(self.burst)
            self.scoreboard = self._newest_scoreboard
            self.history.keep(self.status.estimators)
            self.revision += 1

    def can_show(self, frame: int) -> bool:
        return not self.history.live or frame in self._kept

    def select(self, frame: int) -> None:
        """Freeze a live view on the frame with this number, if its burst has been kept. A replay seeks instead."""
        if frame in self._kept:
            self.burst, self.frozen = self._kept[frame], True
            self.revision += 1

    def bequeath(self, old: str, new: str) -> None:
        """If `new` takes the place of `old`, let it have the same colour."""
        self._heirs = {new: old}

    def results(self) -> dict[str, Result]:
        """Of the burst on show, for the estimators that are still chosen."""
        results = self.burst.results if self.burst else {}
        return {text: results[text] for text in self.status.estimators if text in results}

    def standings(self, modulation: str = ALL) -> dict[str, Standing]:
        """Over the whole run, best first, for the estimators that are still chosen."""
        table = self.scoreboard.tables.get(modulation, {})
        return {text: standing for text, standing in table.items() if text in self.status.estimators}

    def carriers(self, session: Session) -> Ints:
        """(n_used,) of the burst on show. An 802.11a frame has only some of those of wifi-n."""
        return session.carriers if self.burst is None or self.burst.carriers is None else self.burst.carriers

    def responses(self) -> dict[str, Complex]:
        """(n_used,) each: the reference if there is one, then the estimates."""
        responses = {REFERENCE: self.burst.reference if self.burst else None}
        responses |= {text: result.response for text, result in self.results().items()}
        return {name: response for name, response in responses.items() if response is not None}

    def why_empty(self) -> str:
        """What to say on a plot that has no estimate to show."""
        if self.burst is None and self.frames.filter and not len(self.frames.chosen):
            return "No frame passes the filter"
        if self.burst is None:
            searched = self.timeline and self.timeline.searched >= 1 and not self.n_listed
            if n_detected := self.status.counts.get("detected", 0) * (not self.status.counts.get("header_ok")):
                return f"{counted(n_detected, 'preamble')} detected, but no burst could be read"
            return "No bursts in this recording" if searched else "Waiting for a burst"
        if self.burst.is_named_only and self.status.estimators:
            return "This frame's data are skipped: it has only trained estimates"
        if not self.status.estimators:
            return "Add an estimator"
        return self.burst.reason or ("Every estimator declined" if self.results() else "This burst was not scored")

    def _follow_filter(self) -> None:
        """What a new filter does not pass leaves the plots."""
        frames, is_new = self._newest_frames, self.status.filter != self.frames.filter
        frames.choose(self.status.filter)
        chosen = frames.chosen
        self.frames = copy(frames)
        if is_new:
            self.history.keep_chosen(chosen)
            if self.frame is not None and not frames.is_chosen(self.frame):
                self.burst = None

    def _keep(self, burst: BurstView) -> None:
        if self.history.live and burst.frame is not None:
            self._kept[burst.frame] = burst
            if len(self._kept) > KEPT_BURSTS:
                del self._kept[next(iter(self._kept))]

    def _check_level(self, level_dbfs: float | None) -> None:
        if level_dbfs is not None and level_dbfs > HIGHEST_DBFS:
            self.level_unit = "dB"

    def _assign_colours(self, estimators: tuple[str, ...]) -> None:
        slots = {text: self.slots[text] for text in estimators if text in self.slots}
        for text in estimators:
            if text not in slots:
                inherited = self.slots.get(self._heirs.get(text, ""), 0)
                slots[text] = next(slot for slot in (inherited, *range(len(estimators))) if slot not in slots.values())
        if slots != self.slots:
            self.revision += 1
        self.slots = slots
