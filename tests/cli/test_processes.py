"""What only real processes show: signals, pipes, sockets, full disks and terminals."""

import json
import os
import pty
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from waiting import PATIENCE_S, wait_until

SLOW_PLUGIN = '''
import time

from testbed.estimators.model import Estimate
from testbed.estimators.registry import estimator


@estimator("slow")
def slow(observation):
    """Takes its time, and talks."""
    print("thinking")
    time.sleep(0.1)
    return Estimate(observation.grid[0] / observation.known[0])
'''
WITH_LITTLE_ROOM = """
import resource
from testbed.cli.main import main
resource.setrlimit(resource.RLIMIT_FSIZE, (300_001, 300_001))
main()
"""


@pytest.fixture
def slow_plugin(tmp_path):
    (tmp_path / "slow.py").write_text(SLOW_PLUGIN)
    return "--plugin slow.py -e slow"


def finish(process, status=0):
    out, err = process.communicate(timeout=PATIENCE_S)
    assert process.returncode == status and b"Traceback" not in err and b"Exception" not in err, err.decode()
    return [json.loads(line) for line in out.splitlines()], err.decode()


def assert_same_burst(first, again):
    """Two processes may round the last digit differently."""
    scores, scores_again = first.pop("estimates"), again.pop("estimates")
    del first["reference"], again["reference"]
    assert again.pop("pdu_ok") == first.pop("pdu_ok")
    assert again == pytest.approx(first, abs=0.05)
    assert list(scores_again) == list(scores)
    for name, score in scores.items():
        np.testing.assert_allclose(scores_again[name]["channel"], score["channel"], atol=1e-5)


def read_until(pipe, text):
    assert any(text.encode() in line for line in iter(pipe.readline, b"")), f"it ended without saying {text!r}"


def test_help_loads_nothing_heavy():
    code = "import sys; from testbed.cli.main import run; run(['--help']); print(*sys.modules, file=sys.stderr)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stderr.split()
    assert not {"numpy", "numba", "scipy", "zmq", "rich", "matplotlib", "PyQt5", "iio"} & set(loaded)


def test_over_a_socket_the_receiver_needs_no_flags_and_its_recording_replays(command, start, address):
    receiver = start(f"rx {address} -e ls --score-all --record heard --jsonl -", bufsize=0, fresh=True)
    read_until(receiver.stderr, "waiting for a sender")
    command(f"tx --to {address} --waveform hiperlan2-zp --rate 18 --length 108 --seed 5 --bursts 30 --snr 25")
    live, notes = finish(receiver)
    assert [burst["number"] for burst in live] == list(range(30)) and "(simulated)" in notes
    assert "30 bursts against the true channel" in notes
    replayed = command("rx heard -e ls --jsonl -").bursts
    for first, again in zip(live, replayed, strict=True):
        assert_same_burst(first, again)


def test_a_live_receiver_skips_slow_estimators_and_says_so(command, start, address, slow_plugin):
    receiver = start(f"rx {address} {slow_plugin} --jsonl -", bufsize=0)
    read_until(receiver.stderr, "waiting for a sender")
    sender = start(f"tx --to {address} --bursts 40 --snr 25")
    bursts, notes = finish(receiver)
    finish(sender)
    skipped = [burst for burst in bursts if burst["estimates"]["slow"]["reason"] == "skipped to keep up"]
    assert [burst["fcs_ok"] for burst in bursts] == [True] * 40
    assert 0 < len(skipped) < 40 and f"estimators were skipped on {len(skipped)} bursts" in notes


def test_a_replay_through_a_pipe_never_skips(start, slow_plugin):
    sender = start("tx --to - --bursts 12 --snr 25")
    bursts, notes = finish(start(f"rx - --format cf32_le {slow_plugin} --jsonl -", stdin=sender.stdout))
    assert [burst["estimates"]["slow"]["channel"] is not None for burst in bursts] == [True] * 12
    assert "thinking" in notes and "fallen behind" not in notes


def test_a_socket_without_a_sender_gives_up_after_seconds(command, address):
    assert f"nothing came from {address}" in command(f"rx {address} --seconds 0.1", status=1).err


def test_ctrl_c_is_the_usual_end_of_a_live_link(start, address):
    receiver = start(f"rx {address} --record heard --jsonl -", bufsize=0)
    read_until(receiver.stderr, "waiting for a sender")
    sender = start(f"tx --to {address} --gap 20ms --bandwidth 1M --snr 25")
    read_until(receiver.stdout, "psdu")
    receiver.send_signal(signal.SIGINT)
    assert "FCS good" in finish(receiver)[1]
    sender.send_signal(signal.SIGTERM)
    assert " sent" in finish(sender)[1]


def test_ctrl_c_in_a_file_keeps_the_results_so_far_and_tells_the_shell(command, start, slow_plugin):
    command("tx --to a --bursts 200 --snr 25")
    receiver = start(f"rx a {slow_plugin} --jsonl - --export part.npz", bufsize=0)
    read_until(receiver.stdout, "psdu")
    receiver.send_signal(signal.SIGINT)
    bursts, notes = finish(receiver, 130)
    assert len(bursts) < 199 and f"FCS good     {len(bursts) + 1}\n" in notes
    assert Path("part.npz").is_file()


def test_after_sigkill_the_lines_are_whole_and_the_recording_opens(command, start):
    command("tx --to a.cf32 --bursts 5 --length 100 --gap 1ms --snr 25")
    receiver = start("rx - --format cf32_le --record heard --jsonl lines.jsonl")
    receiver.stdin.write(Path("a.cf32").read_bytes())
    receiver.stdin.flush()
    wait_until(lambda: receiver.poll() is not None or Path("lines.jsonl").read_text().count("\n") == 5)
    assert receiver.poll() is None  # so no line waited in a buffer
    receiver.kill()
    receiver.wait()
    lines = [json.loads(line) for line in Path("lines.jsonl").read_text().splitlines()]
    assert [line["number"] for line in lines] == [0, 1, 2, 3, 4]
    for first, again in zip(lines, command("rx heard --jsonl -").bursts, strict=True):
        assert_same_burst(first, again)


@pytest.mark.parametrize("flags", ["--jsonl out.jsonl", "--record out"])
def test_a_full_disk_ends_the_run_and_spoils_nothing(command, start_python, flags):
    command("tx --to a --bursts 150 --length 2000 --rate 54 --snr 35")
    command("rx a --bursts 1")  # compiled code must be on the disk before it fills
    receiver = start_python("-c", WITH_LITTLE_ROOM, "rx", "a", *flags.split())
    assert finish(receiver, 1)[1].splitlines()[-1].startswith("testbed: cannot write out.")
    if "--jsonl" in flags:
        text = Path("out.jsonl").read_text()
        assert text.endswith("\n")
        kept = [json.loads(line) for line in text.splitlines()]
    else:
        kept = command("rx out --jsonl -").bursts
    assert kept and [burst["number"] for burst in kept] == list(range(len(kept)))


def test_a_closed_pipe_ends_quietly(command, start):
    command("tx --to a --bursts 100 --length 2000 --rate 54")
    receiver = start("rx a --jsonl - --record heard")
    receiver.stdout.readline()
    receiver.stdout.close()
    assert receiver.wait(PATIENCE_S) == 0
    assert "pipe" not in receiver.stderr.read().decode().lower()
    assert json.loads(Path("heard.sigmf-meta").read_text())["annotations"]


def test_on_a_terminal_the_table_is_redrawn_with_progress(command, start, slow_plugin):
    command("tx --to a --bursts 14 --snr 25")
    ours, theirs = pty.openpty()
    receiver = start(f"rx a {slow_plugin}", stderr=theirs, env=os.environ | {"TERM": "xterm", "COLUMNS": "100"})
    os.close(theirs)
    screen = b""
    with suppress(OSError):  # which is how a terminal ends
        while more := os.read(ours, 4096):
            screen += more
    os.close(ours)
    assert receiver.wait(PATIENCE_S) == 0
    assert b"%: " in screen and b"SNR dB" in screen and b"FCS good     14" in screen
    assert screen.rfind(b"\x1b[?25h") > screen.rfind(b"\x1b[?25l") >= 0  # the cursor is shown again


def test_a_name_that_the_terminal_cannot_show_is_escaped(command, start):
    command("tx --to Liège --bursts 1")
    process = start("info Liège", env=os.environ | {"PYTHONIOENCODING": "ascii"})
    assert rb"Li\xe8ge" in process.communicate(timeout=PATIENCE_S)[0]
