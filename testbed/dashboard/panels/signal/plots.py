"""A plot against time, whose x counts microseconds, and the marks on it."""

import math
from dataclasses import dataclass

import pyqtgraph as pg
from PyQt5.QtCore import QRectF, Qt, pyqtSignal
from PyQt5.QtGui import QBrush, QColor, QPainter, QPen, QTransform
from PyQt5.QtWidgets import QStyleOptionGraphicsItem, QWidget

from testbed.common.arrays import Real
from testbed.dashboard.line import PlotWide, solid_pen
from testbed.dashboard.plot import Axis, Plot
from testbed.dashboard.scene import Scene
from testbed.dashboard.widgets import figure

MEAN, PEAK = "mean", "peak"


def time_unit(largest_us: float) -> tuple[str, float]:
    """Its name, and its length in microseconds."""
    return ("s", 1e6) if largest_us >= 1e6 else ("ms", 1e3) if largest_us >= 1e3 else ("µs", 1)


def time_text(time_us: float, step_us: float) -> str:
    """With the digits that tell it from a time one step away."""
    unit, unit_us = time_unit(abs(time_us))
    return figure(time_us / unit_us, unit, _digits(step_us / unit_us))


def _digits(step: float) -> int:
    return max(math.ceil(-math.log10(step) - 1e-6), 0)


class TimeAxis(Axis):
    def __init__(self) -> None:
        super().__init__("bottom")

    @property
    def unit(self) -> tuple[str, float]:
        return time_unit(max(map(abs, self.range)))

    def tickSpacing(self, low: float, high: float, pixels: float) -> list[tuple[float, float]]:
        n_digits = 2 + math.log10(max(abs(low), abs(high), 1e-9) / max(abs(high - low), 1e-9))
        return super().tickSpacing(low, high, pixels * min(4 / (1 + n_digits), 1))  # deep in a file, figures are long

    def tickStrings(self, values: list[float], scale: float, spacing: float) -> list[str]:
        unit_us = self.unit[1]
        return [figure(value / unit_us, digits=_digits(spacing / unit_us)) for value in values]


@dataclass(frozen=True, eq=False)
class Band:
    """Stretches of time, marked from the top of a plot down."""

    spans_us: Real  # (n, 2)
    brush: QBrush
    height: float = math.inf  # in pixels


class _Bands(PlotWide):
    """Drawn in the widget's own coordinates, so that the shortest is a pixel wide and hatching keeps its size."""

    bands: tuple[Band, ...] = ()

    def paint(self, painter: QPainter, option: QStyleOptionGraphicsItem, widget: QWidget | None = None) -> None:
        place = painter.worldTransform()
        box = place.mapRect(self.boundingRect())
        painter.setWorldTransform(QTransform())
        for band in (band for band in self.bands if len(band.spans_us)):
            edges, height = band.spans_us * place.m11() + place.dx(), min(band.height, box.height())
            edges = edges[(edges[:, 1] >= box.left()) & (edges[:, 0] <= box.right())].clip(box.left(), box.right())
            for left, right in edges.tolist():
                painter.fillRect(QRectF(left, box.top(), max(right - left, 1), height), band.brush)


class TimePlot(Plot):
    """Only time is zoomed, and its panel keeps the span."""

    least_axis_width = 58  # enough for any figure, so that plots above each other line up
    shows_a_burst = False
    moved = pyqtSignal(float, float)
    clicked = pyqtSignal(float)

    def __init__(self) -> None:
        super().__init__("", "", y_step=10, x_axis=TimeAxis())
        self.setMouseEnabled(x=True, y=False)
        self.vb.sigRangeChangedManually.disconnect()
        self.vb.sigRangeChangedManually.connect(lambda: self.moved.emit(*self.vb.viewRange()[0]))
        self.marks, self.selection = _Bands(), _Bands()
        for depth, item in enumerate((self.selection, self.marks), 10):
            item.setZValue(depth)
            self.addItem(item, ignoreBounds=True)

    def mark(self, item: _Bands, *bands: Band) -> None:
        item.bands = bands
        item.update()

    def pen_for(self, scene: Scene, name: str, dense: bool) -> QPen:
        return solid_pen(scene.theme.text if name == MEAN else scene.theme.reference, 1)

    def mouseClickEvent(self, event: "pg.GraphicsScene.mouseEvents.MouseClickEvent") -> None:
        if event.button() == Qt.MouseButton.LeftButton and self.vb.sceneBoundingRect().contains(event.scenePos()):
            event.accept()
            self.clicked.emit(self.vb.mapSceneToView(event.scenePos()).x())


def brush(colour: str, alpha: int = 255, style: Qt.BrushStyle = Qt.BrushStyle.SolidPattern) -> QBrush:
    shade = QColor(colour)
    shade.setAlpha(alpha)
    return QBrush(shade, style)
