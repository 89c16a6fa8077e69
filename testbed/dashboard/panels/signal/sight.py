"""Which stretch of the signal is in sight, and what to ask the receiver for."""

import math
import time
from bisect import bisect

import numpy as np

from testbed.dashboard.scene import Scene
from testbed.link.remote.controls import Look
from testbed.link.remote.frames import FrameList
from testbed.link.remote.messages import Session
from testbed.link.remote.signal_picture import SignalPicture

LOOK_AGAIN_S = 1.0
SHORTEST_SAMPLES = 64
DETAIL_BELOW = 0.5  # of a file; a longer stretch is not worth reading again
BURST_MARGIN = 0.25  # of its length, on either side

Span = tuple[float, float]


class Sight:
    """Times count from the start of the source. A stream's picture is held while it is zoomed or frozen."""

    def __init__(self) -> None:
        self.overview: SignalPicture | None = None
        self.frames = FrameList()
        self.is_held = False
        self._detail: SignalPicture | None = None
        self._session: Session | None = None
        self._zoomed_s: Span | None = None
        self._is_live = False
        self._selected: int | None = None
        self._look, self._looked_s = Look(), -math.inf

    @property
    def pictures(self) -> tuple[SignalPicture, ...]:
        """The coarsest first."""
        return tuple(filter(None, (self.overview, self._detail if self._zoomed_s else None)))

    @property
    def span_s(self) -> Span:
        return self._zoomed_s or ((self.overview.first_s, self.overview.stop_s) if self.overview else (0, 1))

    @property
    def origin_s(self) -> float:
        """Where the axis has its zero."""
        return self.overview.stop_s if self.overview and self._is_live else 0

    @property
    def shortest_s(self) -> float:
        assert self.overview
        return min(SHORTEST_SAMPLES / self.overview.sample_rate_hz, self.overview.stop_s - self.overview.first_s)

    def follow(self, scene: Scene) -> None:
        if scene.session is not self._session:
            self._session, self._is_live, self._looked_s = scene.session, scene.history.live, -math.inf
            self.overview = self._detail = self._zoomed_s = None
        self.is_held = self._is_live and self.overview is not None and (scene.frozen or self._zoomed_s is not None)
        if not self.is_held:
            self.overview, self.frames = scene.overview, scene.frames
        (first_s, stop_s), detail = self.span_s, scene.detail
        if detail and detail.first_s < stop_s and detail.stop_s > first_s:  # or else it is another window's
            self._detail = detail
        self._follow_selection(scene)

    def look(self) -> Look | None:
        """What to ask for, if anything is due."""
        (first_s, stop_s), overview, look = self.span_s, self.overview, Look()
        if overview and (self.is_held or stop_s - first_s < DETAIL_BELOW * (overview.stop_s - overview.first_s)):
            look = Look((first_s, stop_s))
        if self._session is None or (look == self._look and time.monotonic() - self._looked_s < LOOK_AGAIN_S):
            return None
        self._look, self._looked_s = look, time.monotonic()
        return look

    def zoom(self, first_s: float, stop_s: float) -> None:
        """Moved or cut as far as it must be to lie within the overview."""
        if overview := self.overview:
            length_s = max(stop_s - first_s, self.shortest_s)
            first_s = min(max(first_s, overview.first_s), overview.stop_s - length_s)
            is_all = length_s >= (overview.stop_s - overview.first_s) * (1 - 1e-6)
            self._zoomed_s = None if is_all else (first_s, first_s + length_s)

    def zoom_out(self) -> None:
        self._zoomed_s = None

    def zoom_to_burst(self, scene: Scene) -> None:
        if span_s := self.burst_span_s(scene):
            margin_s = BURST_MARGIN * (span_s[1] - span_s[0])
            self.zoom(span_s[0] - margin_s, span_s[1] + margin_s)

    def burst_span_s(self, scene: Scene) -> Span | None:
        """Of the burst on show, if the overview holds it."""
        number, frames, overview = scene.frame, self.frames, self.overview
        if overview is None or number is None or not frames.oldest <= number < frames.n_heard:
            return None
        row = frames.rows[number - frames.oldest]
        first_s, length_s = (int(row[name]) / overview.source_rate_hz for name in ("start", "n_samples"))
        is_inside = first_s < overview.stop_s and first_s + length_s > overview.first_s
        return (first_s, first_s + length_s) if is_inside else None

    def rows_between(self, first: float, stop: float) -> slice:
        """The frames that reach between these samples of the source, and perhaps the one before them."""
        low, high = (bisect(self.frames.rows["start"], edge) for edge in (first, stop))
        return slice(max(low - 1, 0), high)

    def burst_at(self, time_s: float, reach_s: float) -> int | None:
        """The number of the nearest that passes the filter."""
        if self.overview is None:
            return None
        sample, reach = (seconds * self.overview.source_rate_hz for seconds in (time_s, reach_s))
        near = self.rows_between(sample - reach, sample + reach)
        rows = self.frames.rows[near]
        distances = np.maximum(rows["start"] - sample, sample - rows["start"] - rows["n_samples"])
        distances[~self.frames.filter.passes(rows, self.frames.kinds)] = np.inf
        if distances.min(initial=np.inf) > reach:
            return None
        return self.frames.oldest + int(near.start + distances.argmin())

    def _follow_selection(self, scene: Scene) -> None:
        """A zoomed view moves to a burst that is picked elsewhere, but not with a replay that plays."""
        number, playback = scene.frame, scene.status.playback
        if number != self._selected and self._zoomed_s and playback and not playback.playing:
            (first_s, stop_s), span_s = self._zoomed_s, self.burst_span_s(scene)
            if span_s and not (span_s[0] < stop_s and span_s[1] > first_s):
                length_s = stop_s - first_s
                first_s = span_s[0] - max(length_s - (span_s[1] - span_s[0]), length_s / 5) / 2
                self.zoom(first_s, first_s + length_s)
        self._selected = number
