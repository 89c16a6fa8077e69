import csv
import pickle
from pathlib import Path

import numpy as np
import pytest

import testbed

FILE = 'estimators = ["ls", "lmmse"]\nchannel = "hiperlan2-a"\nsnr_db = [5, 15]\nsymbols = 4\ntrials = 4\nplots = []'


def test_the_numbers_are_those_of_the_command(command):
    Path("s.toml").write_text(FILE)
    printed = command("sweep s.toml --out theirs --workers 1").out
    rows = list(csv.DictReader(Path("theirs/results.csv").read_text().splitlines()))
    settings = {"channel": "hiperlan2-a", "snr_db": np.array([5, 15]), "symbols": 4, "trials": 4}
    by_keywords = testbed.sweep(estimators=("ls", "lmmse"), waveform=testbed.load_waveform("wifi"), **settings)
    assert sorted(path.name for path in Path().iterdir()) == ["s.toml", "theirs"]
    for results in (pickle.loads(pickle.dumps(by_keywords)), testbed.sweep("s.toml", out="ours")):
        assert str(results) == printed.rstrip() and repr(results).startswith("<SweepResults 2 points, simulated, ls,")
        for record, row in zip(results.records(), rows, strict=True):
            assert record.keys() == row.keys() and record["estimator"] == row["estimator"]
            assert record["metric"] == "seconds" or record["value"] == pytest.approx(float(row["value"]), rel=1e-9)
    with pytest.raises(testbed.UsageError, match="another out=, or force=True"):
        testbed.sweep(estimators="ls", out="theirs")


def test_a_keyword_replaces_the_files_setting_and_its_path_counts_from_here(command):
    Path("studies").mkdir()
    Path("studies/s.toml").write_text(FILE)
    command("tx --to room --bursts 3 --length 60 --snr 20")
    with pytest.warns(testbed.TestbedWarning, match="the file's channel, snr_db, symbols are not used"):
        results = testbed.sweep("studies/s.toml", recordings="room.sigmf-meta", trials=2)
    assert {record["bursts"] for record in results.records()} == {2} and len(results.warnings) == 1


@pytest.mark.parametrize(
    ("keywords", "advice"),
    [({"estimator": "ls"}, "did you mean 'estimators'"), ({"file": {}}, "by keyword"), ({}, "'estimators' is missing")],
)
def test_a_mistake_names_its_fix(keywords, advice):
    with pytest.raises(testbed.UsageError, match=advice):
        testbed.sweep(**keywords)
