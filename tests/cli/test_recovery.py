"""What was measured outlives a kill and a full disk."""

import json
import resource
from pathlib import Path

import numpy as np
from scipy.io import loadmat
from waiting import wait_until


def test_a_killed_run_is_recovered(command, start):
    command("tx --to a.cf32 --bursts 5 --length 100 --gap 1ms --snr 25")
    command("rx a.cf32 -e ls --export whole.npz")
    receiver = start("rx - --format cf32_le -e ls --export r.npz --export r.mat --record heard --jsonl lines.jsonl")
    receiver.stdin.write(Path("a.cf32").read_bytes())
    receiver.stdin.flush()
    lines = Path("lines.jsonl")
    wait_until(lambda: receiver.poll() is not None or (lines.exists() and lines.read_text().count("\n") == 5))
    assert "still being written" in command("recover r.npz", status=2).err
    receiver.kill()
    receiver.wait()

    assert "testbed recover r.npz" in command("rx a.cf32 --export r.npz", status=2).err
    assert "testbed recover heard.sigmf-meta" in command("info heard").out
    assert command("recover").out == "heard.sigmf-meta: 5 annotations\nr.mat: 5 bursts\nr.npz: 5 bursts\n"
    whole = np.load("whole.npz")
    for saved in np.load("r.npz"), loadmat("r.mat"):
        assert list(saved["number"].ravel()) == [0, 1, 2, 3, 4] and np.allclose(saved["channel"], whole["channel"])
    annotations = json.loads(Path("heard.sigmf-meta").read_text())["annotations"]
    assert [each["core:sample_start"] for each in annotations] == list(whole["start"])
    assert not list(Path().glob("*.partial")) and "nothing to recover" in command("recover", status=2).err


def test_a_run_that_fills_its_disk_is_recovered(command):
    command("tx --to a --bursts 60 --length 100 --rate 54 --snr 35")
    command("rx a -e ls --export whole.npz")  # compiled code must be on the disk before it fills
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (40_001, before[1]))
    try:
        assert "run `testbed recover r.npz`" in command("rx a -e ls --export r.npz", status=1).err
        assert "kept in r.npz.partial" in command("recover r.npz", status=1).err
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    command("recover r.npz --out elsewhere.npz")
    saved, whole = np.load("elsewhere.npz"), np.load("whole.npz")
    count = len(saved["start"])
    assert 20 < count < 60 and list(saved["number"]) == list(range(count))
    assert np.array_equal(saved["channel"], whole["channel"][:, :count])


def test_an_export_without_an_estimator_says_that_it_has_no_channel(command):
    command("tx --to a --bursts 1 --length 100")
    assert "holds no channel" in command("rx a --export r.npz").err
    assert "holds no channel" not in command("rx a -e ls --export s.npz").err


def test_each_pdu_has_its_verdict(command):
    command("tx --to a.npy --waveform hiperlan2 --rate 6 --length 216 --bursts 2 --snr 30")
    first, _ = command("rx a.npy --waveform hiperlan2 --rate 6 --length 216 --jsonl -").bursts
    samples = np.load("a.npy")
    third_pdu = first["start"] + first["n_samples"] - 27 * 80  # each takes 18 symbols
    samples[third_pdu : third_pdu + 160] = samples[third_pdu : third_pdu + 160][::-1].copy()
    np.save("a.npy", samples)
    flags = "rx a.npy --waveform hiperlan2 --rate 6 --length 216"
    bursts = command(f"{flags} --jsonl - --export r.mat --export r.csv").bursts
    assert [burst["pdu_ok"] for burst in bursts] == [[True, True, False, True], [True] * 4]
    saved = loadmat("r.mat", squeeze_me=True)
    assert list(saved["pdu_ok"]) == [1, 1, 0, 1, 1, 1, 1, 1] and list(saved["pdu_burst"]) == [1] * 4 + [2] * 4
    assert "good good bad good" in Path("r.csv").read_text() and "1 of 4 PDUs bad" in command(f"{flags} --list").out


def test_tx_fails_if_nobody_subscribes(command, address, monkeypatch):
    monkeypatch.setattr("testbed.iq.zeromq.ZmqSink.__init__.__defaults__", (0,))
    notes = command(f"tx --to {address} --bursts 2 --length 100", status=1).err
    assert "100% of them to nobody" in notes and "SUB socket" in notes
