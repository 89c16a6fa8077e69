"""docs/tutorial.md, followed as it is printed: its files are saved, its commands run, and its tables compared."""

import csv
import re
import signal
from pathlib import Path

import pytest

from testbed.common.errors import TestbedError
from testbed.radio.pluto.library import load_libraries

PAGE = (Path(__file__).parents[2] / "docs" / "tutorial.md").read_text(encoding="utf-8")
STEPS = PAGE.split("\n## ")[1:]
(RADIO_STEP,) = (step for step in STEPS if "testbed emulate" in step)
# Nobody is there to close a window, and the other tests need the cores.
ADDED_FLAGS = {
    "demo": "--seconds 0.2 --screenshot demo.png",
    "dashboard": "--seconds 0.2 --screenshot replay.png",
    "sweep": "--workers 1",
}


def blocks(text):
    """Each code block's language and text, and the name under which the reader is told to save it."""
    return [
        (language, body, name)
        for name, language, body in re.findall(r"(?:Save this as `(\S+)`:\n\n)?```(\w+)\n(.*?)```", text, re.DOTALL)
    ]


def commands(body):
    assert all(line.startswith("testbed ") for line in body.splitlines())
    return [line.removeprefix("testbed ") for line in body.splitlines()]


def scoreboard(text):
    """Each estimator's rank, bursts, mean NMSE and interval."""
    rows = re.findall(r"^(\S+) +(\d+) +(\d+) +(-[\d.]+) (-[\d.]+) to (-[\d.]+)", text, re.MULTILINE)
    return {name: [float(number) for number in numbers] for name, *numbers in rows}


def test_the_steps_without_a_radio(run_testbed, tmp_path):
    n_tables = 0
    for language, body, name in blocks(PAGE.replace(RADIO_STEP, "")):
        if language == "sh":
            for words in map(str.split, commands(body)):
                done = run_testbed(*words, *ADDED_FLAGS.get(words[0], "").split(), cwd=tmp_path)
        elif language == "text":
            printed = {name: pytest.approx(row, abs=0.5) for name, row in scoreboard(body).items()}
            assert printed and scoreboard(done.stderr) == printed
            n_tables += 1
        else:
            (tmp_path / name).write_text(body, encoding="utf-8")
    assert n_tables == 3
    for name in ["demo.png", "replay.png", *re.findall(r"`([\w/]+\.(?:png|csv|sigmf-\w+))`", PAGE)]:
        assert (tmp_path / name).stat().st_size

    with (tmp_path / "study" / "results.csv").open(encoding="utf-8") as file:
        rows = [row for row in csv.DictReader(file) if row["metric"] == "nmse_db"]
    nmse_db = {(row["estimator"], float(row["snr_db"])): float(row["value"]) for row in rows}
    gaps_db = [nmse_db["beam+em", snr_db] - nmse_db["genie", snr_db] for snr_db in (5, 15, 25)]
    assert gaps_db[0] > 3 and max(gaps_db[1:]) < 2  # as the page says of the figure


def test_the_step_with_the_virtual_radio(run_testbed, start, tmp_path):
    try:
        load_libraries()
    except TestbedError as error:
        pytest.skip(str(error))
    emulate, *others = (line for _, body, _ in blocks(RADIO_STEP) for line in commands(body))
    radio = start(emulate, "--port", 0, text=True)
    uri = radio.stdout.readline().strip()
    assert uri.startswith("ip:127.0.0.1:")
    doctor, tx, rx = (re.sub(r"ip:\S+", uri, line) for line in others)

    assert "Virtual PlutoSDR" in run_testbed(*doctor.split()).stdout
    sender = start(tx, text=True)
    assert any("repeating" in line for line in sender.stderr)
    summary = run_testbed(*rx.split(), cwd=tmp_path).stderr
    assert re.search(r"FCS good +20\n", summary) and "of air time captured" in summary
    assert (tmp_path / "first.sigmf-meta").exists()
    for process in sender, radio:
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 0
