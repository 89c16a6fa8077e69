"""The stream and its impairments against closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from testbed.channel.air import Air, AirStream
from testbed.channel.models import MODELS, parse_channel
from testbed.common.errors import UsageError

RATE = 20e6
EVERYTHING = Air(
    "hiperlan2-b",
    20,
    cfo_hz=1e5,
    clock_ppm=-40,
    doppler_hz=500,
    phase_noise_hz=100,
    noise_colour=0.5,
    iq_gain_db=0.5,
    iq_phase_deg=2,
    dc_db=-20,
    clip_db=10,
    bits=12,
)


def tone(cycles_per_sample, count):
    return np.exp(2j * np.pi * cycles_per_sample * np.arange(count))


def power(samples):
    return np.mean(abs(samples) ** 2)


@given(st.lists(st.integers(0, 3000), max_size=8))
def test_the_cut_into_blocks_changes_no_bit(cuts):
    sent = tone(0.11, 3000)
    whole, pieces = AirStream(EVERYTHING, RATE, seed=5), AirStream(EVERYTHING, RATE, seed=5)
    heard = np.concatenate([pieces.carry(block) for block in np.split(sent, sorted(cuts))])
    np.testing.assert_array_equal(heard, whole.carry(sent))


def test_seeds_differ_and_noise_leaves_the_draw_alone():
    def taps(air, seed):
        return AirStream(air, RATE, seed=seed).multipath.taps()

    assert not np.allclose(taps(Air("hiperlan2-a"), 1), taps(Air("hiperlan2-a"), 2))
    np.testing.assert_array_equal(taps(Air("hiperlan2-a"), 1), taps(Air("hiperlan2-a", snr_db=3, clock_ppm=5), 1))


@pytest.mark.parametrize("colour", [0, 0.8])
@pytest.mark.parametrize("oversampling", [1, 1.5, 4])
def test_snr_counts_the_noise_in_the_waveforms_bandwidth(oversampling, colour):
    air = Air(snr_db=10, noise_colour=colour)
    noise = AirStream(air, RATE * oversampling, signal_power=0.25, bandwidth_hz=RATE).carry(np.zeros(1 << 18))
    in_band = abs(np.fft.fftfreq(len(noise), 1 / oversampling)) <= 0.5
    assert np.sum(abs(np.fft.fft(noise)[in_band]) ** 2) / len(noise) ** 2 == pytest.approx(0.025, rel=0.03)
    assert abs(np.mean(noise**2)) < 0.03 * power(noise)
    if oversampling == 1:
        assert abs(np.vdot(noise[:-1], noise[1:]) / np.vdot(noise, noise) - colour) < 0.01


@pytest.mark.parametrize("ppm", [-50, 20, 3000])
@pytest.mark.parametrize("frequency", [-26 / 64, 0.05, 26 / 64])
def test_clock_and_carrier_offset_move_a_tone_as_they_should(ppm, frequency):
    stream = AirStream(Air(clock_ppm=ppm, cfo_hz=123e3), RATE)
    heard = stream.carry(tone(frequency, 60_000))
    n = np.arange(len(heard))
    exact = np.exp(2j * np.pi * (frequency * (n * (1 + ppm * 1e-6) - stream.latency) + 123e3 / RATE * n))
    assert len(heard) == pytest.approx(60_000 / (1 + ppm * 1e-6), abs=1)
    assert np.max(abs(heard - exact)[30:]) < 10 ** (-55 / 20)


def test_flush_gives_the_last_sample_where_arrival_says():
    stream = AirStream(Air("taps:1,lag=0.01", clock_ppm=-1000), RATE)
    heard = np.concatenate([stream.carry(np.arange(5000) == 4999), stream.flush()])
    assert np.argmax(abs(heard)) == round(stream.arrival(4999))
    assert np.sum(abs(heard) ** 2) == pytest.approx(1, abs=0.02)


def test_phase_noise_has_its_linewidth():
    heard = AirStream(Air(phase_noise_hz=20e3), RATE).carry(np.ones(400_000))
    coherence = np.mean(heard[100:] * heard[:-100].conj())
    assert abs(coherence - np.exp(-np.pi * 20e3 * 100 / RATE)) < 0.03


def test_iq_imbalance_makes_the_textbook_image_and_dc_its_level():
    air = Air(iq_gain_db=1, iq_phase_deg=5, dc_db=-20)
    spectrum = abs(np.fft.fft(AirStream(air, RATE, signal_power=4).carry(2 * tone(5 / 64, 64))) / 64) ** 2
    gain, cosine = 10 ** (1 / 20), np.cos(np.radians(5))
    image = (1 - 2 * gain * cosine + gain**2) / (1 + 2 * gain * cosine + gain**2)
    assert spectrum[-5] / spectrum[5] == pytest.approx(image, rel=1e-3)
    assert spectrum[0] == pytest.approx(0.04, rel=1e-3)


def test_converter_clips_and_adds_a_twelfth_of_a_step_squared(rng):
    sent = rng.standard_normal(100_000).view(complex) / np.sqrt(2)
    assert AirStream(Air(clip_db=0), RATE).carry(sent).real.max() == 1
    step = 10 ** (15 / 20) / 2048
    assert power(AirStream(Air(bits=12), RATE).carry(sent) - sent) == pytest.approx(2 * step**2 / 12, rel=0.02)


def test_a_live_change_keeps_the_draw_and_the_carriers_phase():
    air = Air("flat", cfo_hz=1e5)
    stream = AirStream(air, RATE)
    before = stream.carry(np.ones(1234))
    stream.change(replace(air, cfo_hz=0))
    np.testing.assert_allclose(stream.carry(np.ones(9)), before[-1] * np.exp(2j * np.pi * 1e5 / RATE), rtol=1e-5)


@pytest.mark.parametrize("text", ["HIPERLAN/2 B", "hiperlan_b", " Hiperlan2B ", "b", "hiperlan2-b:unit_gain=no,"])
def test_obvious_spellings(text):
    assert parse_channel(text) == parse_channel("hiperlan2-b")


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"channel": "hiperlan2-f"}, "did you mean"),
        ({"channel": "exponential:rms_nss=5"}, "did you mean 'rms_ns'"),
        ({"channel": "exponential:50"}, "option=value"),
        ({"channel": "exponential:rms_ns=nan"}, "rms_ns must be a number"),
        ({"channel": "taps:0,0"}, "not all zero"),
        ({"channel": "taps:1,x"}, "cannot read the tap 'x'"),
        ({"channel": "taps:1,doppler_hz=4"}, "does not fade"),
        ({"channel": "paths:delays_ns=0/5,powers_db=0"}, "as many"),
        ({"channel": "flat:speed=1,doppler=1"}, "not both"),
        ({"channel": "exponential:rms_ns=1e8"}, "shorten"),
        ({"channel": "flat:doppler=10M"}, "a tenth"),
        ({"doppler_hz": 5}, "does not fade"),
        ({"snr_db": float("nan")}, "snr_db must be a number"),
        ({"bits": 2.5}, "whole number"),
    ],
)
def test_mistakes_name_their_cause(settings, words):
    with pytest.raises(UsageError, match=words):
        AirStream(Air(**settings), RATE)


WORDS = st.sampled_from(["rms_ns", "taps", "decay", "lag", "k", "doppler", "speed", "unit_gain", "delays_ns", "1j"])
VALUES = st.one_of(st.floats().map(str), st.integers(-2, 40).map(str), st.text(max_size=4))


@given(st.sampled_from(list(MODELS)), st.lists(st.one_of(VALUES, st.tuples(WORDS, VALUES).map("=".join)), max_size=3))
def test_any_text_is_a_finite_channel_or_a_usage_error(name, items):
    try:
        stream = AirStream(Air(f"{name}:{','.join(items)}"), RATE)
    except UsageError as error:
        assert str(error)
    else:
        assert np.isfinite(stream.carry(np.ones(50))).all()
