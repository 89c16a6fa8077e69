"""Two lines across time and two across frequency, to drag and measure with."""

import pyqtgraph as pg
from PyQt5.QtCore import QObject, pyqtSignal

from testbed.dashboard.panels.signal.plots import TimePlot
from testbed.dashboard.theme import Theme

COLOUR = "#ff5fc8"  # which stands out on either theme, and on all the spectrogram's colours


class Cursors(QObject):
    moved = pyqtSignal()

    def __init__(self, power: TimePlot, spectrogram: TimePlot) -> None:
        super().__init__()
        self.times = [self._line(spectrogram, 90) for _ in range(2)]
        self.frequencies = [self._line(spectrogram, 0) for _ in range(2)]
        self._lines = [*self.times, *self.frequencies]
        for line in self.times:
            self._lines.append(twin := self._line(power, 90))
            for one, other in ((line, twin), (twin, line)):
                one.sigPositionChanged.connect(lambda one, other=other: other.setValue(one.value()))

    @property
    def times_us(self) -> list[float]:
        return sorted(line.value() for line in self.times)

    @property
    def heights(self) -> list[float]:
        """In the unit of the frequency axis."""
        return sorted(line.value() for line in self.frequencies)

    def place(self, times_us: tuple[float, float], heights: tuple[float, float]) -> None:
        for line, value in zip((*self.times, *self.frequencies), (*times_us, *heights), strict=True):
            line.setValue(value)

    def set_visible(self, visible: bool) -> None:
        for line in self._lines:
            line.setVisible(visible)

    def restyle(self, theme: Theme) -> None:
        for line in self._lines:
            line.setPen(pg.mkPen(COLOUR, width=2))
            line.setHoverPen(pg.mkPen(theme.text, width=3))

    def _line(self, plot: TimePlot, angle: int) -> pg.InfiniteLine:
        line = pg.InfiniteLine(angle=angle, movable=True)
        line.setZValue(20)
        line.hide()
        line.sigPositionChanged.connect(self.moved)
        plot.addItem(line, ignoreBounds=True)
        return line
