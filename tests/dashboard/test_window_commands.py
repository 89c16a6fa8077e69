"""`testbed dashboard` and `testbed demo`."""

import os
import sys

import forking
import pytest
from dashboard_helpers import PATIENCE_S
from PyQt5.QtGui import QImage

from testbed.cli import demo
from testbed.cli.main import run
from testbed.dashboard.theme import DARK, LIGHT

NO_DISPLAY = {name: value for name, value in os.environ.items() if "DISPLAY" not in name and "QT_" not in name}


def colours(path):
    image = QImage(str(path))
    assert (image.width(), image.height()) == (1366, 768)
    return {image.pixelColor(x, y).name() for x in range(900) for y in (370, 380, 390, 400, 410, 420, 430)} | {
        image.pixelColor(x, y).name() for x in range(0, 900, 15) for y in range(330, 370)
    }  # from among the constellations, which are drawn only with results


@pytest.mark.skipif(sys.platform != "linux", reason="other systems always have a display")
def test_the_demo_without_a_display(tmp_path):
    (tmp_path / "testbed-demo.png").write_text("an earlier one")
    command = [sys.executable, "-m", "testbed", "demo", "--seconds", "1.5"]
    # The pipes close only when all three processes have ended, since they share them.
    done = forking.run(command, cwd=tmp_path, env=NO_DISPLAY, timeout=PATIENCE_S)
    assert done.returncode == 0 and "Traceback" not in done.stderr, done.stderr
    assert "no display" in done.stderr and "simulated" in done.stdout
    ranking = [line.split()[0] for line in done.stdout.splitlines()[2:]]
    assert sorted(ranking) == sorted(demo.ESTIMATORS)
    assert ranking.index("ls-dft+pd") < ranking.index("ls-dft") < ranking.index("ls")
    assert set(DARK.series[:5]) <= colours(tmp_path / "testbed-demo-2.png")
    assert (tmp_path / "testbed-demo.png").read_text() == "an earlier one"


def test_a_screenshot_of_a_real_recording(run_testbed, shared, tmp_path):
    source, path = shared / "recordings/usrp/cable-11n-65.dat", tmp_path / "usrp.png"
    flags = "--format", "ci16_le", "-e", "ls", "-e", "lmmse", "--theme", "light", "--screenshot", path
    run_testbed("dashboard", source, *flags, env=NO_DISPLAY, timeout=PATIENCE_S)
    assert {*LIGHT.series[:2], LIGHT.panel} <= colours(path)
    image = QImage(str(path))
    everywhere = {image.pixelColor(x, y).name() for x in range(0, 1366, 9) for y in range(0, 768, 9)}
    assert not everywhere & {DARK.panel, DARK.window}


@pytest.mark.parametrize(
    ("command", "status", "words"),
    [
        ("dashboard absent.cf32", 1, "absent.cf32"),
        ("dashboard -e lss", 2, "unknown estimator 'lss'"),
        ("dashboard old.png --connect tcp://127.0.0.1:1", 2, "either"),
        ("dashboard --connect tcp://127.0.0.1:1 --seed 3", 2, "testbed rx"),
        ("dashboard --connect nowhere", 2, "tcp://"),
        ("dashboard old.png --equaliser mmse", 1, "no display"),  # only the recording tells whether it has padding
        ("dashboard old.png --equaliser best", 2, "overlap-add"),
        ("dashboard --theme pink", 2, "dark or light"),
        ("dashboard --layout wide", 2, "compare, signal or link"),
        ("dashboard --record-folder absent", 2, "absent"),
        ("dashboard --screenshot old.png", 2, "--force"),
        ("dashboard -", 2, "standard input"),
        ("dashboard", 1, "no display"),
        ("demo --screenshot picture.jpg", 2, ".png"),
        ("demo --null 0", 2, "does not use carrier 0"),
        ("demo --channel awgn --speed 1", 2, "leave out the speed"),
        ("demo --rate 6 --constellation 16qam", 2, "either a rate or"),
        ("demo --equaliser mmse", 2, "zero padding"),
        ("demo --seconds 0", 2, "--seconds"),
    ],
)
def test_mistakes_get_one_line(command, status, words, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("QT_QPA_PLATFORM", "offscreen")
    (tmp_path / "old.png").write_text("kept")
    assert run(command.split()) == status
    (line,) = capsys.readouterr().err.splitlines()
    assert words in line
