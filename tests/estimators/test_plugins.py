"""Plug-ins, `testbed estimators`, and the examples of docs/plugins.md as they are printed."""

import json
import os
import re
import shlex
import sys
from pathlib import Path

import numpy as np
import pytest
from guarded_bursts import observe, run

import testbed
from testbed.cli.main import run as run_command
from testbed.estimators import plugins, registry
from testbed.estimators.builtin import MODULES
from testbed.estimators.chain import parse_estimator

DOCS = Path(__file__).parents[2] / "docs"
PAGE = (DOCS / "plugins.md").read_text(encoding="utf-8")
[PLUGIN] = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)
COMMANDS = re.search(r"```sh\n(.*?)```", PAGE, re.DOTALL)[1].splitlines()


@pytest.fixture(autouse=True)
def own_registry(monkeypatch, tmp_path):
    built_in = {name: registry.find_estimator(name) for name in MODULES}
    monkeypatch.setattr(registry, "_estimators", built_in)
    monkeypatch.setattr(plugins, "_files", [])
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.chdir(tmp_path)
    Path("mine.py").write_text(PLUGIN)


@pytest.fixture
def observation(rng):
    return observe(testbed.load_waveform("wifi"), 5, np.array([1, 0.4j]), 20, rng)[0]


def test_the_manuals_plugin_runs_in_rx_and_in_a_notebook(capsys):
    for command in COMMANDS:
        assert run_command(shlex.split(command)[1:] + ["--jsonl", "out.jsonl"] * (" rx " in command)) == 0
    assert "a tap must explain" in capsys.readouterr().out
    bursts = [json.loads(line)["estimates"] for line in Path("out.jsonl").read_text().splitlines()]
    plain, mine, refined, _ = (np.median([burst[name]["nmse_db"] for burst in bursts]) for name in bursts[0])
    assert len(bursts) == 20
    assert refined < mine - 10 < plain - 15

    testbed.load_plugin("mine.py")
    received = testbed.receive("air.sigmf-meta", estimators="strong-taps")
    assert np.median([burst.scores["strong-taps"].nmse_db for burst in received]) == pytest.approx(mine, abs=1e-3)


def test_an_edited_plugin_is_not_taken_for_loaded():
    testbed.load_plugin("mine.py")
    Path("mine.py").write_text(PLUGIN + "# edited")
    with pytest.warns(testbed.TestbedWarning, match="has changed"):
        testbed.load_plugin("mine.py")
    with pytest.raises(testbed.UsageError, match="has changed"):
        testbed.sweep(estimators="strong-taps")


def test_a_sweep_measures_an_estimator_from_a_cell_again_and_keeps_it_from_workers():
    def sweep_with(gain, **more):
        testbed.estimator("flat")(lambda seen: testbed.Estimate(gain * testbed.estimate("ls", seen).response))
        results = testbed.sweep(estimators="flat", trials=2, symbols=4, bounds=False, plots=[], out="out", **more)
        return next(record["value"] for record in results.records() if record["metric"] == "nmse_db")

    assert [sweep_with(1.1), sweep_with(1.01)] == pytest.approx([-20, -40], abs=0.01)
    with pytest.raises(testbed.UsageError, match="do not know the estimator flat"):
        sweep_with(1, workers=2)


def test_an_installed_package_needs_no_flag_and_a_broken_one_costs_only_itself(run_testbed, tmp_path):
    Path("mine-1.dist-info").mkdir()
    Path("mine-1.dist-info/METADATA").write_text("Metadata-Version: 2.1\nName: mine\nVersion: 1\n")
    Path("mine-1.dist-info/entry_points.txt").write_text("[testbed.estimators]\nbroken = absent\nmine = mine\n")
    done = run_testbed("estimators", env={**os.environ, "PYTHONPATH": str(tmp_path)})
    assert "strong-taps" in done.stdout.partition("From plug-ins")[2]
    assert "plug-in absent does not load" in done.stderr


def test_the_list_and_the_manual_name_every_estimator(capsys):
    assert run_command(["estimators", "--plugin", "mine.py"]) == 0
    listed, manual = capsys.readouterr().out, (DOCS / "estimators.md").read_text(encoding="utf-8")
    assert re.findall(r"^  (\S+) ", listed, re.MULTILINE) == [*MODULES, "strong-taps", "blur"]
    assert "options: margin=6.0" in listed
    assert "needs:   zero padding" in listed
    assert [name for name in MODULES if f"`{name}`" not in manual] == []


@pytest.mark.parametrize(
    ("source", "advice"),
    [
        (None, "cannot read plug-in"),
        ("", "defines no estimator"),
        ("def f(:", "SyntaxError"),
        ("\nimport absent", "No module named 'absent' (bad.py, line 2)"),
        ("raise SystemExit", "does not load"),
        ("@testbed.estimator\ndef f(o): ...", "needs a name"),
        ("@testbed.estimator('ls')\ndef f(o): ...", "name of a built-in"),
        ("@testbed.estimator('a', refiner=True)\ndef f(o): ...", "(observation, estimate)"),
        ("@testbed.estimator('a', options={'n': 3})\ndef f(o, n): ...", "must be an Option"),
        ("@testbed.estimator('a', needs=['pilots'])\ndef f(o): ...", "list of Need"),
    ],
)
def test_a_faulty_file_gets_one_line(source, advice, capsys):
    if source is not None:
        Path("bad.py").write_text("import testbed\n" * ("testbed" in source) + source)
    assert run_command(["estimators", "--plugin", "bad.py"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert advice in line


def test_two_files_cannot_share_a_name_but_a_cell_may_run_again(observation):
    testbed.load_plugin("mine.py")
    testbed.load_plugin("mine.py")
    Path("other.py").write_text(PLUGIN, encoding="utf-8-sig", newline="\r\n")
    with pytest.raises(testbed.UsageError, match="two plug-ins define"):
        testbed.load_plugin("other.py")
    for value in (1, 2):
        testbed.estimator("cell")(lambda _, value=value: testbed.Estimate(np.full(52, value + 0j)))
    assert run("cell", observation).response[0] == 2


def with_track(rows, spans):
    return testbed.Estimate(np.ones(52), testbed.Track(np.array(rows), np.array(spans), np.ones((len(rows), 52))))


@pytest.mark.parametrize(
    ("answer", "reason"),
    [
        (lambda: 1 / 0, r"ZeroDivisionError: division by zero \(test_plugins.py, line \d+\)"),
        (lambda: np.ones(52), r"must return Estimate\(response\)"),
        (lambda: testbed.Estimate(np.ones(64)), r"shape \(52,\)"),
        (lambda: testbed.Estimate(np.full(52, np.nan)), "not finite"),
        (lambda: testbed.Estimate(np.ones(52), gain=np.ones(3)), r"shape \(8, 64\)"),
        (lambda: with_track([3, 1], [[0, 2], [2, 4]]), "rows do not rise"),
        (lambda: with_track([0], [[0, 99]]), "within the burst"),
        (lambda: with_track([0.0], [[0, 2]]), "returned a track"),
    ],
)
def test_a_fault_at_work_becomes_the_reason(answer, reason, observation):
    testbed.estimator("faulty")(lambda _: answer())
    with pytest.raises(testbed.Declined, match=reason):
        run("faulty", observation)


def test_a_need_that_crashes_becomes_the_reason(observation):
    testbed.estimator("faulty", needs=[testbed.Need("luck", lambda burst: burst.luck)])(lambda _: None)
    with pytest.raises(testbed.Declined, match="AttributeError"):
        run("faulty", observation)


def test_working_in_place_harms_no_other_estimator(observation):
    @testbed.estimator("careless")
    def careless(burst):
        burst.grid[:] = burst.known[:] = burst.samples[:] = 0
        return testbed.Estimate(burst.grid[0])

    before = run("ls", observation).response
    run("careless", observation)
    assert np.array_equal(run("ls", observation).response, before)
    assert observation.samples.any()


def test_a_refiner_that_works_in_place_cannot_change_the_true_channel(observation):
    @testbed.estimator("halve", refiner=True)
    def halve(burst, estimate):
        estimate.response[:] *= 0.5
        return estimate

    truth = testbed.Estimate(np.ones(52, complex))
    assert parse_estimator("true+halve", allow_true=True).run(observation, truth).response[0] == 0.5
    assert truth.response[0] == 1


def test_a_blind_plugin_sees_no_training(observation):
    testbed.estimator("peek", blind=True)(lambda burst: testbed.Estimate(burst.grid[0] + burst.known[1]))
    assert not run("peek", observation).response.any()
