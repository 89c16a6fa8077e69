"""Panels by themselves, on made-up reports: nothing may be lost or cut for lack of pixels."""

from dataclasses import replace

import numpy as np
import pytest
from dashboard_helpers import wait_until
from PyQt5.QtWidgets import QApplication, QTabBar

from testbed.dashboard.application import start_qt
from testbed.dashboard.layouts import LAYOUTS
from testbed.dashboard.panels.constellations import REACH, ConstellationsPanel
from testbed.dashboard.panels.link import LinkPanel
from testbed.dashboard.panels.signal.panel import SignalPanel
from testbed.dashboard.panels.signal.pixels import covered, pixels_of
from testbed.dashboard.panels.signal.plots import TimeAxis
from testbed.dashboard.panels.spectrum import SpectrumPanel
from testbed.dashboard.scene import Scene
from testbed.dashboard.theme import DARK
from testbed.link.remote.messages import BurstView, Report, Result, Session, Status
from testbed.link.remote.signal_picture import N_BINS, SignalPicture
from testbed.link.remote.spectrum import Spectra

SESSION = Session("made up", "replay", True, "", "wifi", 20e6, 20e6, 64, 16, np.arange(-26, 27))


def shown(qtbot, kind, size, **parts):
    start_qt()
    scene = Scene()
    scene.update(Report("", session=SESSION, **parts))
    qtbot.addWidget(panel := kind())
    panel.resize(*size)
    panel.show()
    for _ in range(2):  # the first round settles the sizes
        panel.draw(scene)
        panel.grab()
    return panel


def picture(column=0, row=0):
    """A second in 1000 columns, with one strong cell."""
    power, density = np.full(1000, 1e-6), np.full((1000, N_BINS), 1e-12)
    power[column], density[column, row] = 1e-2, 1e-8
    return SignalPicture(0, 1, 1e-3, 20e6, power, power, density, density, np.ones(1000), np.array([column]), 20e6)


@pytest.mark.parametrize("n_pixels", [7, 333, 999, 1000, 1251])
def test_no_column_and_no_burst_falls_between_two_pixels(n_pixels):
    edges_s = np.linspace(0, 1, n_pixels + 1)
    for column in (0, 1, 2, 500, 501, 502, 998, 999):
        pixels = pixels_of([picture(column, 9)], edges_s, peak=True)
        strong = pixels.peak_db > -21
        assert pixels.times_s[strong].mean() == pytest.approx((column + 0.5) / 1000, abs=1 / n_pixels)
        assert np.array_equal(pixels.density[:, 9] > 1e-9, strong) and np.array_equal(pixels.gaps, strong)
    assert covered(edges_s * 1e9, np.array([123_456_789]), np.array([123_456_790])).sum() == 1


@pytest.mark.parametrize("row", [100, 101, 102, 103])
def test_no_tone_falls_between_two_rows_of_pixels(qtbot, row):
    panel = shown(qtbot, SignalPanel, (500, 200), overview=picture(500, row))
    assert len(panel.image.image) <= panel.spectrogram.vb.height() and panel.image.image.max() == pytest.approx(
        -80, abs=5
    )


def test_a_sketch_is_hatched_and_never_rounds_up_to_the_whole(qtbot):
    read = np.append(np.ones(999), 0.9)
    panel = shown(qtbot, SignalPanel, (1300, 400), overview=replace(picture(), read=read))
    assert "only 99.9% read" in panel.remark.text()
    for plot in panel.plots:
        assert plot.marks.bands[0].spans_us == pytest.approx(np.array([[999_000, 1e6]]), abs=1000)
    panel.measure.trigger()
    assert "mean power −60.0 dBFS" in panel.readout.text()
    panel.cursors.times[1].setValue(1e6)
    assert "mean power –" in panel.readout.text()


def test_the_time_axis_tells_microseconds_apart_deep_in_a_file(qapp):
    axis = TimeAxis()
    axis.setRange(25e6, 25e6 + 3)
    assert axis.unit[0] == "s" and axis.tickStrings([25e6 + 0.5, 25e6 + 1], 1, 0.5) == ["25.0000005", "25.0000010"]


def test_points_off_the_scale_are_marked_at_its_edge(qtbot):
    symbols = np.array([0.7 + 0.7j] * 17 + [40 + 20j, -3j, np.inf], np.complex64)
    burst = BurstView(0, 0, "data", 12, 100, results={"ls": Result(symbols=symbols)})
    panel = shown(qtbot, ConstellationsPanel, (400, 300), status=Status(("ls",)), burst=burst)
    square = panel.squares["ls"]
    assert (
        square.beyond / REACH == pytest.approx([1 + 0.5j, -1j, 1 + 1j]) and "15% of the points" in panel.remark.text()
    )
    box, image = square.mapRectToScene(square.square()), panel.view.viewport().grab().toImage()
    assert image.pixelColor(round(box.center().x()), round(box.bottom()) - 2).name() == DARK.alarm


@pytest.mark.parametrize("size", [(340, 150), (415, 200), (1354, 600)])
def test_the_link_panel_cuts_no_figure(qtbot, size):
    burst = BurstView(0, 0, "data", 12, 100, snr_db=-10.5, cfo_hz=-1234e3, clock_ppm=-123.4, level_dbfs=-100.5)
    panel = shown(qtbot, LinkPanel, size, status=Status(counts={"detected": 123_456_789}), burst=burst)
    assert panel.figures["level_dbfs"].text() == "−100.5 dBFS"
    for label in panel.figures.values():
        assert label.fontMetrics().horizontalAdvance(label.text()) <= label.width()


def test_samples_that_are_all_zero_have_no_level(qtbot):
    spectra = Spectra(20e6, memory=0)
    spectra.add(np.zeros(4096, complex))
    status = Status(spectra_db=spectra.take().astype(np.float32))
    link, spectrum = (shown(qtbot, kind, (415, 200), status=status) for kind in (LinkPanel, SpectrumPanel))
    assert link.figures["level_dbfs"].text() == "–" and not spectrum.plots[0].drawn


def test_each_layout_shows_its_own_panels_in_a_small_window(window):
    workspace = window.workspace
    window.scene.update(Report("", session=SESSION))
    window.pages.setCurrentWidget(window.plots)
    for name in (*LAYOUTS, *LAYOUTS, *reversed(LAYOUTS)):  # from the second time on, as it was left
        window.commands.layouts[name].trigger()
        workspace.draw()
        fronts = {stack[0].key for _, widths in LAYOUTS[name].rows for stack in widths}
        wait_until(lambda fronts=fronts: {key for key, dock in workspace.docks.items() if dock.is_on_view} == fronts)
        assert (window.width(), window.height()) == (1366, 768)
        assert all(bar.count() > 1 or bar.visibleRegion().isEmpty() for bar in workspace.findChildren(QTabBar))


def test_a_banner_that_comes_and_goes_leaves_the_panels_their_sizes(window):
    window.scene.update(Report("", session=SESSION))
    window.pages.setCurrentWidget(window.plots)
    window.workspace.show_layout("signal")
    heights = []
    for text in ("", *["Trouble\n" * 8, ""] * 4):
        window.pages.setCurrentWidget(window.waiting)  # as between two sources
        window.banner.complain(text)
        QApplication.processEvents()
        window.pages.setCurrentWidget(window.plots)
        for _ in range(3):
            window.workspace.draw()
            QApplication.processEvents()
        heights.append([dock.height() for dock in window.workspace.docks.values() if dock.is_on_view])
    assert heights[1] != heights[0] and heights[-1] == pytest.approx(heights[0], abs=6)
