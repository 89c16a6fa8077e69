"""Interference, transients, the sender's IQ imbalance and Rician fading, against closed forms."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from testbed.channel.air import Air, AirStream
from testbed.cli.main import run
from testbed.iq import truth_tags

RATE = 20e6
SLOT = 12_500  # samples
ROUGH = Air(
    "hiperlan2-a",
    20,
    cfo_hz=1e5,
    clock_ppm=-40,
    tx_iq_gain_db=1,
    settling_hz=5e4,
    tone_db=-10,
    bluetooth_db=-5,
    gain_step_db=-3,
)


def frequency_hz(samples, rate_hz=RATE):
    return np.angle(samples[1:] * samples[:-1].conj()) * rate_hz / (2 * np.pi)


def carry_bursts(air, starts, n_samples, sent):
    stream = AirStream(air, RATE)
    for start in starts:
        stream.expect_burst(start, n_samples)
    return stream.carry(sent)


@settings(max_examples=20)
@given(st.lists(st.integers(0, 15_000), max_size=8))
def test_the_cut_into_blocks_changes_no_bit_and_what_was_sent_is_left_alone(cuts):
    sent = np.exp(0.7j * np.arange(15_000)).astype(np.complex64)
    sent.flags.writeable = False
    whole, pieces = AirStream(ROUGH, RATE, seed=5), AirStream(ROUGH, RATE, seed=5)
    for stream in (whole, pieces):
        stream.expect_burst(100, 7000)
        stream.expect_burst(7100, 7000)
    heard = np.concatenate([pieces.carry(block) for block in np.split(sent, sorted(cuts))])
    np.testing.assert_array_equal(heard, whole.carry(sent))


def test_interference_leaves_the_draw_and_the_noise_alone():
    def carry(**more):
        return AirStream(Air("flat", snr_db=0, **more), RATE, seed=3).carry(np.ones(100))

    np.testing.assert_allclose(carry(tone_db=-150, bluetooth_db=-150), carry(), atol=1e-6)


@pytest.mark.parametrize(("asked_hz", "tone_hz"), [(None, 1e6), (0, 0), (-7.3e6, -7.3e6)])
def test_a_tone_has_its_level_and_its_frequency_whatever_the_sender_s_offset(asked_hz, tone_hz):
    air = Air(cfo_hz=1e5, tone_db=-10, tone_hz=asked_hz)
    heard = AirStream(air, RATE, signal_power=4, bandwidth_hz=10e6).carry(np.zeros(5000))
    exact = np.sqrt(0.4) * np.exp(1j * (2 * np.pi * tone_hz / RATE * np.arange(5000) + np.angle(heard[0])))
    np.testing.assert_allclose(heard, exact, atol=1e-5)


def test_bluetooth_sends_packets_of_366_us_each_625_us_on_every_channel_of_the_band():
    heard = AirStream(Air(bluetooth_db=-10), RATE, signal_power=4, bandwidth_hz=8e6).carry(np.zeros(60 * SLOT))
    on = heard != 0
    starts = np.flatnonzero(on[1:] & ~on[:-1]) + 1
    assert set(np.diff(starts)) == {SLOT} and on.sum() == 60 * 366 * 20
    np.testing.assert_allclose(abs(heard[on]) ** 2, 0.4, rtol=1e-5)
    channels = [frequency_hz(heard[start : start + 7000]).mean() / 1e6 for start in starts[:-1]]
    assert set(np.rint(channels)) == set(range(-3, 4)) and abs(channels - np.rint(channels)).max() < 0.04


def test_bluetooth_has_the_frequency_pulse_of_gfsk():
    """At a symbol's centre, its own bit and its two neighbours add up by the Gaussian pulse of BT = 0.5."""
    heard = AirStream(Air(bluetooth_db=0, bluetooth_hz=2e6, bluetooth_duty=1), RATE).carry(np.zeros(2 * SLOT))
    assert abs(heard).min() == pytest.approx(1)
    offsets_hz = frequency_hz(heard) - 2e6
    [edge, *_] = np.argsort(-abs(offsets_hz[:SLOT]))  # where the phase jumps from one packet to the next
    symbols = offsets_hz[edge + 1 :][: 620 * 20].reshape(-1, 20)[5:]
    own = special.erf(np.pi * 0.5 / np.sqrt(2 * np.log(2)))
    levels_hz = 160e3 * np.array([2 * own - 1, own, 1])  # between two opposite bits, one, or none
    errors_hz = abs(abs(symbols[:, 9:11].mean(axis=1))[:, None] - levels_hz)
    assert errors_hz.min(axis=1).max() < 1000 and set(errors_hz.argmin(axis=1)) == {0, 1, 2}


def test_the_carrier_settles_exponentially_in_each_burst():
    heard = carry_bursts(Air(cfo_hz=1e4, settling_hz=5e4, settling_s=10e-6), [50, 3000], 2500, np.ones(6000))
    exact_hz = 1e4 + 5e4 * np.exp(-(np.arange(2499) + 0.5) / 200)
    for start in (50, 3000):
        np.testing.assert_allclose(frequency_hz(heard[start : start + 2500]), exact_hz, atol=2)


def test_the_gain_steps_within_each_burst_as_it_arrives_and_the_noise_with_it():
    air = {"channel": "taps:1,lag=0.5", "snr_db": 10}  # a path between the samples, which delays the stream by 12
    stepped = carry_bursts(Air(**air, gain_step_db=-6, gain_step_at=0.25), [0, 500], 400, np.ones(1000))
    gains = np.ones(1000)
    gains[112:412] = gains[612:912] = 10 ** (-6 / 20)
    np.testing.assert_allclose(stepped, gains * carry_bursts(Air(**air), [], 0, np.ones(1000)), rtol=1e-6)


@pytest.mark.parametrize(("end", "image_bin"), [("tx_", -5 + 2), ("", -5 - 2)])
def test_the_sender_s_image_moves_with_its_carrier_and_the_receiver_s_against_it(end, image_bin):
    air = Air(cfo_hz=2 * RATE / 64, **{f"{end}iq_gain_db": 1, f"{end}iq_phase_deg": 5})
    spectrum = abs(np.fft.fft(AirStream(air, RATE).carry(np.exp(2j * np.pi * 5 * np.arange(64) / 64)))) ** 2
    gain, cosine = 10 ** (1 / 20), np.cos(np.radians(5))
    image = (1 - 2 * gain * cosine + gain**2) / (1 + 2 * gain * cosine + gain**2)
    assert spectrum[image_bin] / spectrum[5 + 2] == pytest.approx(image, rel=1e-3)


def test_the_truth_that_travels_holds_the_gain_step_and_what_imbalance_does_to_the_signal():
    air = Air("flat", gain_step_db=-3, tx_iq_gain_db=1, tx_iq_phase_deg=5)
    stream, sent = AirStream(air, RATE), np.exp(2j * np.pi * np.arange(256) / 8)
    stream.expect_burst(0, 256)
    entry = json.loads(json.dumps(truth_tags.encode(stream.truth(0, 256))))
    [truth] = truth_tags.decode([entry])
    gains = (stream.carry(sent) / sent).reshape(4, 64).mean(axis=1)
    np.testing.assert_allclose(truth.taps_at(np.arange(32.0, 256, 64))[:, 0], gains, rtol=1e-5)
    for damaged in (None, [1], [1, "x"], [-1, 1], [1, float("nan")], [float("inf"), 1]):
        assert truth_tags.decode([entry | {"gain_step": damaged}]) is None


@pytest.mark.parametrize("doppler_hz", [0, 500])
def test_rician_fading_has_rice_s_distribution_and_a_steady_part(doppler_hz):
    k, multipath = 4, AirStream(Air("flat:rice_k=4", doppler_hz=doppler_hz), RATE).multipath
    lag = 0.4 / 500 * RATE
    gains = np.array([multipath.redraw() or multipath.taps(np.array([0, lag]))[:, 0] for _ in range(2000)])
    assert stats.kstest(abs(gains[:, 0]), stats.rice(np.sqrt(2 * k), scale=np.sqrt(0.5 / (k + 1))).cdf).pvalue > 0.01
    correlation = (k + special.j0(2 * np.pi * doppler_hz * lag / RATE)) / (k + 1)
    assert np.mean(gains[:, 0] * gains[:, 1].conj()) == pytest.approx(correlation, abs=0.03)


def test_each_flag_reaches_the_samples_and_their_description(tmp_path):
    def send(flags):
        assert run(["tx", "--to", str(tmp_path / "a"), "--bursts", "1", "--force", "-q", *flags.split()]) == 0
        meta = json.loads((tmp_path / "a.sigmf-meta").read_text())
        return (tmp_path / "a.sigmf-data").read_bytes(), meta["global"]["core:description"]

    flags, seen = "", {send("")[0]}
    for more in (
        "--tx-iq-gain 1", "--tx-iq-phase 5", "--settling 50k", "--settling-time 5us", "--tone -10", "--tone-offset -3M",
        "--bluetooth -9 --bluetooth-duty 1", "--bluetooth-offset 2.5M", "--gain-step -3", "--gain-step-at 0.2",
    ):  # fmt: skip
        flags += f" {more}"
        samples, description = send(flags)
        assert samples not in seen, more
        seen.add(samples)
    assert "settling_s 5e-06, tone_db -10, tone_hz -3e+06, bluetooth_db -9" in description


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--tone-offset 1M", "--tone-offset has nothing to act on; give --tone too"),
        ("--tone 0 --tone-offset 11M", "within ±10 MHz"),
        ("--bluetooth 0 --bluetooth-offset 9.8M", "1 MHz wide"),
        ("--bluetooth 0 --bandwidth 500k", "1 MHz wide"),
        ("--gain-step 3 --gain-step-at 40", "--gain-step-at must be a number from 0 to 1"),
        ("--settling 50k --settling-time 20", "--settling-time: cannot read '20' as a time"),
        ("--tone nan", "--tone must be a number"),
    ],
)
def test_mistakes_name_their_flag(tmp_path, capsys, flags, message):
    assert run(["tx", "--to", str(tmp_path / "a"), *flags.split()]) == 2
    assert message in capsys.readouterr().err and not list(tmp_path.iterdir())
