"""That `testbed bench` measures what it says. How fast anything is, is no matter for a test."""

import math
import re
from types import SimpleNamespace

import numpy as np
import pytest

from testbed.cli.main import run
from testbed.experiments.bench import commands, sensitivity


def test_it_prints_a_figure_for_each_stream_and_stage(monkeypatch, capfd, tmp_path):
    monkeypatch.setattr(commands, "REPEATS", 1)
    monkeypatch.setattr(commands, "RATES_MBPS", (54,))
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    assert run(["bench", "stages", "speed", "--seconds", "0.1"]) == 0
    out = capfd.readouterr().out
    for line in (
        r"54 Mb/s, saturated +[\d.]+ MS/s.* real time",
        "mixed frames",
        "noise only",
        r"MB on 16 MB",
        r"beam\+em.* ms",
    ):
        assert re.search(line, out)
    assert "sensitivity" not in out
    assert not list(tmp_path.iterdir())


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
