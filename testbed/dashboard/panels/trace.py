import numpy as np
from PyQt5.QtCore import Qt
from PyQt5.QtWidgets import QComboBox, QSpinBox

from testbed.common.arrays import Complex, Real
from testbed.dashboard.curves import magnitude_db
from testbed.dashboard.line import Curve
from testbed.dashboard.panels.panel import PlotPanel, Table
from testbed.dashboard.plot import Plot, SteadyRange
from testbed.dashboard.scene import REFERENCE, Scene
from testbed.dashboard.widgets import figure
from testbed.link.remote.messages import Trace

# What can be shown: its unit, and its column in an exported table.
QUANTITIES = {"Magnitude": ("dB", "magnitude_db"), "Phase": ("°", "phase_deg"), "NMSE": ("dB", "nmse_db")}


class TracePanel(PlotPanel):
    key = "trace"
    title = "In the burst"
    is_of_one_burst = True
    explanation = "How tracking and fast-fading estimators follow the channel from a burst's start to its end."
    columns = "time_us", "magnitude_db"
    interval_s = 0.06

    def __init__(self) -> None:
        super().__init__(Plot("", "Magnitude (dB)", y_step=2))
        self.quantity = QComboBox()
        self.quantity.addItems(QUANTITIES)
        self.quantity.setFocusPolicy(Qt.FocusPolicy.TabFocus)
        self.quantity.currentTextChanged.connect(self.reset_axes)
        self.carrier = QSpinBox()
        self.carrier.setPrefix("carrier ")
        self.carrier.setValue(1)
        self.carrier.setButtonSymbols(QSpinBox.NoButtons)
        self.carrier.setToolTip("Type a carrier, or turn the wheel")
        self.carrier.setFocusPolicy(Qt.FocusPolicy.ClickFocus)
        self.carrier.valueChanged.connect(self.reset_axes)
        self.tools = [self.quantity, self.carrier]
        self._duration = SteadyRange(10)
        self._carrier_shown: int | None = None  # the nearest to the chosen one that the traces hold

    def draw(self, scene: Scene) -> None:
        plot, quantity = self.plots[0], self.quantity.currentText()
        traces = {text: result.trace for text, result in scene.results().items() if result.trace}
        if scene.session:
            self.carrier.setRange(int(scene.session.carriers[0]), int(scene.session.carriers[-1]))
        self.carrier.setEnabled(quantity != "NMSE" and any(trace.carriers is not None for trace in traces.values()))
        self._carrier_shown = None
        curves = self._errors(traces) if quantity == "NMSE" else self._values(traces, quantity)
        on_carrier = "" if self._carrier_shown is None else f", on carrier {figure(self._carrier_shown, digits=0)}"
        plot.name_axis("x", f"Time in the burst (µs){on_carrier}")
        plot.name_axis("y", f"{quantity} ({QUANTITIES[quantity][0]})")
        plot.show_curves(scene, curves)
        if curves:
            plot.limit("x", *self._duration.fit(0, max(float(np.nan_to_num(c.x[-1])) for c in curves.values())))
        if quantity == "Phase":
            plot.limit("y", -190, 190)
        else:
            plot.fit_y((curve.y for curve in curves.values()), depth=40)
        if curves or not scene.responses():
            self.say("" if curves else scene.why_empty())
        elif traces or scene.history.has_tracked:
            self.say("No reference" if traces else "No estimate moves within this burst")
        else:
            self.say("Add an estimator that tracks, such as\nls-dft+pd:window=50,every=25")

    def table(self) -> Table:
        names = ["curve", "time_us", QUANTITIES[self.quantity.currentText()][1], "carrier"]
        return names, [[*row, self._carrier_shown] for row in super().table()[1]]

    def reset_axes(self) -> None:
        super().reset_axes()
        self._duration.reset()

    def _errors(self, traces: dict[str, Trace]) -> dict[str, Curve]:
        return {
            text: Curve(1e6 * trace.nmse_times_s, trace.nmse_db)
            for text, trace in traces.items()
            if trace.nmse_times_s is not None and trace.nmse_db is not None and len(trace.nmse_db)
        }

    def _values(self, traces: dict[str, Trace], quantity: str) -> dict[str, Curve]:
        series: dict[str, tuple[Real, Complex]] = {}
        for text, trace in traces.items():
            column = 0 if trace.carriers is None else int(np.argmin(np.abs(trace.carriers - self.carrier.value())))
            if trace.carriers is not None:
                self._carrier_shown = int(trace.carriers[column])
            if trace.reference is not None and REFERENCE not in series:
                series = {REFERENCE: (trace.times_s, trace.reference[:, column]), **series}
            series[text] = trace.times_s, trace.values[:, column]
        if quantity == "Magnitude":
            return {name: Curve(1e6 * times_s, magnitude_db(values)) for name, (times_s, values) in series.items()}
        curves = {}
        for name, (times_s, values) in series.items():
            phase = np.degrees(np.angle(values))
            curves[name] = Curve(1e6 * times_s, phase, np.append(np.abs(np.diff(phase)) <= 180, False))
        return curves
