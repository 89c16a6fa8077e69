"""The table of frames, its filter, the errors and the exports, driven in one window on a recording of mixed traffic."""

import csv
import re
import shutil
import subprocess
from copy import copy
from dataclasses import replace

import numpy as np
import pytest
from dashboard_helpers import (
    choose_file,
    click,
    confirm,
    dialog,
    panel,
    shown_window,
    type_into,
    wait_for_burst,
    wait_until,
)
from mixed_traffic import ALICE, BOB, FRAMES, write_mixed_traffic
from PyQt5.QtCore import QPoint, Qt
from PyQt5.QtTest import QTest

import testbed
from testbed.common.errors import UsageError
from testbed.dashboard import documents
from testbed.dashboard.coverage import frames_covered
from testbed.dashboard.export import export_panel
from testbed.dashboard.filter_fields import spelt, with_condition
from testbed.dashboard.panels.frames import NOT_KEPT, FramesPanel
from testbed.dashboard.pdf import Page
from testbed.dashboard.scene import Scene
from testbed.dashboard.theme import DARK
from testbed.estimators.chain import parse_estimator
from testbed.link.remote.controls import Play, SetFilter
from testbed.link.remote.frames import FrameFilter, FrameList, Range
from testbed.link.remote.messages import Coverage, Report, Standings, Status
from testbed.link.remote.views import view_of
from testbed.link.rx_settings import RxSettings
from testbed.scoring.breakdown import Breakdown
from testbed.scoring.error_curves import error_curves

ESTIMATORS = ("ls", "ls-dft+pd:window=20,every=10", "ls-dft:taps=1", "zp-subspace")
pytestmark = pytest.mark.filterwarnings("ignore::testbed.TestbedWarning")


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    write_mixed_traffic(path := tmp_path_factory.mktemp("mixed") / "a_b&c.sigmf-meta")
    return path


@pytest.fixture(scope="module")
def bursts(path):
    return testbed.receive(path, estimators=ESTIMATORS)


@pytest.fixture(scope="module")
def opened(qapp, path):
    with shown_window(path.parent) as window:
        window.listen(RxSettings(path, estimators=ESTIMATORS))
        wait_until(lambda: window.scene.session)
        window.send(Play(speed=100))
        wait_for_burst(window, len(FRAMES) - 1)
        yield window


@pytest.fixture
def window(opened, qtbot):
    opened.send(SetFilter(FrameFilter()))
    wait_for_scores(opened, FrameFilter())
    return opened


def wait_for_scores(window, wanted):
    scene = window.scene
    wait_until(
        lambda: scene.scoreboard.is_complete and scene.scoreboard.coverage.filter == wanted == scene.frames.filter
    )


def column(frames, place):
    return [frames.model.index(row, place).data() for row in range(frames.model.rowCount())]


def click_row(frames, row):
    QTest.mouseClick(frames.grid.viewport(), Qt.LeftButton, pos=QPoint(20, frames.grid.rowViewportPosition(row) + 5))


def test_the_table_sorts_and_a_click_shows_that_burst(window, bursts):
    frames = panel(window, "frames")
    cells = [column(frames, place)[1] for place in range(8)]
    assert cells == [
        "2",
        f"{bursts[1].start / 20e6:.6f}",
        "data",
        "24 Mb/s",
        "600",
        BOB,
        f"{bursts[1].snr_db:.1f}",
        "good",
    ]
    for place, order in ((2, "31724685"), (2, "24681735"), (5, "14726835"), (0, "12345678"), (4, "31784526")):
        heading = QPoint(frames.header.sectionViewportPosition(place) + 20, 8)
        QTest.mouseClick(frames.header.viewport(), Qt.LeftButton, pos=heading)
        assert "".join(column(panel(window, "frames"), 0)) == order
    click_row(frames, 4)
    wait_for_burst(window, 3)
    assert window.scene.burst.start == bursts[3].start
    QTest.keyClick(frames.grid, Qt.Key_Up)
    wait_for_burst(window, 7)


def test_the_plots_and_the_scores_follow_the_filter(window, bursts):
    frames = panel(window, "frames")
    frames.fields["sender"].pick.trigger()
    (entry,) = (each for each in frames.fields["sender"].menu.actions() if each.text() == f"{BOB}\t3")
    frames.fields["sender"].menu.close()
    entry.trigger()
    type_into(frames.fields["length"], ">300", enter=True)
    wait_for_scores(window, FrameFilter(length=Range(301, None), sender=BOB))
    wait_until(lambda: window.scene.frame in (1, 5))
    assert sorted(column(panel(window, "frames"), 0)) == ["2", "6"]
    assert panel(window, "nmse").plots[0].drawn["ls"].x.tolist() == [2, 6]
    assert np.flatnonzero(np.isfinite(window.scene.history.channel_db).any(axis=1)).tolist() == [1, 5]

    covers = f"2 of the 8 frames of the recording (filter: length ≥ 301 bytes, sender {BOB})"
    wanted = testbed.Scoreboard([bursts[1], bursts[5]])["ls"]
    assert panel(window, "scores").footnote.text() == covers
    assert window.scene.standings()["ls"].nmse_db == pytest.approx(wanted.nmse_db, abs=1e-3)
    carriers = panel(window, "carrier_errors")
    assert carriers.footnote.text().startswith(f"{covers}; mean of 2 bursts by the unbiased score")
    breakdown = Breakdown()
    for burst in (bursts[1], bursts[5]):
        breakdown.add(error_curves(burst, {"ls": parse_estimator("ls")}))
    assert carriers.plots[0].drawn["ls"].y == pytest.approx(breakdown.points()["ls"][0].nmse_db, abs=0.01)

    symbols = panel(window, "symbol_errors")
    symbols.quantity.setCurrentText("EVM")
    symbols.scope.setCurrentText("this burst")
    evm_db = panel(window, "symbol_errors").plots[0].drawn["ls"].y
    wanted_db = bursts[window.scene.frame].scores["ls"].weighted_evm_db
    assert 10 * np.log10(np.nanmean(10 ** (evm_db / 10))) == pytest.approx(wanted_db, abs=0.05)
    assert symbols.footnote.text() == f"Frame {window.scene.frame + 1}; against the sent points"

    click(window, window.legend.unfilter)
    wait_for_scores(window, FrameFilter())
    assert not any(field.text() for field in panel(window, "frames").fields.values())


def test_a_bad_filter_is_explained_and_an_empty_one_shows_nothing(window):
    frames = panel(window, "frames")
    type_into(frames.fields["snr_db"], "high", enter=True)
    assert "write it like 10 to 20" in frames.notice.text() and frames.fields["snr_db"].text() == "high"
    type_into(frames.fields["snr_db"], ">90", enter=True)
    wait_for_scores(window, FrameFilter(snr_db=Range(90.1, None)))
    for key in ("magnitude", "carrier_errors"):
        assert panel(window, key).notice.text() == "No frame passes the filter"
    assert window.scene.standings() == {} and not frames.notice.text()


@pytest.mark.parametrize(
    ("key", "text", "condition"),
    [
        ("snr_db", "10 to 20", Range(10, 20)),
        ("snr_db", "-5--2.5 dB", Range(-5, -2.5)),
        ("snr_db", "<−3", Range(None, -3.1)),
        ("snr_db", ">10.05", Range(10.1, None)),
        ("length", "1,500", Range(1500, 1500)),
        ("length", "100..200 bytes", Range(100, 200)),
        ("time_s", "1.5-3ms", Range(0.0015, 0.003)),
        ("time_s", "<= 20 µs", Range(None, 2e-5)),
        ("rate_bps", "6.5", 6.5e6),
        ("rate_bps", "600 kb/s", 6e5),
        ("sender", " 02-00-00-00-00-0A ", ALICE),
        ("kind", "Beacon", "beacon"),
        ("fcs", "any", None),
    ],
)
def test_what_is_typed_is_read_and_spelt_back(key, text, condition):
    wanted = with_condition(FrameFilter(), key, text)
    assert getattr(wanted, key) == condition
    assert with_condition(FrameFilter(), key, spelt(wanted, key)) == wanted


@pytest.mark.parametrize(
    ("key", "text"),
    [
        ("snr_db", "20 to 10"),
        ("snr_db", "1,5"),
        ("time_s", "3 h"),
        ("rate_bps", "b/s"),
        ("fcs", "ok"),
        ("sender", "02"),
    ],
)
def test_what_cannot_be_read_is_refused(key, text):
    with pytest.raises(UsageError):
        with_condition(FrameFilter(), key, text)


def test_a_live_table_is_newest_first_and_a_click_freezes_on_a_kept_burst(window, bursts, qtbot):
    scene, listed, frames = Scene(), FrameList(most=6), FramesPanel()
    qtbot.addWidget(frames)
    scene.update(Report("", session=replace(window.scene.session, kind="stream"), status=Status(("ls",))))

    def hear(number, is_drawn=True):
        listed.add(bursts[number], 20e6, 20e6)
        view = view_of(bursts[number], number, number, {}) if is_drawn else None
        scene.update(Report("", burst=view, frames=listed.since(number)))
        frames.draw(scene)

    for number in range(7):
        hear(number, is_drawn=number != 5)
    assert column(frames, 0) == list("765432") and frames.remark.text() == "the newest 6 frames"
    click_row(frames, 1)
    assert (frames.notice.text(), scene.frame, scene.frozen) == (NOT_KEPT, 6, False)
    click_row(frames, 2)
    frames.sort_by(4)
    hear(7)
    assert (scene.frame, scene.frozen, column(frames, 0)) == (4, True, list("374526"))
    scene.freeze(False)
    frames.draw(scene)
    assert (scene.frame, column(frames, 0)) == (7, list("378456"))

    scene.update(Report("", standings=Standings(coverage=Coverage(FrameFilter(fcs="good"), 999, 50, 40, 7, 1))))
    covers = "40 of the 50 frames from frame 1,000 on, less 7 skipped at random (filter: FCS good)"
    assert frames_covered(scene) == covers
    scene.update(Report("", standings=Standings({}, False, Coverage(FrameFilter(), 0, 50, 50, 0, 0.25))))
    assert frames_covered(scene) == "Scoring, 25% done: the first 50 frames"


def test_new_frames_do_not_move_a_table_that_was_scrolled(window, bursts, qtbot):
    scene, listed, frames = Scene(), FrameList(), FramesPanel()
    qtbot.addWidget(frames)
    frames.show()
    scene.update(Report("", session=replace(window.scene.session, kind="stream")))
    tops = []
    for scrolled_to in (None, None, 20, None):
        for _ in range(100):
            listed.add(bursts[0], 20e6, 20e6)
        scene.update(Report("", frames=listed.since(0)))
        frames.draw(scene)
        if scrolled_to:
            frames.grid.scrollTo(frames.model.index(scrolled_to, 0), frames.grid.PositionAtTop)
        tops.append(column(frames, 0)[frames.grid.rowAt(0)])
    assert tops == ["100", "200", "280", "280"]


def test_the_scoreboard_is_exported_with_all_that_qualifies_it(window, bursts, tmp_path):
    window.send(SetFilter(wanted := FrameFilter(sender=ALICE)))
    wait_for_scores(window, wanted)
    scores, standings = panel(window, "scores"), testbed.Scoreboard([bursts[place] for place in (0, 3, 6)])
    scene, texts = copy(window.scene), {}
    scene.status = replace(scene.status, fault="the file is damaged")
    for suffix in (".csv", ".md", ".tex"):
        export_panel(scores, scene, path := tmp_path / f"scores{suffix}")
        texts[suffix] = path.read_text()
        assert "The file is damaged." in texts[suffix]
    rows = {row["estimator"]: row for row in csv.DictReader(texts[".csv"].splitlines())}
    assert rows.keys() == set(ESTIMATORS) and "cannot hold" in rows["ls-dft:taps=1"]["run_warning"]
    assert (rows["ls"]["simulated"], rows["ls"]["filter"]) == ("1", f"sender {ALICE}")
    assert f"| ls | {standings['ls'].rank} | 3 | {standings['ls'].nmse_db:.1f} |" in texts[".md"].replace("−", "-")
    assert f" & 3 & {standings['ls'].nmse_db:.1f} & " in texts[".tex"].replace("$-$", "-")
    for text in (texts[".md"], texts[".tex"].replace(r"\allowbreak{}", "").replace("-{}", "-")):
        for words in (
            r"a\_b\&c.sigmf-meta (simulated)",
            f"3 of the 8 frames of the recording (filter: sender {ALICE})",
        ):
            assert words in text
        assert all(words in text for words in (*ESTIMATORS, "cannot hold the channel", "needs zero padding"))


def test_any_text_comes_out_as_it_reads(tmp_path):
    name = r"[a]_b&c%d$e#f{g}~^\|<>*`--é中"
    document = documents.Document(name, ["Name", "95% interval"], [[name, "<−3"]], [f"{name}\nmore"])
    row = documents.markdown(document).splitlines()[4]
    assert [re.sub(r"\\(.)", r"\1", cell) for cell in row[2:-2].split(" | ")] == [name, "<−3"]
    assert not re.search(r"[|<*_`\[]", re.sub(r"\\.", "", row[2:-2].replace(" | ", "")))
    latex = documents.latex(document)
    assert latex.isascii() and r"{[}a]\_b\&c\%d\$e\#f\{g\}\textasciitilde{}\textasciicircum{}\textbackslash{}" in latex
    if shutil.which("pdflatex"):
        (tmp_path / "t.tex").write_text(rf"\documentclass{{article}}\begin{{document}}{latex}\end{{document}}")
        subprocess.run(["pdflatex", "-halt-on-error", "-draftmode", "t.tex"], cwd=tmp_path, check=True)


def test_a_plot_is_exported_as_lines_and_type_on_a_page_of_the_chosen_size(window, tmp_path):
    shown, path = panel(window, "carrier_errors"), tmp_path / "plot.pdf"
    size = shown.view.size()
    window.workspace.docks["carrier_errors"].exports[".pdf"].trigger()
    form = dialog(window)
    type_into(form.fields.edits["width"], "5")
    confirm(form)
    assert "from 60 to 1000 mm" in form.error.text()
    type_into(form.fields.edits["width"], "127 mm")
    type_into(form.fields.edits["height"], "76.2")
    confirm(form)
    choose_file(window, path)
    wait_until(lambda: path.exists() and not window.scene.frozen)
    data = path.read_bytes()
    assert [float(side) for side in re.search(rb"/MediaBox \[0 0 (\S+) (\S+)\]", data).groups()] == [360, 216]
    assert b"/FontFile" in data and b"/Subtype /Image" not in data
    assert (shown.view.size(), window.scene.theme) == (size, DARK)
    with pytest.raises(UsageError, match=r"at least \d+ mm high"):
        export_panel(shown, window.scene, path, Page(60, 40))
    assert path.read_bytes() == data and shown.view.size() == size
