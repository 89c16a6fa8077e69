from testbed.dashboard.curves import magnitude_db
from testbed.dashboard.line import over_carriers
from testbed.dashboard.panels.panel import PlotPanel
from testbed.dashboard.plot import Plot
from testbed.dashboard.scene import Scene


class MagnitudePanel(PlotPanel):
    key = "magnitude"
    title = "Magnitude"
    is_of_one_burst = True
    explanation = "Each estimate of the channel over the grey reference, at the level of the received samples."
    columns = "carrier", "magnitude_db"

    def __init__(self) -> None:
        super().__init__(Plot("", "Magnitude (dB)"))

    def draw(self, scene: Scene) -> None:
        if scene.session is None:
            return
        plot, carriers = self.plots[0], scene.carriers(scene.session)
        curves = {name: over_carriers(carriers, magnitude_db(values)) for name, values in scene.responses().items()}
        moves = any(result.trace for result in scene.results().values())
        self.remark.setText("mean over the burst" * moves)
        plot.span_carriers(scene.session)
        plot.show_curves(scene, curves)
        # The first curve alone sets the range, so that one wild estimate does not flatten the rest.
        plot.fit_y([curve.y + margin for curve in list(curves.values())[:1] for margin in (-2, 2)], depth=35)
        self.say("" if curves else scene.why_empty())
