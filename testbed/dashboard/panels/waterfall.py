import numpy as np

from testbed.dashboard.history import N_SLOTS, SLOT_S
from testbed.dashboard.panels.panel import Cell, PlotPanel, Table
from testbed.dashboard.picture import ColourScale, Picture
from testbed.dashboard.plot import STALE_OPACITY, Plot, SteadyRange
from testbed.dashboard.scene import Scene
from testbed.dashboard.theme import Theme

HOLD_SLOTS = 15  # when live, a burst fills the slots after it until the next, or for this many
LEAST_SPAN_DB = 6  # so that a flat channel lies in the middle of the colours


class WaterfallPanel(PlotPanel):
    key = "waterfall"
    title = "Waterfall"
    explanation = "The magnitude of the reference over time; without a reference, that of the first estimate."
    interval_s = SLOT_S

    def __init__(self) -> None:
        super().__init__(Plot("", ""))
        self.image = Picture()
        self.plots[0].addItem(self.image, ignoreBounds=True)
        self._levels = SteadyRange(5, patience=N_SLOTS)
        self._scale = ColourScale()
        self.view.addItem(self._scale, 0, 1)
        self.view.ci.setContentsMargins(4, 6, 6, 2)
        self._scene = Scene()

    def draw(self, scene: Scene) -> None:
        if scene.session is None:
            return
        self._scene = scene
        plot, history, carriers = self.plots[0], scene.history, scene.session.carriers
        plot.span_carriers(scene.session)
        plot.span_history(scene, "y")
        filled = np.isfinite(history.channel_db).any(axis=1)
        self.image.setVisible(bool(filled.any()))
        self.image.setOpacity(STALE_OPACITY if scene.is_stale else 1)
        self._scale.setOpacity(bool(filled.any()))
        self.say("" if filled.any() else scene.why_empty())
        if not filled.any():
            return
        slots = np.arange(N_SLOTS)
        last = np.maximum.accumulate(np.where(filled, slots, -N_SLOTS))
        rows = np.where(history.live & (slots - last <= HOLD_SLOTS), last, slots)
        picture = np.full((N_SLOTS, carriers[-1] - carriers[0] + 1), np.nan, np.float32)
        picture[:, carriers - carriers[0]] = history.channel_db[rows]
        sample = history.channel_db[filled, :: 1 + len(carriers) // 128]
        weak_db, strong_db = np.percentile(np.nan_to_num(sample, posinf=0, neginf=0), (3, 99))
        spare_db = max(LEAST_SPAN_DB - (strong_db - weak_db), 0) / 2
        low, high = self._levels.fit(weak_db - spare_db, strong_db + spare_db)
        self.image.setImage(picture, levels=(low, high))
        first, second = history.axis()[:2]
        self.image.setRect(
            carriers[0] - 0.5, first - (second - first) / 2, picture.shape[1], N_SLOTS * (second - first)
        )
        self._scale.show_levels("Magnitude (dB)", low, high)

    def table(self) -> Table:
        history, session = self._scene.history, self._scene.session
        carriers = session.carriers.tolist() if session else []
        rows: list[list[Cell]] = []
        for place, magnitudes_db in zip(history.axis().tolist(), history.channel_db, strict=True):
            if np.isfinite(magnitudes_db).any():
                rows += ([round(place, 6), *cell] for cell in zip(carriers, magnitudes_db.tolist(), strict=True))
        return ["time_s" if history.live else "burst", "carrier", "magnitude_db"], rows

    def restyle(self, theme: Theme) -> None:
        super().restyle(theme)
        self._scale.restyle(theme)

    def reset_axes(self) -> None:
        super().reset_axes()
        self._levels.reset()
