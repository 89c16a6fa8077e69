"""A curve, and the item that draws it."""

import math
from dataclasses import dataclass

import numpy as np
import pyqtgraph as pg
from PyQt5.QtCore import QLineF, QPointF, QRectF, Qt
from PyQt5.QtGui import QColor, QPaintEngine, QPainter, QPen, QTransform
from PyQt5.QtWidgets import QStyleOptionGraphicsItem, QWidget

from testbed.common.arrays import Ints, Mask, Real

# Not backed by a sip.array, each of which leaks 80 bytes (PyQt5-sip 12.20): ten megabytes a minute here.
_SEGMENTS = pg.Qt.internals.PrimitiveArray(QLineF, 4, use_array=False)


@dataclass(frozen=True, eq=False)
class Curve:
    x: Real  # (n,)
    y: Real  # (n,)
    joined: Mask | None = None  # (n,) whether a line leads on from each point
    is_bound: Mask | None = None  # (n,) whether each is only an upper limit, which is marked and joins no line


def over_carriers(carriers: Ints, values: Real, wrap: float = math.inf) -> Curve:
    """A curve that is left open at unused carriers, and where it jumps by more than `wrap`."""
    steps = np.diff(carriers)
    joined = (steps == steps.min(initial=1 << 16)) & (np.abs(np.diff(values)) <= wrap)
    return Curve(carriers.astype(float), values, np.append(joined, False))


def solid_pen(colour: str, width: float) -> QPen:
    """Round ends cost twice the time, and show only on a wide line."""
    return QPen(QColor(colour), width, cap=Qt.PenCapStyle.RoundCap if width > 2 else Qt.PenCapStyle.SquareCap)


def draw_segments(painter: QPainter, ends: Real) -> None:
    """(n, 4) x and y of one end, and of the other. One by one, wide lines are drawn far faster than as a path."""
    if len(ends):
        _SEGMENTS.resize(len(ends))
        _SEGMENTS.ndarray()[:] = ends
        painter.drawLines(*_SEGMENTS.instances())


def is_unclipped(painter: QPainter) -> bool:
    """Qt writes SVG without clipping, so an item must cut itself to its plot."""
    engine = painter.paintEngine()
    return engine is not None and engine.type() == QPaintEngine.Type.SVG


def cut_to(box: QRectF, ends: Real) -> Real:
    """The parts of (n, 4) segments that lie in the box (Liang and Barsky 1984)."""
    origins, ways = ends[:, :2], ends[:, 2:] - ends[:, :2]
    corners = np.array([[[box.left(), box.top()]], [[box.right(), box.bottom()]]])
    crossings = (corners - origins) / np.where(ways == 0, 1e-100, ways)
    enter, leave = crossings.min(axis=0).max(axis=1).clip(min=0), crossings.max(axis=0).min(axis=1).clip(max=1)
    kept = enter <= leave
    return np.concatenate([origins[kept] + share[kept, None] * ways[kept] for share in (enter, leave)], axis=1)


class PlotWide(pg.GraphicsObject):  # type: ignore[misc]
    """An item whose bounds are whatever its plot shows."""

    def boundingRect(self) -> QRectF:
        return self.viewRect() or QRectF()

    def viewTransformChanged(self) -> None:
        super().viewTransformChanged()
        self.prepareGeometryChange()


class Line(PlotWide):
    """A curve that is drawn in the widget's own coordinates, so that it is as wide on any screen and in an export."""

    def __init__(self) -> None:
        super().__init__()
        self.pen = QPen()
        self._ends: Real = np.empty((0, 4))
        self._bounds: Real = np.empty((0, 2))
        self._smooth = True

    def show_curve(self, curve: Curve, smooth: bool) -> None:
        """A point with no line to it becomes a dot."""
        points = np.stack([curve.x, curve.y], axis=1)
        joined = np.ones(len(points), bool) if curve.joined is None else curve.joined.copy()
        joined[-1:] = False
        is_bound = np.zeros(len(points), bool) if curve.is_bound is None else curve.is_bound
        self._bounds, points[is_bound] = points[is_bound], np.nan
        joined[:-1] &= np.isfinite(points[1:, 1]) & np.isfinite(points[:-1, 1])
        firsts = np.flatnonzero(joined | ~joined[np.arange(-1, len(joined) - 1)])
        ends = np.concatenate([points[firsts], points[firsts + joined[firsts]]], axis=1)
        self._ends, self._smooth = ends[np.isfinite(ends).all(axis=1)], smooth
        self.update()

    def paint(self, painter: QPainter, option: QStyleOptionGraphicsItem, widget: QWidget | None = None) -> None:
        place, box = painter.worldTransform(), self.boundingRect()
        scale, shift = (place.m11(), place.m22()) * 2, (place.dx(), place.dy()) * 2
        pixels = (cut_to(box, self._ends) if is_unclipped(painter) else self._ends) * scale + shift
        pixels[:, 2] += 0.01  # Qt leaves out a line of no length
        painter.setWorldTransform(QTransform())
        painter.setRenderHint(QPainter.Antialiasing, self._smooth)
        painter.setPen(self.pen)
        draw_segments(painter, pixels.clip(-1e6, 1e6))
        if len(self._bounds):
            tips = cut_to(box, np.tile(self._bounds, 2)) * scale + shift
            painter.setPen(solid_pen(self.pen.color().name(), 1))
            draw_segments(painter, np.concatenate([tips + np.array([0, 2, side, -2]) for side in (-2.5, 2.5)]))
        if (
            len(pixels) == len(self._ends) == 1
        ):  # such as the first score of a new estimator, which a line's width would not show
            painter.setPen(solid_pen(self.pen.color().name(), self.pen.widthF() + 4))
            painter.drawPoint(QPointF(*pixels[0, 2:].clip(-1e6, 1e6)))
