"""One window on one recording, with its real receiver process. What it plots is held against a receiver run here."""

import csv
import json
from xml.etree import ElementTree

import numpy as np
import pytest
from dashboard_helpers import (
    N_BURSTS,
    choose_file,
    click,
    confirm,
    dialog,
    open_dialogs,
    panel,
    press,
    shown_window,
    type_into,
    wait_for_burst,
    wait_for_controls,
    wait_until,
)
from PyQt5.QtCore import QEvent, QPoint, QPointF, Qt
from PyQt5.QtGui import QColor, QHelpEvent, QImage, QPainter, QWheelEvent
from PyQt5.QtSvg import QSvgRenderer
from PyQt5.QtTest import QTest
from PyQt5.QtWidgets import QApplication, QLabel, QToolTip

from testbed.dashboard.export import export_panel
from testbed.dashboard.sheet import Sheet
from testbed.dashboard.theme import DARK
from testbed.link.reception import Reception
from testbed.link.remote.controls import Play, Seek, SetEstimators, Tune
from testbed.link.rx_settings import RxSettings

ESTIMATORS = ("ls", "ls-dft", "ls-dft+pd")
TRACKER = "ls-dft+pd:window=20,every=10"


def receive(path, estimators=()):
    with Reception(RxSettings(path, estimators=estimators)) as reception:
        bursts = []
        while not reception.ended:
            bursts += reception.step()
    return bursts


@pytest.fixture(scope="module")
def bursts(recording):
    return receive(recording, (*ESTIMATORS, "lmmse", TRACKER))


@pytest.fixture(scope="module")
def opened(qapp, recording, tmp_path_factory):
    folder = tmp_path_factory.mktemp("recorded")
    with shown_window(folder) as window:
        assert window.pages.currentWidget() is window.welcome
        window.commands.open.trigger()
        choose_file(window, recording)
        wait_for_burst(window, N_BURSTS - 1)  # it plays to the end by itself
        window.folder, window.n_seen = folder, len(window.scene.history.series_db("nmse", "ls")[0])
        yield window


@pytest.fixture
def window(opened, qtbot):
    for control in (SetEstimators(ESTIMATORS), Play(playing=False, loop=False), Seek(2)):
        opened.send(control)
    wait_for_controls(opened)
    wait_for_burst(opened, 2)
    wait_until(lambda: opened.scene.scoreboard.is_complete and len(opened.scene.standings()) == len(ESTIMATORS))
    return opened


def decibels(values):
    return 20 * np.log10(np.abs(values))


def cells(scores):
    grid = scores.grid
    return [[grid.item(row, column).text() for column in range(grid.columnCount())] for row in range(grid.rowCount())]


def test_playing_shows_every_burst(window, bursts):
    assert window.n_seen == len(bursts) == N_BURSTS
    assert window.scene.timeline.starts.tolist() == [burst.start for burst in bursts]
    drawn = panel(window, "nmse").plots[0].drawn
    assert "floor" not in drawn  # the recording holds its true channel
    for text in ESTIMATORS:
        assert drawn[text].x.tolist() == list(range(1, N_BURSTS + 1))
        assert drawn[text].y == pytest.approx([burst.scores[text].nmse_db for burst in bursts], abs=0.01)
    picture = panel(window, "waterfall").image.image[:N_BURSTS]
    assert np.isnan(picture[:, 26]).all()
    expected = [decibels(burst.reference.response) for burst in bursts]
    assert np.delete(picture, 26, axis=1) == pytest.approx(np.array(expected), abs=0.01)


def test_the_channel_plots_are_the_receivers_numbers(window, bursts):
    burst = bursts[2]
    reference = burst.reference.response
    magnitudes, phases = (panel(window, key).plots[0].drawn for key in ("magnitude", "phase"))
    assert magnitudes["reference"].y == pytest.approx(decibels(reference), abs=0.01)
    for text in ESTIMATORS:
        response, curve = burst.scores[text].estimate.response, magnitudes[text]
        assert curve.x.tolist() == [*range(-26, 0), *range(1, 27)]
        assert curve.y == pytest.approx(decibels(response), abs=0.01)
        assert curve.x[~curve.joined].tolist() == [-1, 26]  # the hole at DC stays open
        apart = np.exp(1j * np.radians(phases[text].y - phases["reference"].y))
        assert apart == pytest.approx(np.exp(1j * np.angle(response / reference)), abs=1e-3)


def test_a_curve_is_painted_where_its_numbers_say(window):
    magnitude = panel(window, "magnitude")
    plot, image = magnitude.plots[0], magnitude.view.grab().toImage()
    assert plot.vb.width() > 0.8 * magnitude.width()
    curve, wanted = plot.drawn[ESTIMATORS[-1]], QColor(DARK.colour(2))  # the one on top
    for x, y in zip(curve.x[::5], curve.y[::5], strict=True):
        place = magnitude.view.mapFromScene(plot.vb.mapViewToScene(QPointF(x, y)))
        near = [image.pixelColor(place + QPoint(dx, dy)) for dx in (-1, 0, 1) for dy in (-1, 0, 1)]
        assert min(np.abs(np.subtract(colour.getRgb(), wanted.getRgb())).max() for colour in near) < 40


def test_resting_the_pointer_reads_off_the_curves(window, bursts):
    magnitude = panel(window, "magnitude")
    place = magnitude.view.mapFromScene(magnitude.plots[0].vb.mapViewToScene(QPointF(5, -15)))
    QApplication.sendEvent(magnitude.view.viewport(), QHelpEvent(QEvent.ToolTip, place, place))
    assert f"ls: {decibels(bursts[2].scores['ls'].estimate.response[30]):.2f} dB at 5" in QToolTip.text().replace(
        "−", "-"
    )
    QToolTip.hideText()


def test_constellations_scores_and_link_are_the_receivers_numbers(window, bursts):
    burst, squares = bursts[2], panel(window, "constellations").squares
    rows = {row[0]: row for row in cells(panel(window, "scores"))}
    assert tuple(squares) == ESTIMATORS
    for text, square in squares.items():
        score = burst.scores[text]
        assert np.abs(square.symbols[:, None] - score.symbols).min(axis=1).max() < 1e-3
        assert len(square.symbols) > 500 and len(square.ideal) == 4
        assert square.caption.startswith(f"EVM {score.weighted_evm_db:.1f} dB".replace("-", "−"))
        assert [cell.replace("−", "-") for cell in rows[text][-2:]] == [f"{score.nmse_db:.1f}", "0"]
    mean_db = 10 * np.log10(np.mean([10 ** (each.scores["ls"].nmse_db / 10) for each in bursts]))
    assert rows["ls"][1:3] == ["3", f"{mean_db:.1f}".replace("-", "−")]
    figures = {key: label.text() for key, label in panel(window, "link").figures.items()}
    assert (figures["snr_db"], figures["cfo_hz"]) == (f"{burst.snr_db:.1f} dB", f"{burst.cfo_hz / 1e3:.1f} kHz")
    assert figures["detected"] == figures["fcs_ok"] == str(N_BURSTS)


def test_the_table_sorts(window):
    scores = panel(window, "scores")
    assert [row[0] for row in cells(scores)] == ["ls-dft+pd", "ls-dft", "ls"]
    heading = QPoint(scores.header.sectionViewportPosition(2) + 20, 8)
    for expected in (ESTIMATORS[::-1], ESTIMATORS):
        QTest.mouseClick(scores.header.viewport(), Qt.LeftButton, pos=heading)
        assert tuple(row[0] for row in cells(panel(window, "scores"))) == expected


def test_keys_and_the_timeline_seek(window, bursts):
    for key, place in ((Qt.Key_Right, 3), (Qt.Key_Left, 2), (Qt.Key_End, N_BURSTS - 1), (Qt.Key_Home, 0)):
        press(window, key)
        wait_for_burst(window, place)
    bar = window.transport.timeline
    QTest.mouseClick(bar, Qt.LeftButton, pos=QPoint(round(bar.x_of(window.scene.timeline, bursts[5].start)) + 9, 12))
    wait_for_burst(window, 5)
    drawn = panel(window, "magnitude").plots[0].drawn
    assert drawn["ls"].y == pytest.approx(decibels(bursts[5].scores["ls"].estimate.response), abs=0.01)

    def turn_wheel(notches, keys=Qt.NoModifier):
        place, turn = QPointF(200, 12), QPoint(0, 120 * notches)
        QApplication.sendEvent(
            bar, QWheelEvent(place, place, QPoint(), turn, Qt.NoButton, keys, Qt.NoScrollPhase, False)
        )

    turn_wheel(1)
    wait_for_burst(window, 4)
    turn_wheel(2, Qt.ControlModifier)
    assert bar.span[1] - bar.span[0] == pytest.approx(0.49)
    turn_wheel(-5, Qt.ControlModifier)
    assert bar.span == (0, 1)
    type_into(window.transport.number, "2", enter=True)
    wait_for_burst(window, 1)


def test_play_loop_speed_and_pause(window):
    scene = window.scene
    press(window, Qt.Key_Plus)
    click(window, window.commands.loop)
    wait_until(lambda: scene.status.playback.loop and scene.status.playback.speed == 20)
    press(window, Qt.Key_Space)
    wait_until(lambda: scene.burst.position > 2)
    wait_until(lambda: scene.burst.position < 2)  # it has come round
    click(window, window.commands.play)
    wait_until(lambda: not scene.status.playback.playing)


def test_an_estimator_that_is_added_while_paused_scores_that_burst(window, bursts):
    press(window, Qt.Key_A)
    editor = dialog(window)
    assert editor.spelling.text() not in ESTIMATORS and editor.focusWidget() is editor.starts
    (item,) = editor.starts.findItems("lmmse", Qt.MatchExactly)
    QTest.mouseClick(editor.starts.viewport(), Qt.LeftButton, pos=editor.starts.visualItemRect(item).center())
    confirm(editor)
    wait_until(lambda: "lmmse" in window.scene.results() and not open_dialogs(window))
    drawn = panel(window, "magnitude").plots[0].drawn
    assert drawn["lmmse"].y == pytest.approx(decibels(bursts[2].scores["lmmse"].estimate.response), abs=0.01)

    colours = dict(window.scene.slots)
    for text in ("ls", "ls-dft"):  # the second click comes before the receiver has answered the first
        click(window, window.legend.chips[text].remove)
    wait_until(lambda: tuple(window.legend.chips) == ("ls-dft+pd", "lmmse"))
    assert list(panel(window, "magnitude").plots[0].drawn) == ["reference", "ls-dft+pd", "lmmse"]
    assert window.scene.slots.items() <= colours.items()
    window.send(SetEstimators(()))
    wait_until(lambda: not window.legend.chips)
    assert panel(window, "constellations").notice.text() == "Add an estimator"


def test_tuning_keeps_the_colour_and_a_bad_option_is_explained(window, bursts):
    slot = window.scene.slots["ls-dft+pd"]
    click(window, window.legend.chips["ls-dft+pd"].tune)
    editor = dialog(window)
    edits = editor.cards[1].fields.edits
    type_into(edits["window"], "-3")
    confirm(editor)
    assert "'window' of pd" in wait_until(editor.error.text)
    type_into(edits["window"], "20")
    type_into(edits["every"], "10")
    confirm(editor)
    wait_until(lambda: TRACKER in window.scene.results())
    assert window.scene.status.estimators == ("ls", "ls-dft", TRACKER)
    assert window.scene.slots[TRACKER] == slot
    wait_until(lambda: window.workspace.docks["trace"].is_on_view)

    score, trace = bursts[2].scores[TRACKER], panel(window, "trace")
    assert trace.plots[0].drawn[TRACKER].y == pytest.approx(decibels(score.estimate.track.responses[:, 26]), abs=0.01)
    trace.quantity.setCurrentText("NMSE")
    assert panel(window, "trace").plots[0].drawn[TRACKER].y == pytest.approx(score.trace_nmse_db, abs=0.01)


def test_a_warning_marks_the_mean(window):
    window.send(SetEstimators(("ls", "ls-dft:taps=1")))
    wait_until(lambda: window.scene.scoreboard.is_complete and "ls-dft:taps=1" in window.scene.standings())
    scores = panel(window, "scores")
    marked = {row[0]: place for place, row in enumerate(cells(scores)) if row[2].startswith("⚠")}
    assert list(marked) == ["ls-dft:taps=1"]
    assert "bursts" in scores.grid.item(marked["ls-dft:taps=1"], 2).toolTip()


def test_an_estimator_that_declines_says_why(window):
    window.send(SetEstimators(("ls", "zp-subspace")))
    wait_until(lambda: "zp-subspace" in window.scene.results())
    wait_until(lambda: window.scene.scoreboard.is_complete and "zp-subspace" in window.scene.standings())
    assert "needs zero padding" in cells(panel(window, "scores"))[1][2]


def test_a_refused_control_is_shown(window):
    window.send(Tune(gain_db=10))
    assert "not a radio" in wait_until(window.banner.label.text)
    click(window, window.banner.dismiss)
    assert not window.banner.isVisible()


def test_a_recording_holds_the_bursts_that_were_shown(window, bursts):
    click(window, window.commands.record)
    path = wait_until(lambda: window.scene.status.recording)
    press(window, Qt.Key_Right)
    wait_for_burst(window, 3)
    click(window, window.commands.record)
    wait_until(lambda: path in window.footer.activity.text())
    (meta,) = window.folder.glob("*.sigmf-meta")
    assert str(meta) == path
    assert len(json.loads(meta.read_text())["annotations"]) == 2
    assert [burst.psdu for burst in receive(meta)] == [bursts[2].psdu, bursts[3].psdu]


def export(window, key, path):
    window.workspace.docks[key].exports[path.suffix].trigger()
    choose_file(window, path)
    wait_until(lambda: path.exists() and not window.scene.frozen)
    return path


def test_exports(window, bursts, tmp_path):
    with export(window, "magnitude", tmp_path / "plot.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["curve"] == "ls"]
    expected = decibels(bursts[2].scores["ls"].estimate.response)
    assert [float(row["magnitude_db"]) for row in rows] == pytest.approx(expected, abs=0.01)
    assert {row["simulated"] for row in rows} == {"1"}

    image = QImage(str(export(window, "magnitude", tmp_path / "plot.png")))
    assert image.width() == 2 * panel(window, "magnitude").width()
    lower_half = {image.pixelColor(x, y).name() for x in range(100, 400, 7) for y in range(120, image.height())}
    assert DARK.colour(2) in lower_half

    svg = ElementTree.parse(export(window, "magnitude", tmp_path / "plot.svg"))
    texts = {element.text.strip() for element in svg.iterfind(".//{*}text")}
    assert {"Magnitude (simulated)", "Magnitude (dB)", "reference", *ESTIMATORS} <= texts
    assert not svg.findall(".//{*}image")


def test_the_exported_scoreboard_is_that_of_rx(window, recording, tmp_path):
    with Reception(RxSettings(recording, estimators=ESTIMATORS)) as reception:
        reception.run()
    export_panel(panel(window, "scores"), window.scene, path := tmp_path / "scores.csv")
    rows = {row["estimator"]: row for row in csv.DictReader(path.read_text().splitlines())}
    for text, standing in reception.scoreboard.standings().items():
        for key in ("bursts", "rank", "nmse_db", "low_db", "high_db", "median_nmse_db", "fer", "weighted_evm_db"):
            assert float(rows[text][f"run_{key}"]) == pytest.approx(getattr(standing, key), abs=0.011)


@pytest.mark.parametrize("suffix", [".csv", ".svg"])
def test_every_panel_exports(window, tmp_path, suffix):
    for key in window.workspace.docks:
        export_panel(panel(window, key), window.scene, path := tmp_path / f"{key}{suffix}")
        if suffix == ".svg":
            assert ElementTree.parse(path).findall(".//{*}text")
        else:
            rows = list(csv.reader(path.read_text().splitlines()))
            assert len({len(row) for row in rows}) == 1 and len(rows) >= 1 + (key != "trace")


@pytest.mark.parametrize("key", ["impulse", "waterfall"])
def test_an_svg_stays_within_its_axes(window, tmp_path, key):
    export_panel(shown := panel(window, key), window.scene, path := tmp_path / "plot.svg")
    renderer = QSvgRenderer(str(path))
    size = renderer.viewBox().size()
    image = QImage(size, QImage.Format_RGB32)
    with QPainter(image) as painter:
        renderer.render(painter)
    box = shown.plots[0].vb.sceneBoundingRect().toRect().translated(0, Sheet(shown, window.scene).top)

    def colours(rows):
        return [image.pixelColor(x, y).name() for x in range(box.left(), box.right()) for y in rows]

    assert set(colours([box.top() - 4])) == {DARK.panel}
    assert colours(range(box.bottom() + 5, size.height())).count(DARK.reference) < 10


def test_metadata_is_plain_text(window):
    assert "&lt;b&gt;bold&lt;/b&gt; &lt;img" in window.header.source.toolTip()
    labels = [label for label in window.findChildren(QLabel) if label.isVisible() and not label.isWindow()]
    assert {label.textFormat() for label in labels} == {Qt.PlainText}
    assert window.header.badge.isVisible()


def test_a_panel_is_enlarged_and_the_layout_comes_back(window):
    docks = window.workspace.docks
    press(window, Qt.Key_F2)
    panel(window, "phase")
    before = docks["phase"].size()
    press(window, Qt.Key_2)
    wait_until(lambda: docks["phase"].width() > 1300)
    assert [key for key, dock in docks.items() if dock.isVisible()] == ["phase"]
    press(window, Qt.Key_Escape)
    wait_until(lambda: docks["phase"].size() == before)
    assert (window.width(), window.height()) == (1366, 768)
