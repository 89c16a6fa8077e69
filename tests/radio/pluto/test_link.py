"""Separate `testbed tx` and `testbed rx` processes, through the real pyadi-iio and libiio and a virtual Pluto."""

import json
import re
import signal

import numpy as np
import pytest
import sigmf
from virtual_pluto import virtual_pluto
from waiting import wait_until

SNAPSHOT = 1 << 16


@pytest.fixture
def profile(tmp_path):
    """Flags for both ends. By default the time-out is one that a busy machine does not reach."""

    def profile(bandwidth="20M", timeout_s=60, reconnect_s=120):
        path = tmp_path / "radio.toml"
        path.write_text(
            f'frequency = "2.437G"\nbandwidth = "{bandwidth}"\ntimeout_s = {timeout_s}\nreconnect_s = {reconnect_s}\n'
            f"[rx]\nbuffer_samples = {SNAPSHOT}\n"
        )
        return "--profile", path

    return profile


def assert_same(got, wanted, key=None):
    """To the last printed digit or so."""
    if isinstance(wanted, dict):
        assert got.keys() == wanted.keys()
        for name in wanted.keys() - {"seconds"}:
            assert_same(got[name], wanted[name], name)
    elif isinstance(wanted, list):
        np.testing.assert_allclose(got, wanted, rtol=0, atol=1e-6, err_msg=key)
    else:
        assert got == (pytest.approx(wanted, rel=1e-6, abs=2e-3) if isinstance(wanted, float) else wanted), key


class Results:
    """What one run of `rx` writes."""

    def __init__(self, folder, command):
        self._lines, self._recording, self._command = folder / "live.jsonl", folder / "live.sigmf-meta", command
        self.flags = "--jsonl", self._lines, "--record", self._recording

    def bursts(self):
        text = self._lines.read_text() if self._lines.exists() else ""
        return [json.loads(line) for line in text.split("\n")[:-1]]

    def n_good(self):
        return sum(burst["fcs_ok"] for burst in self.bursts())

    def capture_starts(self):
        recording = sigmf.fromfile(self._recording)
        recording.validate()
        return [capture["core:sample_start"] for capture in recording.get_captures()]

    def check_replay(self, *flags):
        """The recording gives every live result again, but for run times and for estimates skipped to keep up."""
        live = self.bursts()
        output = self._command("rx", self._recording, "--jsonl", "-", "--quiet", "--bursts", len(live), *flags)
        replayed = [json.loads(line) for line in output.splitlines()]
        for was, again in zip(live, replayed, strict=True):
            skipped = {"reference": None, "estimates": was["estimates"]} if was["reference"] is None else {}
            assert_same(again | skipped, was)
        return replayed


@pytest.fixture
def results(tmp_path, command):
    return Results(tmp_path, command)


def serve(start, port=0):
    """An emulator in a process of its own, and its address."""
    process = start("emulate", "--port", port, "--ppm", 20).until_it_says("Ctrl-C ends")
    return process, re.search(r"ip:127\.0\.0\.1:\d+", process.output)[0]


@pytest.mark.parametrize(
    ("waveform", "real_description"), [("wifi", False), ("wifi", True), ("wifi-zp", False), ("hiperlan2", True)]
)
def test_bursts_cross_at_50_ppm_and_replay_to_the_same_results(
    request, start, profile, results, waveform, real_description
):
    # One case shares a radio, and the other has two, with the offset the other way round.
    description = request.getfixturevalue("shared") / "pluto" / "pluto.xml" if real_description else None
    ppm, radios = (-50, 2) if real_description else (50, 1)
    with virtual_pluto(channel="hiperlan2-a", ppm=ppm, radios=radios, description=description) as emulator:
        flags = *profile(), "--waveform", waveform
        tx = start("tx", "--to", emulator.uris[0], *flags).until_it_says("repeating")
        summary = start("rx", emulator.uris[-1], *flags, "-e", "ls", "--bursts", 30, *results.flags).ends()
        tx.ends(signal=signal.SIGINT)
        assert emulator.radio.quiet

    bursts = results.bursts()
    assert [(burst["fcs_ok"], burst["bit_errors"]) for burst in bursts] == [(True, 0)] * 30
    assert np.median([burst["cfo_hz"] for burst in bursts]) == pytest.approx(2437 * ppm, abs=100)
    assert np.median([burst["clock_ppm"] for burst in bursts]) == pytest.approx(ppm, abs=2)
    # Each snapshot is a capture of its own, no burst spans two, and those that fell between them are not errors.
    starts = results.capture_starts()
    assert len(starts) > 5 and set(np.diff(starts)) == {SNAPSHOT}
    assert all(burst["start"] % SNAPSHOT + burst["n_samples"] <= SNAPSHOT + 16 for burst in bursts)
    assert 0 < float(re.search(r"([\d.]+)% of air time captured", summary)[1]) < 30
    assert "missed" not in summary and " failed)" not in summary and "(simulated)" in summary
    assert max(burst["estimates"]["ls"]["nmse_db"] for burst in results.check_replay("-e", "ls")) < -25


def test_sparse_one_shot_bursts_all_arrive_on_a_continuous_link(start, command, profile, results):
    with virtual_pluto(ppm=20) as emulator:
        rx = start("rx", emulator.uri, *profile("1M"), "--frequency", "433.92M", "--bursts", 7, *results.flags)
        rx.until(lambda: emulator.radio.listening)
        flags = *profile("1M"), "--frequency", "433.92M", "--bursts", 7, "--gap", "100ms"
        assert "7 bursts sent" in command("tx", "--to", emulator.uri, *flags)
        assert emulator.radio.quiet
        assert "100.0% of air time" in rx.ends()
    assert [(burst["number"], burst["fcs_ok"]) for burst in results.bursts()] == [(n, True) for n in range(7)]
    assert results.capture_starts() == [0]


@pytest.mark.parametrize(("number", "mode"), [(signal.SIGTERM, "--cyclic"), (signal.SIGHUP, "--one-shot")])
def test_a_signal_leaves_the_transmitter_quiet(emulator, start, profile, number, mode):
    tx = start("tx", "--to", emulator.uri, *profile(), mode).until(lambda: emulator.n_buffers)
    assert not emulator.radio.quiet
    assert "the transmitter is off" in tx.ends(signal=number)
    assert emulator.radio.quiet


def test_radio_off_ends_the_leakage_that_a_killed_transmitter_leaves(emulator, start, profile, command):
    tx = start("tx", "--to", emulator.uri, *profile()).until_it_says("repeating")
    tx.ends(-signal.SIGKILL, signal.SIGKILL)
    wait_until(lambda: emulator.radio.on_air() == "oscillator leakage at 2.437 GHz, gain -30 dB")
    command("radio", "off", emulator.uri)
    assert emulator.radio.quiet


def test_both_ends_outlast_a_stall(start, profile, results):
    with virtual_pluto(ppm=20) as emulator:
        flags = profile(timeout_s=2)
        tx = start("tx", "--to", emulator.uri, *flags).until_it_says("repeating")
        rx = start("rx", emulator.uri, *flags, *results.flags).until(results.n_good)
        emulator.stall(3600)
        for end in (tx, rx):
            end.until_it_says("(no answer); reconnecting")
        n_before = results.n_good()
        emulator.stall(0)  # the late replies go out now, and must not be taken for answers
        tx.until_it_says("reconnected")
        rx.until(lambda: results.n_good() > n_before + 10)
        assert "reconnection" in rx.ends(signal=signal.SIGINT)
        assert emulator.radio.on_air() == "a cyclic buffer at 2.437 GHz, gain -30 dB"
        tx.ends(signal=signal.SIGTERM)
        assert emulator.radio.quiet
    assert set(np.diff(results.capture_starts())) == {SNAPSHOT}
    results.check_replay()


def test_both_ends_carry_on_when_a_radio_that_vanished_comes_back(start, profile, results):
    with virtual_pluto(ppm=20) as first:
        tx = start("tx", "--to", first.uri, *profile()).until_it_says("repeating")
        rx = start("rx", first.uri, *profile(), *results.flags).until(results.n_good)
    for end in (tx, rx):
        end.until_it_says("reconnecting")
    n_before = results.n_good()
    emulator, _ = serve(start, first.uri.rpartition(":")[2])
    emulator.until_it_says("on air: a cyclic buffer at 2.437 GHz, gain -30 dB")
    rx.until(lambda: results.n_good() > n_before + 10).ends(signal=signal.SIGTERM)
    tx.ends(signal=signal.SIGINT)
    emulator.until(lambda: emulator.output.endswith("on air: quiet\n")).ends(signal=signal.SIGINT)
    assert set(np.diff(results.capture_starts())) == {SNAPSHOT}
    results.check_replay()


def test_both_ends_fail_and_lose_nothing_when_the_emulator_is_killed(start, profile, results):
    emulator, uri = serve(start)
    flags = profile(reconnect_s=0.3)
    tx = start("tx", "--to", uri, *flags).until_it_says("repeating")
    rx = start("rx", uri, *flags, *results.flags).until(results.n_good)
    emulator.ends(-signal.SIGKILL, signal.SIGKILL)
    output = rx.ends(1)
    assert re.search(rf"FCS good +{results.n_good()}\n.*gave up", output, re.DOTALL)
    assert f"may still be transmitting (connection refused); run `testbed radio off {uri}`" in tx.ends(1)
    assert results.capture_starts()[0] == 0
    results.check_replay()
