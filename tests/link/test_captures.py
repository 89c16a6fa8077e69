"""The recordings in captures/ replay as their README says. tests/compatibility holds those of the first release."""

import re
from pathlib import Path

import pytest

FOLDER = Path(__file__).resolve().parents[2] / "captures"
N_BURSTS = {"simulated-wifi": 6, "simulated-wifi-zp": 6, "simulated-hiperlan2": 6, "simulated-blind": 3}


@pytest.mark.parametrize("name", N_BURSTS)
def test_a_capture_replays_with_no_flags(command, name):
    done = command("rx --jsonl -", FOLDER / f"{name}.sigmf-meta")
    heard = [(burst["number"], burst["fcs_ok"], burst["simulated"]) for burst in done.bursts]
    assert heard == [(number, True, True) for number in range(N_BURSTS[name])]
    assert "(simulated)" in done.err


def test_every_capture_is_tested_and_has_its_command():
    remade = re.findall(r"^make_capture (\S+)", (FOLDER / "remake.sh").read_text(), re.MULTILINE)
    assert {path.stem for path in FOLDER.glob("*.sigmf-meta")} == set(remade) == set(N_BURSTS)
