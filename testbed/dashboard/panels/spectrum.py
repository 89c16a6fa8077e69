import numpy as np
from PyQt5.QtGui import QPen

from testbed.dashboard.curves import is_silent
from testbed.dashboard.line import Curve, solid_pen
from testbed.dashboard.panels.panel import PlotPanel
from testbed.dashboard.plot import Plot
from testbed.dashboard.scene import Scene

LIVE, REPLAYED = ("strongest", "quietest"), ("burst", "pause")  # the names of the two curves


class _SpectrumPlot(Plot):
    shows_a_burst = False

    def pen_for(self, scene: Scene, name: str, dense: bool) -> QPen:
        return solid_pen(scene.theme.text if name in (LIVE[0], REPLAYED[0]) else scene.theme.reference, 1)


class SpectrumPanel(PlotPanel):
    key = "spectrum"
    title = "Spectrum"
    explanation = (
        "Live, the strongest stretch of the recent samples, and in grey the quietest, which shows the noise and any "
        "interference. In a replay, the burst on show, and in grey the pause beside it."
    )
    columns = "frequency_mhz", "density_dbfs_per_hz"
    interval_s = 0.1

    def __init__(self) -> None:
        super().__init__(_SpectrumPlot("Frequency offset (MHz)", "Density (dBFS/Hz)", y_step=10))

    def draw(self, scene: Scene) -> None:
        plot, spectra_db = self.plots[0], scene.status.spectra_db
        if spectra_db is None or scene.session is None or is_silent(spectra_db[0]):
            plot.show_curves(scene, {})
            self.remark.clear()
            self.say("Waiting for samples" if spectra_db is None else "The samples are all 0")
            return
        span_mhz = scene.session.sample_rate_hz / 1e6
        frequencies_mhz = np.fft.fftshift(np.fft.fftfreq(spectra_db.shape[1])) * span_mhz
        strongest, quietest = (Curve(frequencies_mhz, density_db) for density_db in spectra_db)
        plain, grey = REPLAYED if scene.n_listed else LIVE
        curves = {grey: quietest, plain: strongest}
        plot.show_curves(scene, {name: curve for name, curve in curves.items() if np.isfinite(curve.y).any()})
        self.remark.setText(f"grey: {grey}" * (grey in plot.drawn))
        plot.name_axis("y", f"Density ({scene.level_unit}/Hz)")
        plot.limit("x", -0.52 * span_mhz, 0.52 * span_mhz)
        plot.fit_y(spectra_db, depth=70)
        self.say("")
