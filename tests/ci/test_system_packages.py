"""The set-up script, against stand-ins for the system's tools."""

import shutil
import subprocess
from pathlib import Path

import pytest

SCRIPT = Path(__file__).resolve().parents[2] / ".ci" / "system-packages"


@pytest.fixture
def install(tmp_path):
    def run(user, sudo="exit 1", **variables):
        tools = {
            "id": f"echo {user}",
            "sudo": sudo,
            "apt-get": 'echo "apt-get $*"',
            "dpkg-query": 'case "$*" in *present*|*renamedt64*) echo installed;; *) echo not-installed;; esac',
        }
        for name, body in tools.items():
            (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
            (tmp_path / name).chmod(0o755)
        for name in ("env", "grep", "true"):
            (tmp_path / name).symlink_to(shutil.which(name))
        command = ["/bin/sh", SCRIPT, "present", "renamed", "absent"]
        return subprocess.run(command, env={"PATH": str(tmp_path), **variables}, capture_output=True, text=True)

    return run


@pytest.mark.parametrize(("user", "sudo"), [(0, "exit 1"), (1000, 'shift; exec "$@"')])
def test_only_what_is_missing_is_installed(install, user, sudo):
    done = install(user, sudo)
    assert done.returncode == 0 and done.stdout.endswith("--no-install-recommends absent\n")


@pytest.mark.parametrize(("variables", "status"), [({}, 0), ({"CI": "true"}, 1)])
def test_without_the_right_it_prints_the_command_and_only_ci_stops(install, variables, status):
    done = install(1000, **variables)
    assert (done.returncode, done.stdout) == (status, "")
    assert done.stderr.endswith("sudo apt-get install absent\n")
