import math

import numpy as np
import pyqtgraph as pg
from PyQt5.QtCore import Qt, QTimer
from PyQt5.QtGui import QCursor, QPen
from PyQt5.QtWidgets import QAction, QComboBox, QToolTip

from testbed.common.arrays import Mask, Real
from testbed.dashboard.line import Curve
from testbed.dashboard.panels.frames import NOT_KEPT
from testbed.dashboard.panels.panel import Cell, PlotPanel, Table
from testbed.dashboard.panels.signal.cursors import Cursors
from testbed.dashboard.panels.signal.pixels import Pixels, covered, in_db, mean_power_db, pixels_of, runs
from testbed.dashboard.panels.signal.plots import MEAN, PEAK, Band, TimePlot, brush, time_text
from testbed.dashboard.panels.signal.sight import Sight
from testbed.dashboard.picture import ColourScale, Picture
from testbed.dashboard.plot import Plot, SteadyRange
from testbed.dashboard.scene import Scene
from testbed.dashboard.theme import Theme
from testbed.dashboard.widgets import ShortLabel, button, figure, tip
from testbed.link.remote.frames import FCS
from testbed.link.remote.signal_picture import N_BINS, SignalPicture

TICK_MS = 100
DEPTH_DB = 80  # of either scale; exact zeros would stretch it without end
MARK_HEIGHT = 6
CLICK_PIXELS = 4  # a click may miss a burst by so much
DENSITIES = {"Mean density": False, "Peak density": True}


class SignalPanel(PlotPanel):
    key = "signal"
    title = "Signal"
    explanation = (
        "The samples' power and spectrum against time, whether or not they decode. The grey curve is the strongest "
        "128 samples in each pixel, and Peak density likewise brings out what is too short for the mean. Bars mark "
        "the bursts: red if the check sum fails, grey if skipped, faint if filtered out. Click one to select it. "
        "Hatching covers what is only sampled so far, and an amber line is where samples may be missing. Dashed lines "
        "bound the band that the receiver hears."
    )
    interval_s = 0.1

    def __init__(self) -> None:
        super().__init__()
        self.power, self.spectrogram = self.plots = [TimePlot(), TimePlot()]
        self.sight = Sight()
        self.pixels: Pixels | None = None
        self.image, self._scale, self._levels = Picture(), ColourScale(axis_width=50), SteadyRange(10, patience=40)
        self.band = [pg.InfiniteLine(angle=0, pen=pg.mkPen("w", style=Qt.PenStyle.DashLine)) for _ in range(2)]
        self._scene = Scene()
        self._drawn: object = None
        self._marked: object = None
        self._hertz = "MHz", 1e6
        self._arrange()

        self.cursors = Cursors(self.power, self.spectrogram)
        self.cursors.moved.connect(self._read_cursors)
        self.density = QComboBox()
        self.density.addItems(DENSITIES)
        self.density.setFocusPolicy(Qt.FocusPolicy.TabFocus)
        self.density.currentTextChanged.connect(self._choose_density)
        self.to_burst, self.measure = self._action("Zoom to the burst", "Z"), self._action("Cursors", "C")
        self.to_burst.triggered.connect(self._zoom_to_burst)
        self.measure.setCheckable(True)
        self.measure.toggled.connect(self._show_cursors)
        self.tools = [button(self.to_burst), button(self.measure), self.density]
        for plot in self.plots:
            plot.moved.connect(self._zoom)
            plot.clicked.connect(self._select)
        timer = QTimer(self)
        timer.timeout.connect(self._tick)
        timer.start(TICK_MS)

    def draw(self, scene: Scene) -> None:
        self._scene, sight = scene, self.sight
        sight.follow(scene)
        if (overview := sight.overview) is None:
            self.pixels = self._drawn = None
            for part in (self.power, self.spectrogram, self._scale):
                part.setOpacity(0)
            self.remark.clear()
            awaited = "Waiting for samples" if scene.history.live else "Reading the file"
            self.notice.setText(f"No picture of the signal: {scene.look_error}" if scene.look_error else awaited)
            self.notice.show()
            return
        size = self.spectrogram.vb.size()
        drawn = sight.pictures, sight.span_s, size, self.density.currentText(), scene.theme, scene.level_unit
        if drawn != self._drawn:
            self._drawn = drawn
            edges_s = np.linspace(*sight.span_s, max(round(size.width()), 2) + 1)
            self.pixels = pixels_of(sight.pictures, edges_s, DENSITIES[self.density.currentText()])
            self._draw_power(scene, overview, self.pixels)
            self._draw_spectrogram(scene, overview, self.pixels)
            self._read_cursors()
            for plot in self.plots:
                plot.vb.prepareForPaint()  # left until the painting, this would ask for a second one
        assert self.pixels
        self._mark(scene, overview, self.pixels)
        self.remark.setText(self._caveat(scene, overview, self.pixels))
        self.remark.setToolTip(tip(self.remark.text()))
        self.to_burst.setEnabled(sight.burst_span_s(scene) is not None)
        self._scale.setOpacity(1)
        self.say("")

    def table(self) -> Table:
        """A row for each pixel, with the densities in columns that are named after their frequency."""
        pixels, overview, kind = self.pixels, self.sight.overview, self.density.currentText().split()[0].lower()
        names = ["time_s", "share_read", "mean_dbfs", "peak_dbfs"]
        if pixels is None or overview is None:
            return names, []
        names += (f"{kind}_dbfs_per_hz_at_{hz:.9g}_hz" for hz in _frequencies_hz(overview))
        levels = np.column_stack([pixels.mean_db, pixels.peak_db, in_db(pixels.density)]).astype(float).round(2)
        values = np.column_stack([pixels.times_s, pixels.read, levels])
        rows: list[list[Cell]] = values[np.isfinite(pixels.mean_db)].tolist()
        return names, rows

    def legend(self, scene: Scene) -> dict[str, QPen]:
        return {f"{name} power": pen for name, pen in super().legend(scene).items()}

    def readings(self, plot: Plot, x: float, y: float) -> str:
        pixels, overview, unit = self.pixels, self.sight.overview, self._scene.level_unit
        if pixels is None or overview is None:
            return ""
        place = int(np.abs(pixels.times_s - self._time_s(x)).argmin())
        if np.isnan(pixels.mean_db[place]):
            return "No samples"
        mean, peak = (figure(float(levels[place]), unit) for levels in (pixels.mean_db, pixels.peak_db))
        lines = [f"At {time_text(x, self._pixel_us())}", f"mean {mean}, peak {peak}"]
        if plot is self.spectrogram:
            frequencies_hz = _frequencies_hz(overview)
            row = int(np.abs(frequencies_hz - y * self._hertz[1]).argmin())
            density = figure(float(in_db(pixels.density[place, row])), f"{unit}/Hz")
            lines.append(f"{density} at {self._frequency_text(frequencies_hz[row] / self._hertz[1])}")
        return "\n".join(lines)

    def restyle(self, theme: Theme) -> None:
        super().restyle(theme)
        self._scale.restyle(theme)
        self.cursors.restyle(theme)

    def reset_axes(self) -> None:
        super().reset_axes()
        self._levels.reset()
        self.sight.zoom_out()
        self._drawn = None

    def _arrange(self) -> None:
        for place, (plot, share) in enumerate(zip(self.plots, (2, 3), strict=True)):
            self.view.addItem(plot, place, 0)
            self.view.ci.layout.setRowStretchFactor(place, share)
        self.view.addItem(self._scale, 1, 1)
        self.view.ci.setContentsMargins(4, 4, 6, 2)
        self.power.getAxis("bottom").setStyle(showValues=False)
        self.power.getAxis("bottom").setHeight(12)
        for item in (self.image, *self.band):
            self.spectrogram.addItem(item, ignoreBounds=True)
        self.readout = ShortLabel()
        self.readout.setAlignment(Qt.AlignmentFlag.AlignCenter)
        self.readout.hide()
        self._layout.addWidget(self.readout, 1, 0)

    def _action(self, text: str, key: str) -> QAction:
        action = QAction(text, self)
        action.setShortcut(key)
        action.setToolTip(f"{text} ({key})")
        return action

    def _tick(self) -> None:
        """Also while the view is frozen, when no report makes the window redraw it."""
        if self.is_on_view:
            sight, before = self.sight, (self.sight.pictures, self.sight.span_s, self.sight.is_held)
            sight.follow(self._scene)
            self.stale |= (sight.pictures, sight.span_s, sight.is_held) != before
            if look := sight.look():
                self.asked.emit(look)

    def _draw_power(self, scene: Scene, overview: SignalPicture, pixels: Pixels) -> None:
        first_us, last_us = self._x(pixels.edges_s[[0, -1]]).tolist()
        low_us, high_us = self._x(np.array([overview.first_s, overview.stop_s])).tolist()
        for plot in self.plots:
            plot.vb.setLimits(xMin=low_us, xMax=high_us, minXRange=1e6 * self.sight.shortest_s)
            plot.setXRange(first_us, last_us, padding=0)
        times_us, plot = self._x(pixels.times_s), self.power
        plot.name_axis("y", f"Power ({scene.level_unit})")
        plot.fit_y((pixels.mean_db, pixels.peak_db + 2), depth=DEPTH_DB)
        curves = {PEAK: Curve(times_us, pixels.peak_db), MEAN: Curve(times_us, pixels.mean_db)}
        plot.show_curves(scene, curves, keep_in_view=True)

    def _draw_spectrogram(self, scene: Scene, overview: SignalPicture, pixels: Pixels) -> None:
        plot, rate_hz, session = self.spectrogram, overview.sample_rate_hz, scene.session
        self._hertz = unit, unit_hz = ("MHz", 1e6) if rate_hz >= 2e6 else ("kHz", 1e3)
        bottom, height = (-0.5 - 0.5 / N_BINS) * rate_hz / unit_hz, rate_hz / unit_hz
        whence = "before the newest sample" if scene.history.live else "in the file"
        plot.name_axis("x", f"Time {whence} ({plot.getAxis('bottom').unit[0]})")
        plot.name_axis("y", f"Offset ({unit})")
        plot.limit("y", bottom, height / 2, padding=0)
        plot.has_scale = True
        width_hz = session.bandwidth_hz if session else rate_hz
        for line, side in zip(self.band, (-0.5, 0.5), strict=True):
            line.setValue((overview.shift_hz + side * width_hz) / unit_hz)
            line.setVisible(width_hz < 0.99 * rate_hz)

        density = pixels.density
        while density.shape[1] > max(plot.vb.height(), 16):  # or a tone could fall between two rows of pixels
            density = np.maximum(density[:, ::2], density[:, 1::2])
        rows, heard = in_db(density).T, np.flatnonzero(np.isfinite(density[:, 0]))
        self.image.setVisible(bool(heard.size))
        if heard.size:
            strong_db = float(np.fmax.reduce(rows, axis=None))
            weak_db = max(float(np.percentile(rows[:, heard[:: 1 + len(heard) // 64]], 20)), strong_db - DEPTH_DB)
            low, high = self._levels.fit(weak_db, strong_db)
            self._scale.show_levels(f"Density ({scene.level_unit}/Hz)", low, high)
            self.image.setImage(np.ascontiguousarray(rows), levels=(low, high))
            first_us, last_us = self._x(pixels.edges_s[[0, -1]]).tolist()
            self.image.setRect(first_us, bottom, last_us - first_us, height)

    def _mark(self, scene: Scene, overview: SignalPicture, pixels: Pixels) -> None:
        def spans_us(mask: Mask) -> Real:
            return self._x(pixels.edges_s[runs(mask)])

        theme, frames = scene.theme, self.sight.frames
        if (marked := (pixels, frames.oldest, frames.n_heard, frames.filter)) != self._marked:
            self._marked, edges = marked, pixels.edges_s * overview.source_rate_hz
            rows = frames.rows[self.sight.rows_between(edges[0], edges[-1])]
            passes, fcs = frames.filter.passes(rows, frames.kinds), rows["fcs"]
            is_bad, is_skipped = fcs == FCS.index("bad"), fcs == FCS.index("skipped")
            starts, stops = rows["start"], rows["start"] + rows["n_samples"]
            bars = [
                Band(spans_us(covered(edges, starts[chosen], stops[chosen])), paint, MARK_HEIGHT)
                for chosen, paint in (
                    (~passes, brush(theme.muted, 60)),
                    (passes & is_skipped, brush(theme.muted)),
                    (passes & ~is_skipped & ~is_bad, brush(theme.accent)),
                    (passes & is_bad, brush(theme.alarm)),
                )
            ]
            if len(rows) < len(edges) / 4:  # a notch parts bursts that follow on without a pause
                joined = starts[1:][starts[1:] - stops[:-1] < 2 * (edges[1] - edges[0])]
                notches_us = self._x(np.column_stack([joined, joined]) / overview.source_rate_hz)
                bars.append(Band(notches_us, brush(theme.panel), MARK_HEIGHT))
            sampled = Band(spans_us(pixels.read < 1), brush(theme.warning, 150, Qt.BrushStyle.BDiagPattern))
            gaps = Band(spans_us(pixels.gaps), brush(theme.warning))
            self.power.mark(self.power.marks, sampled, gaps, *bars)
            self.spectrogram.mark(self.spectrogram.marks, sampled)
        span_s = self.sight.burst_span_s(scene)
        selected_us = self._x(np.array(span_s or ())).reshape(-1, 2)
        shades = Band(selected_us, brush(theme.text, 30)), Band(selected_us, brush(theme.text), 2 * MARK_HEIGHT)
        self.power.mark(self.power.selection, *shades)

    def _caveat(self, scene: Scene, overview: SignalPicture, pixels: Pixels) -> str:
        """What the picture leaves out."""
        if scene.history.live:
            span = time_text(span_us := 1e6 * (overview.stop_s - overview.first_s), span_us / 100)
            if self.sight.is_held:
                return f"{span}, held; " + ("the view is frozen" if scene.frozen else "a double click goes on")
            return f"the newest {span}" + "; samples between two pictures are not shown" * overview.skips
        parts = []
        if pixels.share_read < 1:
            share = math.floor(1000 * pixels.share_read) / 1000
            parts.append(f"only {share:.1%} read so far: the hatched part is sampled, and may hide bursts")
        if scene.timeline and scene.timeline.searched < 1:
            parts.append(f"bursts are marked in the first {scene.timeline.searched:.0%} of the file")
        return " · ".join(parts) or "all samples read"

    def _zoom(self, first_us: float, last_us: float) -> None:
        self.sight.zoom(self._time_s(first_us), self._time_s(last_us))
        self.stale = True

    def _zoom_to_burst(self) -> None:
        self.sight.zoom_to_burst(self._scene)
        self.stale = True

    def _select(self, x: float) -> None:
        number = self.sight.burst_at(self._time_s(x), CLICK_PIXELS * self._pixel_us() / 1e6)
        if number is not None and self._scene.can_show(number):
            self.show_frame(self._scene, number)
        elif number is not None:
            QToolTip.showText(QCursor.pos(), tip(NOT_KEPT), self)

    def _choose_density(self) -> None:
        self._levels.reset()
        self.stale = True

    def _show_cursors(self, visible: bool) -> None:
        """On the edges of the selected burst if that is plain to see, and otherwise in the middle."""
        (left, right), (_, top) = self.spectrogram.vb.viewRange()
        first, last = self._x(np.array(self.sight.burst_span_s(self._scene) or (math.nan, math.nan))).tolist()
        if not (left <= first and last <= right and last - first > 20 * self._pixel_us()):
            first, last = (2 * left + right) / 3, (left + 2 * right) / 3
        self.cursors.place((first, last), (-top / 2, top / 2))
        self.cursors.set_visible(visible)
        self.readout.setVisible(visible)
        self._read_cursors()

    def _read_cursors(self) -> None:
        if not self.measure.isChecked():
            return
        (first_us, last_us), (low, high), step_us = self.cursors.times_us, self.cursors.heights, self._pixel_us()
        first, last, between = (time_text(value, step_us) for value in (first_us, last_us, last_us - first_us))
        times_s = self._time_s(first_us), self._time_s(last_us)
        means_db = (mean_power_db(picture, *times_s) for picture in reversed(self.sight.pictures))
        mean = figure(next((mean_db for mean_db in means_db if mean_db is not None), None), self._scene.level_unit)
        lower, upper, width, centre = map(self._frequency_text, (low, high, high - low, (low + high) / 2))
        self.readout.setText(
            f"{first} to {last}: {between} long, mean power {mean}   ·   "
            f"{lower} to {upper}: {width} wide, centred on {centre}"
        )

    def _frequency_text(self, height: float) -> str:
        bottom, top = self.spectrogram.vb.viewRange()[1]
        return figure(height, self._hertz[0], max(math.ceil(-math.log10((top - bottom) / N_BINS)), 0))

    def _pixel_us(self) -> float:
        left, right = self.spectrogram.vb.viewRange()[0]
        return float(right - left) / max(float(self.spectrogram.vb.width()), 1)

    def _x(self, times_s: Real) -> Real:
        return 1e6 * (times_s - self.sight.origin_s)

    def _time_s(self, x: float) -> float:
        return x / 1e6 + self.sight.origin_s


def _frequencies_hz(picture: SignalPicture) -> Real:
    return (np.arange(N_BINS) / N_BINS - 0.5) * picture.sample_rate_hz
