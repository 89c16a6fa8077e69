"""That `testbed bench` measures what it says. How fast anything is, is no matter for a test."""

import math
import re
import sys
from types import SimpleNamespace

import forking
import numpy as np
import pytest

from testbed.cli.main import run
from testbed.common.errors import TestbedError
from testbed.experiments.bench import commands, sensitivity, stages


def run_here(line, *more):
    """In place of a new process for each run. It says that a run takes one second and one more for 8 MB of input."""
    module, *arguments = *line.split(), *map(str, more)
    if module == "testbed":
        assert run([*arguments, "--quiet"]) == 0
    else:
        assert forking.run([sys.executable, "-m", module, *arguments]).returncode == 0
    seconds = 1 + more[0].stat().st_size / 8e6
    return commands.Cost(seconds, 2 * seconds, 100 + seconds)


def test_it_prints_a_figure_for_each_stream_and_stage(monkeypatch, command, tmp_path):
    monkeypatch.setattr(stages, "N_BURSTS", 5)
    monkeypatch.setattr(commands, "REPEATS", 1)
    monkeypatch.setattr(commands, "RATES_MBPS", (54,))
    monkeypatch.setattr(commands, "PIECE_SECONDS", 0.01)
    monkeypatch.setattr(commands, "_run", run_here)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    out = command("bench stages speed --seconds 0.04").out
    for stream in ("54 Mb/s, saturated", "mixed frames, saturated", "noise only"):
        assert re.search(rf"{stream} +1.0 MS/s, 0.5 per CPU-second +0.05 × real time", out)
    assert re.search(r"102 MB on [67] MB", out) and re.search(r"beam\+em.* ms", out)
    assert "sensitivity" not in out
    assert not list(tmp_path.iterdir())


def test_a_run_that_start_up_drowns_gives_no_speed(monkeypatch):
    monkeypatch.setattr(commands, "PIECE_SECONDS", 0.001)
    monkeypatch.setattr(commands, "_run", run_here)
    figure = next(commands.speed(0.002))
    assert "MS/s" not in figure.measured and "--seconds" in figure.baseline


def test_a_process_is_measured_or_its_failure_is_named():
    assert min(commands._run("testbed --version")) > 0
    with pytest.raises(TestbedError, match="`testbed sped` failed: No such command"):
        commands._run("testbed sped")


def test_the_staircase_finds_the_snr_of_a_known_loss(monkeypatch):
    def flat_fading(rate_mbps, length, air, seed):
        return [SimpleNamespace(fcs_ok=np.random.default_rng(seed).exponential() * 10 ** (air.snr_db / 10) > 10)]

    monkeypatch.setattr(sensitivity, "over_the_air", flat_fading)
    assert sensitivity.threshold_db(6, "awgn", 0.5, 3000) == pytest.approx(
        10 - 10 * math.log10(-math.log(0.9)), abs=0.6
    )


@pytest.mark.parametrize(
    ("line", "status", "words"), [("sped", 2, "speed"), ("--seconds 0", 2, "above 0"), ("--seconds 1e8", 1, "TMPDIR")]
)
def test_refusals(line, status, words, capfd):
    assert run(["bench", *line.split()]) == status
    assert words in capfd.readouterr().err
