"""A description that is nearly right gives the right result, or says what differs."""

import numpy as np
import pytest
from over_the_air import noise

from testbed.phy.catalogue import load_waveform
from testbed.phy.layout import default_length
from testbed.phy.modulation import transmit

PLAIN = "wifi:code=none,header=false,framing=raw,window=false,symbols=40,constellation="


def record(rng, source, snr_db=35, **changes):
    """sent.npy, with random bytes and so no FCS, and heard.npy with six copies of it."""
    waveform = load_waveform(source, **changes)
    burst = transmit(waveform, waveform.mode(), rng.bytes(default_length(waveform, waveform.mode())))
    heard = np.convolve(np.tile(np.pad(burst, 500), 6), [0.9, 0, 0.4j])
    np.save("sent.npy", burst)
    np.save("heard.npy", (heard + noise(rng, len(heard), 10 ** (-snr_db / 10))).astype(np.complex64))


@pytest.mark.parametrize(
    ("constellation", "changes", "said"),
    [
        ("qpsk", {"level_db": 0.64, "pilots": {"boost_db": 0.64}}, "level_db = 0.64 and pilots.boost_db = 0.64"),
        ("16qam", {"level_db": 10}, "level_db = 10.00"),
        ("qpsk", {"phase_deg": 45}, "phase_deg = 45.00"),
    ],
)
def test_levels_are_taken_from_the_reference(constellation, changes, said, command, rng):
    record(rng, PLAIN + constellation, **changes)
    done = command(f"rx heard.npy --waveform {PLAIN}{constellation} --reference sent.npy -e lmmse+em --jsonl -")
    assert said in done.err
    assert [burst["bit_errors"] for burst in done.bursts] == [0] * 6
    assert max(burst["estimates"]["lmmse+em"]["nmse_db"] for burst in done.bursts) < -45


@pytest.mark.parametrize(
    ("sent", "changes", "described", "said"),
    [
        ("qpsk", {}, "16qam", "constellation is qpsk"),
        ("qpsk", {}, "8psk", "constellation is qpsk"),
        ("16qam", {}, "qpsk", "constellation is 16qam"),
        ("qpsk", {"pilots": {"values": [1, -1, 1, 1]}}, "qpsk", "pilots"),
        ("bpsk", {"training": {"values": [1, 1, -1, 1] * 13}}, "bpsk", "training has other values"),
        ("qpsk", {"guard": 8}, "qpsk", "guard is 8"),
        ("qpsk", {"symbols": 30}, "qpsk", "number of symbols is 32"),
        ("qpsk", {"loading": [{"carriers": [3], "power_db": 6}]}, "qpsk", "3"),
        ("qpsk", {}, "qpsk,code=k7", "code"),
    ],
)
def test_any_other_difference_is_refused_by_name(sent, changes, described, said, command, rng):
    record(rng, PLAIN + sent, **changes)
    line = f"rx heard.npy --waveform {PLAIN}{described} --reference sent.npy"
    assert said in command(line, status=1).err.partition("does not fit")[2]


@pytest.mark.parametrize(
    ("sent", "changes", "described", "said"),
    [
        ("qpsk", {"level_db": 0.64}, "qpsk", "the data lie 0.6 dB above"),
        ("qpsk", {"phase_deg": 45}, "qpsk", "rotated by 45 degrees"),
        ("qpsk", {}, "16qam", "the constellation is qpsk, and the waveform says 16qam"),
        ("qpsk", {"pilots": {"values": [1, 1, -1, -1]}}, "qpsk", "pilots"),
        ("qpsk", {"pilots": {"scrambled": False}}, "qpsk", "pilots"),
        ("qpsk", {"guard": 12}, "qpsk", "guard"),
    ],
)
def test_without_a_reference_there_is_a_warning(sent, changes, described, said, command, rng):
    record(rng, PLAIN + sent, **changes)
    advice = command(f"rx heard.npy --waveform {PLAIN}{described}").err
    assert said in advice and "No preamble" not in advice


@pytest.mark.parametrize(("constellation", "snr_db"), [("bpsk", 3), ("8psk", 10), ("64qam", 17), ("64qam", 45)])
def test_a_right_description_gets_no_warning(constellation, snr_db, command, rng):
    record(rng, PLAIN + constellation, snr_db)
    assert "testbed learn" not in command(f"rx heard.npy --waveform {PLAIN}{constellation}").err
    assert "the reference" not in command(f"rx heard.npy --waveform {PLAIN}{constellation} --reference sent.npy").err


def test_a_sender_needs_no_fcs(command, rng):
    record(rng, "wifi", rate=24)
    advice = command("rx heard.npy").err
    assert "no valid FCS" in advice and "Raise the SNR" not in advice
    done = command("rx heard.npy --reference sent.npy -e ls --jsonl -")
    assert [(burst["fcs_ok"], burst["bit_errors"]) for burst in done.bursts] == [(False, 0)] * 6
    assert all(burst["estimates"]["ls"]["nmse_db"] < -30 for burst in done.bursts)
