"""A recording's bursts along its length, to click and drag on."""

import math

import numpy as np
from PyQt5.QtCore import QPointF, QRectF, Qt, pyqtSignal
from PyQt5.QtGui import QColor, QMouseEvent, QPainter, QPaintEvent, QPixmap, QWheelEvent
from PyQt5.QtWidgets import QSizePolicy, QWidget

from testbed.dashboard.scene import Scene
from testbed.dashboard.widgets import small_font, tip
from testbed.link.remote.messages import OUTCOMES, Timeline

MARGIN = 8
TRACK_TOP, TRACK_HEIGHT = 5, 18
WHEEL_NOTCH = 120
EXPLANATION = (
    "Each mark is a burst: tall and red if its check sum fails, low if it is skipped (802.11n or later), and "
    "faint if the filter leaves it out. Click or drag to seek, turn the wheel to step, and hold Ctrl with it to zoom."
)


class TimelineBar(QWidget):
    sought = pyqtSignal(int)  # a burst's place
    stepped = pyqtSignal(int)

    def __init__(self, scene: Scene) -> None:
        super().__init__()
        self._scene = scene
        self.span = 0.0, 1.0  # the part of the file on show, as shares of it
        self._place: int | None = None
        self._turned = 0
        self._track: tuple[object, QPixmap] | None = None
        self.setSizePolicy(QSizePolicy.Expanding, QSizePolicy.Fixed)
        self.setMinimumSize(120, 40)
        self.setCursor(Qt.CursorShape.PointingHandCursor)
        self.setToolTip(tip(EXPLANATION))

    def draw(self) -> None:
        timeline, burst = self._scene.timeline, self._scene.burst
        place = int(burst.position) if timeline and burst else None
        if timeline and burst and place != self._place:
            share, (low, high) = burst.start / timeline.n_samples, self.span
            if not low <= share <= high:
                self._move_to(share - (high - low) / 10, high - low)
        self._place = place
        self.update()

    def x_of(self, timeline: Timeline, sample: float) -> float:
        low, high = self.span
        return MARGIN + (sample / timeline.n_samples - low) / (high - low) * (self.width() - 2 * MARGIN)

    def mousePressEvent(self, event: QMouseEvent | None) -> None:
        timeline = self._scene.timeline
        if event and timeline and len(timeline.starts):
            sample = self._share_at(event.x()) * timeline.n_samples
            first = max(int(np.searchsorted(timeline.starts, round(sample))) - 1, 0)
            self.sought.emit(first + int(np.argmin(np.abs(timeline.starts[first : first + 2] - sample))))

    def mouseMoveEvent(self, event: QMouseEvent | None) -> None:
        self.mousePressEvent(event)

    def wheelEvent(self, event: QWheelEvent | None) -> None:
        if event is None or (timeline := self._scene.timeline) is None:
            return
        turn = event.angleDelta().y()
        if event.modifiers() & Qt.KeyboardModifier.ControlModifier:
            (low, high), pivot = self.span, self._share_at(event.position().x())
            width = min(max((high - low) * 0.7 ** (turn / WHEEL_NOTCH), self.width() / timeline.n_samples), 1)
            self._move_to(pivot - (pivot - low) * width / (high - low), width)
            return
        self._turned += turn  # a touch pad sends parts of a notch
        if notches := int(self._turned / WHEEL_NOTCH):
            self._turned -= notches * WHEEL_NOTCH
            self.stepped.emit(-notches)

    def paintEvent(self, event: QPaintEvent | None) -> None:
        timeline, burst, theme = self._scene.timeline, self._scene.burst, self._scene.theme
        if timeline is None:
            return
        frames = self._scene.frames
        look = timeline, theme, self.span, frames.filter, frames.n_heard, self.size(), self.devicePixelRatioF()
        if self._track is None or self._track[0] != look:
            self._track = look, self._paint_track(timeline)
        with QPainter(self) as painter:
            painter.drawPixmap(0, 0, self._track[1])
            if burst and abs(x := self.x_of(timeline, burst.start) + 1) < self.width():
                painter.setRenderHint(QPainter.Antialiasing)
                painter.setPen(Qt.PenStyle.NoPen)
                painter.setBrush(QColor(theme.text))
                painter.drawRect(QRectF(x - 1, 2, 2, TRACK_TOP + TRACK_HEIGHT))
                painter.drawPolygon(QPointF(x - 5, 0), QPointF(x + 5, 0), QPointF(x, 7))

    def _share_at(self, x: float) -> float:
        low, high = self.span
        return low + (x - MARGIN) / (self.width() - 2 * MARGIN) * (high - low)

    def _move_to(self, low: float, width: float) -> None:
        low = min(max(low, 0), 1 - width)
        self.span = low, low + width
        self.update()

    def _paint_track(self, timeline: Timeline) -> QPixmap:
        theme, ratio, width = self._scene.theme, self.devicePixelRatioF(), self.width() - 2 * MARGIN
        pixmap = QPixmap(self.size() * ratio)
        pixmap.setDevicePixelRatio(ratio)
        pixmap.fill(Qt.GlobalColor.transparent)
        low, high = self.span
        columns = np.floor((timeline.starts / timeline.n_samples - low) / (high - low) * width)
        frames, in_view = self._scene.frames, (columns >= 0) & (columns <= width)
        layers = [(1.0, in_view)]
        if frames.filter:
            passes = np.zeros(len(columns), bool)
            passes[frames.chosen[frames.chosen < len(columns)]] = True
            layers = [(0.2, in_view), (1.0, in_view & passes)]
        marks = {"skipped": (theme.muted, 6), "decoded": (theme.accent, 11), "failed": (theme.alarm, TRACK_HEIGHT)}
        with QPainter(pixmap) as painter:
            searched = min(max((timeline.searched - low) / (high - low), 0), 1)
            painter.fillRect(QRectF(MARGIN, TRACK_TOP, width * searched + 2, TRACK_HEIGHT), QColor(theme.raised))
            for opacity, among in layers:
                painter.setOpacity(opacity)
                for outcome, (colour, height) in marks.items():
                    chosen = columns[(timeline.outcomes == OUTCOMES.index(outcome)) & among]
                    for x in np.flatnonzero(np.bincount(chosen.astype(int))).tolist():
                        painter.fillRect(MARGIN + x, TRACK_TOP + TRACK_HEIGHT - height, 2, height, QColor(colour))
            self._paint_times(painter, timeline)
        return pixmap

    def _paint_times(self, painter: QPainter, timeline: Timeline) -> None:
        first_s, last_s = (share * timeline.n_samples / timeline.sample_rate_hz for share in self.span)
        wanted_s = (last_s - first_s) * 90 / self.width()
        decade = 10.0 ** math.floor(math.log10(wanted_s))
        step_s = next(factor * decade for factor in (1, 2, 5, 10) if factor * decade >= wanted_s)
        unit, scale = ("s", 1) if last_s >= 1 else ("ms", 1e3) if last_s >= 1e-3 else ("µs", 1e6)
        painter.setFont(small_font())
        painter.setPen(QColor(self._scene.theme.muted))
        for count in range(math.ceil(first_s / step_s), math.floor(last_s / step_s) + 1):
            x, text = (
                self.x_of(timeline, count * step_s * timeline.sample_rate_hz),
                f"{count * step_s * scale:.9g} {unit}",
            )
            painter.fillRect(round(x), TRACK_TOP + TRACK_HEIGHT, 1, 4, QColor(self._scene.theme.muted))
            if x + 4 + painter.fontMetrics().horizontalAdvance(text) < self.width():
                painter.drawText(QPointF(x + 4, self.height() - 4), text)
