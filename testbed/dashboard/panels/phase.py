import numpy as np

from testbed.dashboard.curves import common_rotation
from testbed.dashboard.line import over_carriers
from testbed.dashboard.panels.panel import PlotPanel
from testbed.dashboard.plot import Plot
from testbed.dashboard.scene import Scene


class PhasePanel(PlotPanel):
    key = "phase"
    title = "Phase"
    is_of_one_burst = True
    explanation = (
        "The receiver's early FFT window gives all estimates the same steep slope. The reference's mean delay and "
        "phase are therefore taken out of every curve alike; without a reference, those of the first estimate."
    )
    columns = "carrier", "phase_deg"

    def __init__(self) -> None:
        super().__init__(Plot("", "Phase (°)", y_step=30))
        self.plots[0].getAxis("left").steps = 15, 30, 45, 90, 180
        self.remark.setText("common delay removed")

    def draw(self, scene: Scene) -> None:
        if scene.session is None:
            return
        plot, carriers, responses = self.plots[0], scene.carriers(scene.session), scene.responses()
        rotation = common_rotation(carriers, next(iter(responses.values()))) if responses else 1
        phases = {name: np.degrees(np.angle(values * rotation)) for name, values in responses.items()}
        plot.span_carriers(scene.session)
        reach = min(max((np.abs(phase).max() for phase in list(phases.values())[:1]), default=0) + 15, 179)
        plot.fit_y([np.array([-reach, reach])])
        plot.show_curves(scene, {name: over_carriers(carriers, phase, wrap=180) for name, phase in phases.items()})
        self.say("" if responses else scene.why_empty())
