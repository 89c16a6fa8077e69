import numpy as np

from testbed.common.arrays import Complex, Ints, Real
from testbed.dashboard.curves import common_rotation, magnitude_db
from testbed.dashboard.line import over_carriers
from testbed.dashboard.panels.panel import PlotPanel
from testbed.dashboard.plot import Plot
from testbed.dashboard.scene import Scene

WRAP_DEG = 190  # not 180, where the far side of a null lies, and would flicker between top and bottom
NULL_DB = -50  # against the strongest carrier


class PhasePanel(PlotPanel):
    key = "phase"
    title = "Phase"
    is_of_one_burst = True
    explanation = (
        "The receiver's early FFT window gives all estimates the same steep slope. The reference's mean delay and "
        "phase are therefore taken out of every curve alike; without a reference, those of the first estimate. A "
        "carrier on which that curve has a null has no phase, and is left out."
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
        phases = _phases(carriers, responses) if responses else {}
        if responses:
            lead_db = magnitude_db(next(iter(responses.values())))
            kept = ~(lead_db < lead_db.max() + NULL_DB)
            carriers, phases = carriers[kept], {name: phase[kept] for name, phase in phases.items()}
        plot.span_carriers(scene.session)
        reach = min(max((np.abs(phase).max() for phase in list(phases.values())[:1]), default=0) + 15, 209)
        plot.fit_y([np.array([-reach, reach])])
        plot.show_curves(scene, {name: over_carriers(carriers, phase, wrap=180) for name, phase in phases.items()})
        self.say("" if responses else scene.why_empty())


def _phases(carriers: Ints, responses: dict[str, Complex]) -> dict[str, Real]:
    """In degrees, each within half a turn of the first, so that all curves wrap on the same carriers."""
    first = next(iter(responses.values()))
    rotation = common_rotation(carriers, first)
    phases = {name: np.degrees(np.angle(values * rotation)) for name, values in responses.items()}
    lead = (next(iter(phases.values())) - WRAP_DEG) % 360 + WRAP_DEG - 360
    return {name: lead + (phase - lead + 180) % 360 - 180 for name, phase in phases.items()}
