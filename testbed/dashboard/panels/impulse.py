from PyQt5.QtCore import QRectF
from PyQt5.QtGui import QColor, QPainter
from PyQt5.QtWidgets import QStyleOptionGraphicsItem, QWidget

from testbed.dashboard.curves import impulse_response
from testbed.dashboard.line import Curve, PlotWide
from testbed.dashboard.panels.panel import PlotPanel
from testbed.dashboard.plot import Plot
from testbed.dashboard.scene import Scene
from testbed.dashboard.theme import Theme


class _Shade(PlotWide):
    """From 0 to `end`."""

    end, colour = 0.0, QColor()

    def paint(self, painter: QPainter, option: QStyleOptionGraphicsItem, widget: QWidget | None = None) -> None:
        view = self.boundingRect()
        painter.fillRect(view & QRectF(0, view.top(), self.end, view.height()), self.colour)


class ImpulsePanel(PlotPanel):
    key = "impulse"
    title = "Impulse response"
    is_of_one_burst = True
    explanation = (
        "Each estimate, tapered with a Hann window and transformed to delay. Delay counts from the receiver's FFT "
        "window, which opens early. Paths within the shaded guard interval do not disturb the next symbol."
    )
    columns = "delay_us", "magnitude_db"
    interval_s = 0.1

    def __init__(self) -> None:
        super().__init__(Plot("Delay (µs)", "Magnitude (dB)", y_step=10))
        self._guard = _Shade()
        self._guard.setZValue(-10)
        self.plots[0].addItem(self._guard, ignoreBounds=True)
        self.remark.setText("guard shaded")

    def draw(self, scene: Scene) -> None:
        if scene.session is None:
            return
        plot, curves = self.plots[0], {}
        for name, response in scene.responses().items():
            delays_s, magnitudes_db = impulse_response(scene.session, scene.carriers(scene.session), response)
            curves[name] = Curve(delays_s * 1e6, magnitudes_db)
        guard = scene.session.guard if scene.burst is None or scene.burst.guard is None else scene.burst.guard
        self._guard.end = 1e6 * guard / scene.session.bandwidth_hz
        plot.show_curves(scene, curves)
        if first := next(iter(curves.values()), None):
            plot.limit("x", first.x[0], first.x[-1])
            plot.fit_y([first.y, first.y - 45], depth=45)
        self.say("" if curves else scene.why_empty())

    def restyle(self, theme: Theme) -> None:
        super().restyle(theme)
        self._guard.colour = QColor(theme.muted)
        self._guard.colour.setAlpha(22)
