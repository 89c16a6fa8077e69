import math

import numpy as np
import pyqtgraph as pg
from PyQt5.QtCore import QLineF, QRectF, Qt
from PyQt5.QtGui import QColor, QPaintEngine, QPainter, QPen
from PyQt5.QtWidgets import QGraphicsItem, QStyleOptionGraphicsItem, QWidget

from testbed.common.arrays import Complex
from testbed.dashboard.line import draw_segments, solid_pen
from testbed.dashboard.panels.panel import Cell, PlotPanel, Table
from testbed.dashboard.plot import STALE_OPACITY
from testbed.dashboard.scene import Scene
from testbed.dashboard.theme import DARK
from testbed.dashboard.widgets import figure, small_font
from testbed.link.remote.messages import Result

REACH = 1.6  # of every axis; constellations have unit power
LINE = 14  # the height of a caption
TICKS = 22  # the room that the figures on the Q axis take
BESIDE = 120  # the width of captions beside a square
PLAIN_EVM_DB = 6.0  # where weighting hides more than this, as at a null, the plain EVM is given too
NO_POINTS = np.empty(0, np.complex64)


class _Symbols(pg.GraphicsObject):  # type: ignore[misc]
    """What changes with every burst: the points, and the caption above them. A scatter plot is too slow for six."""

    def __init__(self, frame: "Constellation") -> None:
        super().__init__(frame)
        self._frame = frame

    def boundingRect(self) -> QRectF:
        return QRectF(self._frame.rect())

    def paint(self, painter: QPainter, option: QStyleOptionGraphicsItem, widget: QWidget | None = None) -> None:
        frame, square = self._frame, self._frame.square()
        frame.write(painter, frame.caption, is_name=False)
        unit, centre = square.width() / (2 * REACH), complex(square.center().x(), square.center().y())
        symbols = frame.within
        colour = QColor(frame.colour)
        colour.setAlpha(170 if len(symbols) > 400 else 255)
        _draw_dots(painter, centre + unit * symbols.conj(), colour, 2 if len(symbols) > 400 and unit < 90 else 3)
        arm = max(2.5, unit / 18) if len(frame.ideal) <= 16 else max(1, unit / 40)
        middles = np.round(centre + unit * np.nan_to_num(frame.ideal).conj()).astype(complex)[:, None]
        painter.setPen(QPen(QColor(frame.theme.text), 1))
        draw_segments(painter, (middles + arm * np.array([-1, 1, -1j, 1j])).view(float).reshape(-1, 4))
        _draw_dots(painter, centre + (unit - 2 / REACH) * frame.beyond.conj(), QColor(frame.theme.alarm), 3)


def split_at_edge(symbols: Complex) -> tuple[Complex, Complex]:
    """The points within the square, and the others, drawn in to its edge along their own direction."""
    reach = np.maximum(np.abs(symbols.real), np.abs(symbols.imag))
    is_inside = reach < REACH
    with np.errstate(invalid="ignore"):  # one that is not finite has no direction, and goes into a corner
        beyond = REACH * symbols[~is_inside] / reach[~is_inside]
    return symbols[is_inside], np.where(np.isfinite(beyond), beyond, REACH * (1 + 1j))


class Constellation(pg.GraphicsWidget):  # type: ignore[misc]
    """A square of equalised symbols with a name and an EVM: above it, or beside it if that makes it larger."""

    def __init__(self, text: str) -> None:
        super().__init__()
        self.text, self.caption = text, ""
        self.symbols: Complex = NO_POINTS
        self.within, self.beyond = split_at_edge(NO_POINTS)
        self.ideal: Complex = NO_POINTS
        self.theme, self.colour, self._declined = DARK, "", ""
        self._points = _Symbols(self)
        self.setMinimumSize(40, 60)
        self.setCacheMode(QGraphicsItem.CacheMode.DeviceCoordinateCache)
        self.geometryChanged.connect(self._points.prepareGeometryChange)

    def show_result(self, scene: Scene, result: Result, ideal: Complex | None) -> None:
        self.symbols = NO_POINTS if result.symbols is None else result.symbols
        self.within, self.beyond = split_at_edge(self.symbols)
        self.ideal = NO_POINTS if ideal is None or result.symbols is None else ideal
        self.caption = "" if result.weighted_evm_db is None else f"EVM {figure(result.weighted_evm_db, 'dB')}"
        if self.caption and (result.evm_db or 0) > (result.weighted_evm_db or 0) + PLAIN_EVM_DB:
            self.caption += f", plain {figure(result.evm_db, 'dB')}"
        self.setOpacity(STALE_OPACITY if scene.is_stale else 1)
        self.caption = "declined" if result.reason else self.caption
        self._points.update()
        reason = (result.reason or "").removeprefix(f"{self.text} ").partition("; ")[0]
        look = scene.theme, scene.theme.colour(scene.slots[self.text]), reason
        if look != (self.theme, self.colour, self._declined):
            self.theme, self.colour, self._declined = look
            self.update()

    def square(self) -> QRectF:
        area = self.rect()
        side, is_beside = _fit(area.width(), area.height())
        left = area.center().x() - (side + BESIDE * is_beside) / 2 + 6
        return QRectF(round(left), round((area.height() - side + (-LINE if is_beside else LINE + 2)) / 2), side, side)

    def write(self, painter: QPainter, text: str, is_name: bool) -> None:
        square, area = self.square(), self.rect()
        painter.setFont(small_font(bold=is_name))
        painter.setPen(QColor(self.theme.text if is_name else self.theme.muted))
        if _fit(area.width(), area.height())[1]:
            left, height = square.right() + 10, square.height() / 2
            box = QRectF(left, square.top() if is_name else square.center().y() + 2, area.right() - left, height)
            place = Qt.AlignmentFlag.AlignBottom if is_name else Qt.AlignmentFlag.AlignTop
            if painter.fontMetrics().horizontalAdvance(text) > box.width():
                text = text.replace(":", ":\n").replace(",", ",\n")
            painter.drawText(box, int(place) | Qt.TextFlag.TextWrapAnywhere, text)
        else:
            box = QRectF(12, square.top() - (1 + is_name) * LINE - 2, area.width() - 12, LINE)
            text = painter.fontMetrics().elidedText(text, Qt.TextElideMode.ElideRight, int(box.width()))
            painter.drawText(box, Qt.AlignmentFlag.AlignCenter, text)

    def paint(self, painter: QPainter, option: QStyleOptionGraphicsItem, widget: QWidget | None = None) -> None:
        square, middle = self.square(), int(Qt.AlignmentFlag.AlignCenter)
        centre, unit = square.center(), square.width() / (2 * REACH)
        painter.setPen(QColor(self.theme.line))
        painter.drawRect(square)
        if not self._declined:
            painter.drawLine(QLineF(square.left(), centre.y(), square.right(), centre.y()))
            painter.drawLine(QLineF(centre.x(), square.top(), centre.x(), square.bottom()))
        self.write(painter, self.text, is_name=True)
        painter.fillRect(QRectF(square.left(), square.top(), square.width() + 1, 2), QColor(self.colour))
        painter.setFont(small_font())
        painter.setPen(QColor(self.theme.muted))
        if self._declined:
            painter.drawText(square.adjusted(4, 4, -4, -2), middle | Qt.TextFlag.TextWordWrap, self._declined)
            return
        for value, across, up in ((-1, "−1", "−1"), (0, "I", "Q"), (1, "1", "1")):
            painter.drawText(QRectF(centre.x() + value * unit - 10, square.bottom() + 1, 20, LINE), middle, across)
            painter.drawText(QRectF(square.left() - 19, centre.y() - value * unit - LINE, 18, 2 * LINE), middle, up)


def _fit(width: float, height: float) -> tuple[int, bool]:
    """The side of the largest square in this room, and whether its captions are then beside it."""
    under, beside = min(width - TICKS, height - 3 * LINE - 4), min(width - TICKS - BESIDE, height - LINE - 2)
    return math.floor(max(under, beside)), beside > under


def _draw_dots(painter: QPainter, places: Complex, colour: QColor, size: int) -> None:
    engine, device = painter.paintEngine(), painter.device()
    pen = QPen(colour, size)
    ratio = device.devicePixelRatioF() if device else 1
    if engine and engine.type() == QPaintEngine.Type.Raster and ratio < 1.2:
        # Qt sets single pixels many times faster than it draws wider points.
        steps = (np.arange(size) - (size - 1) / 2) / ratio
        places, pen = np.add.outer(places, np.add.outer(steps, 1j * steps)).ravel(), QPen(colour, 0)
    polygon = pg.functions.create_qpolygonf(len(places))
    pg.functions.ndarray_from_qpolygonf(polygon)[:] = places.astype(complex).view(float).reshape(-1, 2)
    painter.setPen(pen)
    painter.drawPoints(polygon)


class ConstellationsPanel(PlotPanel):
    key = "constellations"
    title = "Constellations"
    is_of_one_burst = True
    explanation = (
        "The burst's data, equalised with each estimate, on equal axes of unit mean power. Crosses are the ideal "
        "points. Points off the scale are drawn in red on its edge. A long burst is sampled; the "
        "EVM is that of all of it, weighted by the channel's power."
    )

    def __init__(self) -> None:
        super().__init__()
        self.squares: dict[str, Constellation] = {}
        self._n_columns = 0

    def draw(self, scene: Scene) -> None:
        results = scene.results()
        self._arrange(list(scene.status.estimators) if results else [])
        for text, square in self.squares.items():
            result = results.get(text, Result())
            square.show_result(scene, result, scene.burst.ideal_points if scene.burst else None)
        share = max((len(each.beyond) / max(len(each.symbols), 1) for each in self.squares.values()), default=0)
        off_scale = f"red at the edge: up to {math.ceil(100 * share)}% of the points are off the scale" * (share > 0)
        self.remark.setText(" · ".join(filter(None, (scene.burst.modulation if scene.burst else "", off_scale))))
        self.say("" if results else scene.why_empty())

    def table(self) -> Table:
        rows: list[list[Cell]] = []
        for text, square in self.squares.items():
            rows += ([text, symbol.real, symbol.imag] for symbol in square.symbols.tolist())
        return ["estimator", "i", "q"], rows

    def legend(self, scene: Scene) -> dict[str, QPen]:
        """A small square has no room for a long name."""
        return {text: solid_pen(square.colour, 2) for text, square in self.squares.items()}

    def _arrange(self, texts: list[str]) -> None:
        """In as many rows as make the squares largest."""

        def side(n_columns: int) -> float:
            return _fit(self.view.width() / n_columns, self.view.height() / math.ceil(len(texts) / n_columns))[0]

        n_columns = max(range(1, len(texts) + 1), key=side, default=0)
        if texts != list(self.squares) or n_columns != self._n_columns:
            self.view.ci.clear()
            self.squares, self._n_columns = {text: Constellation(text) for text in texts}, n_columns
            for place, square in enumerate(self.squares.values()):
                self.view.addItem(square, *divmod(place, n_columns))
