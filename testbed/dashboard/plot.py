"""A plot in the window's style: named curves in their estimators' colours, on axes that hold still."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
import pyqtgraph as pg
from PyQt5.QtCore import QRectF
from PyQt5.QtGui import QColor, QFontMetrics, QPen
from PyQt5.QtWidgets import QGraphicsItem

from testbed.common.arrays import Real
from testbed.common.units import format_hz
from testbed.dashboard.line import Curve, Line, solid_pen
from testbed.dashboard.scene import Scene
from testbed.dashboard.theme import Theme
from testbed.dashboard.widgets import figure, small_font
from testbed.link.remote.messages import Session

DENSE_POINTS = 400  # longer curves are drawn thin and without smoothing, which is many times faster

AXIS_HEIGHT, AXIS_WIDTH = 34, 46
MOST_TICKS = 15
STALE_OPACITY = 0.3
TALL = 400  # pixels, from which a plot has bolder lines, for a projector

_SIDES = {"x": "bottom", "y": "left"}


class SteadyRange:
    """Limits that widen as soon as they must, and narrow only after a long time of being far too wide."""

    def __init__(self, step: float, patience: int = 300) -> None:
        self._step, self._patience = step, patience
        self.limits: tuple[float, float] | None = None
        self._needed, self._n_fits = (math.inf, -math.inf), 0

    def reset(self) -> None:
        self.limits = None
        self._forget()

    def fit(self, low: float, high: float) -> tuple[float, float]:
        low, high = self._step * math.floor(low / self._step), self._step * (math.floor(high / self._step) + 1)
        old_low, old_high = self.limits or (low, high)
        self.limits = min(low, old_low), max(high, old_high)
        self._needed = min(low, self._needed[0]), max(high, self._needed[1])
        self._n_fits += 1
        if self._n_fits >= self._patience:
            if self._needed[1] - self._needed[0] <= 0.6 * (self.limits[1] - self.limits[0]):
                self.limits = self._needed
            self._forget()
        return self.limits

    def _forget(self) -> None:
        self._needed, self._n_fits = (math.inf, -math.inf), 0


class Axis(pg.AxisItem):  # type: ignore[misc]
    def __init__(self, side: str) -> None:
        super().__init__(side, maxTickLength=0)
        font = small_font()
        self.setStyle(tickFont=font, maxTickLevel=0, maxTextLevel=0, tickTextOffset=4, tickAlpha=110)
        self.setStyle(hideOverlappingLabels=False)
        if side == "bottom":
            self.setHeight(AXIS_HEIGHT)
        self.label.setFont(font)
        self.enableAutoSIPrefix(False)
        self.setCacheMode(QGraphicsItem.CacheMode.DeviceCoordinateCache)
        self.steps: tuple[float, ...] = ()  # to try before the round ones

    def boundingRect(self) -> QRectF:
        """With room for the figures at either end, which would otherwise be left out."""
        rect: QRectF = super().boundingRect()
        return rect.adjusted(-16, 0, 12, 0) if self.orientation == "bottom" else rect.adjusted(0, -8, 0, 8)

    def tickSpacing(self, low: float, high: float, pixels: float) -> list[tuple[float, float]]:
        """One level of round steps, far enough apart to read."""
        wanted = abs(high - low) * max((44 if self.orientation == "bottom" else 22) / max(pixels, 1), 1 / MOST_TICKS)
        decade = 10.0 ** math.floor(math.log10(wanted or 1))
        steps = *self.steps, decade, 2 * decade, 5 * decade, 10 * decade
        return [(next(step for step in steps if step >= wanted), 0)]

    def tickStrings(self, values: list[float], scale: float, spacing: float) -> list[str]:
        return [f"{round(value, 9):z.7g}".replace("-", "−") for value in values]

    def restyle(self, theme: Theme) -> None:
        self.setPen(pg.mkPen(None))
        self.setTickPen(QPen(QColor(theme.line), 1))  # pyqtgraph's own pens fade on a high-density screen
        self.setTextPen(theme.muted)


class Plot(pg.PlotItem):  # type: ignore[misc]
    """The wheel zooms and dragging pans; the axes then stay as the user left them, until a double click."""

    least_axis_width = AXIS_WIDTH
    shows_a_burst = True  # and so is dimmed once that is out of date

    def __init__(self, x_label: str, y_label: str, y_step: float = 5, x_axis: Axis | None = None) -> None:
        super().__init__(axisItems={"left": Axis("left"), "bottom": x_axis or Axis("bottom")}, enableMenu=False)
        self.hideButtons()
        self.disableAutoRange()
        self.name_axis("x", x_label)
        self.name_axis("y", y_label)
        self.getAxis("left").setWidth(self.least_axis_width)
        for side in ("left", "bottom"):
            self.getAxis(side).setGrid(255)
            self.getAxis(side).setZValue(-1000)
        self.drawn: Mapping[str, Curve] = {}
        self.has_scale = False  # until a first curve, the axes' figures mean nothing
        self.y_range = SteadyRange(y_step)
        self._lines: dict[str, Line] = {}
        self._style: object = None
        self._limits: dict[str, tuple[float, float]] = {}
        self._zoomed = False
        self.vb.sigRangeChangedManually.connect(self._note_zoom)
        for changed in (self.vb.sigYRangeChanged, self.vb.sigResized):
            changed.connect(self._make_room_for_figures)

    def name_axis(self, axis: str, text: str) -> None:
        item = self.getAxis(_SIDES[axis])
        if item.labelText != text:
            item.setLabel(text, **item.labelStyle)
            item.resizeEvent()  # which centres it

    def span_carriers(self, session: Session) -> None:
        spacing = format_hz(float(f"{session.bandwidth_hz / session.fft_size:.5g}"))
        self.name_axis("x", f"Carrier (× {spacing})")
        margin = max(1.0, len(session.carriers) / 50)
        self.limit("x", session.carriers[0] - margin, session.carriers[-1] + margin)

    def span_history(self, scene: Scene, axis: str) -> None:
        places, live = scene.history.axis(), scene.history.live
        self.name_axis(axis, "Time (s)" if live else "Burst (number)")
        self.getAxis(_SIDES[axis]).steps = (1,)
        if live:
            self.limit(axis, places[0] - 0.4, places[-1] + 0.4)
        else:
            self.limit(axis, places[0] - 0.5, max(min(places[-1], scene.n_listed), places[0]) + 0.5, padding=0)

    def restyle(self, theme: Theme) -> None:
        for side in ("left", "bottom"):
            self.getAxis(side).restyle(theme)

    def limit(self, axis: str, low: float, high: float, padding: float = 0.02) -> None:
        """Set the range of "x" or "y", unless the user has zoomed. Only "y" is padded."""
        if self._limits.get(axis) != (low, high):
            self._limits[axis] = low, high
            if not self._zoomed:
                self.setRange(**{f"{axis}Range": (low, high)}, padding=padding if axis == "y" else 0)
                self.vb.prepareForPaint()  # left until the painting, this would ask for a second one

    def fit_y(self, values: Iterable[Real], depth: float = math.inf) -> None:
        """Make room for these values, down to `depth` below the highest."""
        joined = np.concatenate([np.empty(0), *values])
        if len(finite := joined[np.isfinite(joined)]):
            high = float(finite.max())
            self.limit("y", *self.y_range.fit(max(float(finite.min()), high - depth), high))

    def reset_axes(self) -> None:
        self._zoomed = self.has_scale = False
        self._limits.clear()
        self.y_range.reset()

    def show_curves(self, scene: Scene, curves: Mapping[str, Curve], keep_in_view: bool = False) -> None:
        """A curve that is not named after an estimator is drawn as the reference: broad, grey and underneath.

        With `keep_in_view`, what lies below the fitted axis runs along its lower edge.
        """
        dense = any(len(curve.x) > DENSE_POINTS for curve in curves.values())
        style = scene.theme, scene.slots, dense, list(curves), self.height() > TALL
        if style != self._style:
            self._style = style
            for name in self._lines.keys() - curves.keys():
                self.removeItem(self._lines.pop(name))
            for depth, name in enumerate(curves):
                if name not in self._lines:
                    self._lines[name] = Line()
                    self.addItem(self._lines[name], ignoreBounds=True)
                self._lines[name].pen = self.pen_for(scene, name, dense)
                self._lines[name].setZValue(depth)
        edge = self._limits["y"][0] if keep_in_view and "y" in self._limits and not self._zoomed else None
        for name, curve in curves.items():
            shown = curve if edge is None else replace(curve, y=np.maximum(curve.y, edge))
            self._lines[name].show_curve(shown, smooth=not dense)
            self._lines[name].setOpacity(STALE_OPACITY if scene.is_stale and self.shows_a_burst else 1)
        self.drawn = curves
        self.has_scale |= bool(curves)

    def pen_for(self, scene: Scene, name: str, dense: bool) -> QPen:
        slot, theme = scene.slots.get(name), scene.theme
        weight = 1.5 if self.height() > TALL else 1
        if slot is None:
            return solid_pen(theme.reference, 3 if dense else 6 * weight)
        pen = solid_pen(theme.colour(slot), 1 if dense else 1.6 * weight)
        if theme.is_dashed(slot):
            pen.setDashPattern([2, 3])
        return pen

    def readings(self, x: float) -> str:
        """Each curve's value at its point nearest to `x`, a line each."""
        lines, unit = [], self.getAxis("left").labelText.partition("(")[2].rstrip(")")
        for name, curve in self.drawn.items():
            place = int(np.argmin(np.abs(curve.x - x)))
            where = f"{curve.x[place]:z.4g}".replace("-", "−")
            sign = "<" if curve.is_bound is not None and curve.is_bound[place] else ""
            lines.append(f"{name}: {sign}{figure(float(curve.y[place]), unit, digits=2)} at {where}")
        return "\n".join(lines)

    def _make_room_for_figures(self) -> None:
        axis, (low, high) = self.getAxis("left"), self.vb.viewRange()[1]
        ((step, _),) = axis.tickSpacing(low, high, self.vb.height())
        ticks = [step * count for count in range(math.ceil(low / step), math.floor(high / step) + 1)]
        widths = map(QFontMetrics(small_font()).horizontalAdvance, axis.tickStrings(ticks, 1, step))
        if (width := max(self.least_axis_width, max(widths, default=0) + 22)) != axis.fixedWidth:
            axis.setWidth(width)

    def _note_zoom(self) -> None:
        self._zoomed = True
