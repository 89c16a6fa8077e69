"""Values as colours on a plot, and the scale that tells which is which."""

import numpy as np
import pyqtgraph as pg
from PyQt5.QtGui import QImage, QPainter, QTransform

from testbed.dashboard.line import is_unclipped
from testbed.dashboard.plot import AXIS_HEIGHT, Axis
from testbed.dashboard.theme import Theme


class Picture(pg.ImageItem):  # type: ignore[misc]
    """Its array's rows run up the plot. NaN is left blank."""

    def __init__(self) -> None:
        super().__init__(axisOrder="row-major", lut=pg.colormap.get("viridis").getLookupTable(nPts=256))

    def paint(self, painter: QPainter, *rest: object) -> None:
        """For SVG as fine pixels, cut to the plot: a viewer would blur the cells, and draw them beyond its edges."""
        if not is_unclipped(painter):
            super().paint(painter, *rest)
            return
        place = painter.worldTransform()
        box = place.mapRect(self.viewRect()).toRect()
        pixels = QImage(box.size() * 2, QImage.Format_ARGB32)
        pixels.fill(0)
        with QPainter(pixels) as inner:
            inner.scale(2, 2)
            inner.translate(-box.topLeft())
            inner.setWorldTransform(place, combine=True)
            super().paint(inner, *rest)
        painter.setWorldTransform(QTransform())
        painter.drawImage(box, pixels)


class ColourScale(pg.PlotItem):  # type: ignore[misc]
    """It stands to the right of a plot."""

    def __init__(self, axis_width: int = 44) -> None:
        super().__init__(axisItems={"right": Axis("right")}, enableMenu=False)
        self._ramp = Picture()
        self._ramp.setImage(np.arange(256)[:, None], levels=(0, 255))
        self._shown: object = None
        self.showAxes((False, False, True, False), showValues=(False, False, True, False))
        self.getAxis("right").setWidth(axis_width)
        self.setMouseEnabled(False, False)
        self.hideButtons()
        self.addItem(self._ramp)
        self.setFixedWidth(axis_width + 18)
        self.layout.setContentsMargins(8, 1, 0, AXIS_HEIGHT + 1)

    def show_levels(self, label: str, low: float, high: float) -> None:
        if (label, low, high) != self._shown:
            self._shown, axis = (label, low, high), self.getAxis("right")
            axis.setLabel(label, **axis.labelStyle)
            axis.resizeEvent()  # which centres it
            self._ramp.setRect(0, low, 1, high - low)
            self.setRange(xRange=(0, 1), yRange=(low, high), padding=0)

    def restyle(self, theme: Theme) -> None:
        self.getAxis("right").restyle(theme)
