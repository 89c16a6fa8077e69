"""Output, resuming, processes and a cluster."""

import json
import signal
import subprocess

import pytest
from sweep_helpers import SMALL, rows_of, sweep_file
from waiting import wait_until

import testbed
from testbed.cli.main import run
from testbed.common.errors import TestbedError
from testbed.experiments.runner import run_sweep
from testbed.experiments.sweepfile import load_sweep
from testbed.experiments.workers import ThisProcess, open_workers

STUDY = (
    SMALL
    + """
channel = "rayleigh:taps=2"
symbols = 10
snr_db = [0, 10, 20]
trials = 16
seed = 5
estimators = ["ls", "ls-dft:taps=2"]
plots = []
"""
)

# Each process says that it has a burst, and holds on to it until the gate is open. A file `free` lets some through.
GATED = """
import os, time
from pathlib import Path
from testbed.estimators.registry import estimator, find_estimator

HERE, calls = Path(__file__).parent, []

@estimator("gated")
def gated(observation):
    calls.append(1)
    if len(calls) > int((HERE / "free").read_text()):
        (HERE / f"busy-{os.getpid()}").touch()
        while not (HERE / "open").exists():
            time.sleep(0.02)
    return find_estimator("ls").function(observation)
"""


class Counting(ThisProcess):
    """Interrupts after `most` jobs."""

    def __init__(self, most=None):
        self.most, self.n_jobs = most, 0

    def run(self, jobs):
        for done in super().run(jobs):
            if self.n_jobs == self.most:
                raise KeyboardInterrupt
            self.n_jobs += 1
            yield done


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    folder = tmp_path_factory.mktemp("expected")
    run_sweep(load_sweep(sweep_file(folder, STUDY)), folder, ThisProcess())
    return rows_of(folder / "results.csv")


def gated_study(folder, free):
    (folder / "gated.py").write_text(GATED)
    (folder / "free").write_text(str(free))
    return sweep_file(folder, STUDY.replace('["ls",', '["gated as ls",') + 'plugins = "gated.py"')


def test_the_command_writes_tables_plots_and_settings(tmp_path, capsys):
    path = sweep_file(tmp_path, 'title = "Costs $_^{ and µ"\n' + STUDY.replace("plots = []", ""))
    plots = '--set=plots=["nmse_db", "ber", "trace", "magnitude"]'
    assert run(["sweep", str(path), "--out", str(tmp_path / "out"), "--workers=1", plots, "--set=snr_db=[0,inf]"]) == 0
    out = tmp_path / "out"
    assert (out / "plots.png").read_bytes().startswith(b"\x89PNG")
    assert (out / "plots.pdf").read_bytes().startswith(b"%PDF")
    rows = rows_of(out / "results.csv")
    assert list(rows[0]) == ["panel", "simulated", "snr_db", "estimator", "metric", "value", "low", "high", "bursts"]
    assert {row["estimator"] for row in rows} == {"ls", "ls-dft:taps=2", "known-data", "genie", "cramer-rao", "perfect"}
    assert all(float(row["low"]) <= float(row["value"]) <= float(row["high"]) for row in rows if row["low"])
    assert len(rows_of(out / "traces.csv")) == 2 * 4 * 10
    settings = json.loads((out / "settings.json").read_text(), parse_constant=pytest.fail)
    assert (settings["seeds"], settings["testbed"], settings["simulated"]) == ([5], testbed.__version__, True)
    assert settings["points"][0]["waveform"]["fft_size"] == 16
    assert f"{float(rows[0]['value']):.2f}" in capsys.readouterr().out


def test_a_mistake_in_the_last_point_stops_it_before_any_work(tmp_path, capsys):
    path = sweep_file(tmp_path, STUDY + 'constellation = ["qpsk", "qsk"]')
    assert run(["sweep", str(path), "--out", str(tmp_path / "out")]) == 2
    assert "did you mean 'qpsk'" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_other_results_are_not_written_over(tmp_path, capsys):
    (tmp_path / "results.csv").write_text("mine")
    arguments = ["--out", str(tmp_path), "--workers=1"]
    assert run(["sweep", str(sweep_file(tmp_path, STUDY)), *arguments]) == 2
    assert (tmp_path / "results.csv").read_text() == "mine"
    assert run(["sweep", str(sweep_file(tmp_path, STUDY)), *arguments, "--force"]) == 0
    assert run(["sweep", str(sweep_file(tmp_path, STUDY, "other")), *arguments]) == 2
    assert "already holds the sweep study" in capsys.readouterr().err


def test_an_interrupted_sweep_keeps_its_points_and_resumes(tmp_path, expected):
    sweep = load_sweep(sweep_file(tmp_path, STUDY))
    with pytest.raises(KeyboardInterrupt):
        run_sweep(sweep, tmp_path, Counting(most=6))
    assert rows_of(tmp_path / "partial.csv") == [row for row in expected if row["snr_db"] == "0"]
    journal = tmp_path / "journal.jsonl"
    journal.write_bytes(journal.read_bytes()[:-20])  # as a power cut leaves it
    reports = []
    run_sweep(sweep, tmp_path, rest := Counting(), progress=reports.append)
    assert rest.n_jobs == 12 - 5
    assert rows_of(tmp_path / "results.csv") == expected
    assert not (tmp_path / "partial.csv").exists()
    assert [report.points for report in reports] == [1, 1, 2, 2, 2, 2, 3]
    assert (reports[0].share, reports[-1].share, reports[-1].seconds_left) == (0.5, 1, 0)


def test_only_what_changed_is_measured_again(tmp_path, monkeypatch):
    def jobs_run(fresh=False, **changes):
        run_sweep(load_sweep(sweep_file(tmp_path, STUDY), changes), tmp_path, workers := Counting(), fresh=fresh)
        return workers.n_jobs

    assert [jobs_run(), jobs_run(), jobs_run(snr_db=[0.0, 10, 15]), jobs_run(seed=6)] == [12, 0, 4, 12]
    assert jobs_run(fresh=True) == 12
    monkeypatch.setattr(testbed, "__version__", "99")
    with pytest.raises(TestbedError, match="a worker has testbed 99"):  # so nothing was taken from the journal
        jobs_run()


def test_processes_load_a_plugin_and_give_the_same_numbers_through_a_ctrl_c(tmp_path, start, run_testbed, expected):
    arguments = ["sweep", gated_study(tmp_path, free=16), "--out", tmp_path / "out"]
    process = start(*arguments, "--workers=2", text=True)
    journal = tmp_path / "out" / "journal.jsonl"
    wait_until(lambda: journal.exists() and journal.read_bytes().count(b"\n") >= 4)
    process.send_signal(signal.SIGINT)
    assert "the same command resumes" in process.communicate(timeout=120)[1]
    assert process.returncode == 130
    kept = journal.read_bytes()
    (tmp_path / "open").touch()
    assert "resuming" in run_testbed(*arguments, "--workers=1").stderr
    assert journal.read_bytes().startswith(kept) and journal.read_bytes().count(b"\n") == 12
    assert rows_of(tmp_path / "out" / "results.csv") == expected


SCHEDULER = """
import asyncio, distributed
async def serve():
    async with distributed.Scheduler(host="127.0.0.1", port=0, dashboard=False, dashboard_address="127.0.0.1:0") as it:
        print(it.address, flush=True)
        await it.finished()
asyncio.run(serve())
"""
WORKER = """
import asyncio, distributed, sys
async def serve():
    local = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
    async with distributed.Worker(sys.argv[1], nthreads=1, local_directory=sys.argv[2], **local) as it:
        print("ready", flush=True)
        await it.finished()
asyncio.run(serve())
"""


def test_a_cluster_gives_the_same_numbers_though_a_worker_is_killed(tmp_path, start, start_python, expected):
    pytest.importorskip("distributed")
    piped = {"text": True, "stderr": subprocess.DEVNULL}
    scheduler = start_python("-c", SCHEDULER, **piped)
    address = scheduler.stdout.readline().strip()
    assert address.startswith("tcp://127.0.0.1:")
    workers = [start_python("-c", WORKER, address, tmp_path, **piped) for _ in range(2)]
    assert [worker.stdout.readline() for worker in workers] == ["ready\n"] * 2
    arguments = ["sweep", gated_study(tmp_path, free=5), "--out", tmp_path / "out", "--scheduler", address]
    client = start(*arguments, stdout=None, stderr=None)
    wait_until(
        lambda: client.poll() is not None or all((tmp_path / f"busy-{worker.pid}").exists() for worker in workers)
    )
    workers[0].kill()  # in the middle of its second job
    workers[0].wait()
    (tmp_path / "open").touch()
    assert client.wait(300) == 0
    assert rows_of(tmp_path / "out" / "results.csv") == expected

    sweep = load_sweep(sweep_file(tmp_path, STUDY))
    with pytest.raises(TestbedError, match="lost the Dask scheduler"), open_workers(None, address, print) as cluster:
        cluster._client._timeout = 0.1  # for so long Dask tries to reconnect
        for _ in cluster.run(sweep.jobs):
            scheduler.kill()
            scheduler.wait()
