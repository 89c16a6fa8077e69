import json
import os
import re
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

os.environ.setdefault("QT_QPA_PLATFORM", "offscreen")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import forking
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from testbed.cli.main import run
from testbed.common.kernel_cache import COMPILING, STILL_COMPILING
from testbed.iq.zeromq import free_address

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

SHARED = Path(__file__).resolve().parents[2] / "shared"
PROGRESS = re.compile(f"({COMPILING}|{STILL_COMPILING.replace('%d', '[0-9]+')})\n")


@pytest.fixture
def rng():
    return np.random.default_rng(1)


@pytest.fixture(scope="session")
def shared():
    """Other people's recordings and device descriptions, which are not part of the project."""
    if not (SHARED / "recordings").is_dir():
        pytest.skip("needs the outside material in ../shared")
    return SHARED


@pytest.fixture
def address():
    """A free port on loopback."""
    return free_address()


class Done(NamedTuple):
    out: str
    err: str

    @property
    def bursts(self):
        return [json.loads(line, parse_constant=pytest.fail) for line in self.out.splitlines()]


@pytest.fixture
def command(capfd, tmp_path, monkeypatch):
    """Run a command line in an empty folder, and in this process. `status` is the exit status that it must give."""
    monkeypatch.chdir(tmp_path)

    def carry_out(line, *more, status=0):
        capfd.readouterr()
        got = run([*line.split(), *map(str, more)])
        done = Done(*capfd.readouterr())
        assert got == status, done.err
        return done

    return carry_out


@pytest.fixture
def start_python(tmp_path):
    """Start Python in an empty folder, with pipes. It is forked unless it must be `fresh`. None outlives the test."""
    processes = []

    def launch(*arguments, fresh=False, **options):
        options = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE) | {"cwd": tmp_path} | options
        processes.append((subprocess if fresh else forking).Popen([sys.executable, *map(str, arguments)], **options))
        return processes[-1]

    yield launch
    for process in processes:
        process.kill()
        process.wait()
        for pipe in filter(None, (process.stdout, process.stderr)):
            pipe.close()


@pytest.fixture
def start(start_python):
    """Start a command line as a process of its own."""
    return lambda line, *more, **options: start_python("-m", "testbed", *line.split(), *more, **options)


@pytest.fixture(scope="session")
def run_testbed():
    """Run the `testbed` command to its end, in a forked process."""

    def carry_out(*arguments, status=0, **options):
        done = forking.run([sys.executable, "-m", "testbed", *arguments], **options)
        done.stderr = PROGRESS.sub("", done.stderr)  # whichever test comes first sees it
        assert "Traceback" not in done.stderr, done.stderr
        assert done.returncode == status, done.stderr
        return done

    return carry_out
