"""Offsets, noise and echoes, as large as real radios make them."""

import numpy as np
import pytest
from over_the_air import noise, receive, send

from testbed.phy.catalogue import load_waveform

WIFI = load_waveform("wifi")


def heard_whole(waveform, count, rate=None, length=None, **air):
    sent, samples = send(waveform, count, rate, length, **air)
    bursts, _ = receive(waveform, samples)
    assert [burst.psdu for burst in bursts] == sent
    return bursts


@pytest.mark.parametrize("cfo_hz", [-620e3, -312.5e3, -156.25e3, 0, 468.75e3, 620e3])
def test_the_carrier_offset_may_span_the_short_preambles_range(cfo_hz):
    for burst in heard_whole(WIFI, 10, 6, 200, snr_db=5, cfo_hz=cfo_hz):
        assert burst.cfo_hz == pytest.approx(cfo_hz, abs=250)


@pytest.mark.parametrize("ppm", [-50, 50])
@pytest.mark.parametrize(("rate", "snr_db"), [(6, 4), (54, 22)])
def test_the_longest_frames_survive_50_ppm(ppm, rate, snr_db):
    for burst in heard_whole(WIFI, 3, rate, 4095, snr_db=snr_db, clock_ppm=ppm, cfo_hz=5200 * ppm):
        assert burst.clock_ppm == pytest.approx(ppm, abs=1.5)
        assert burst.snr_db == pytest.approx(snr_db, abs=0.7)


@pytest.mark.parametrize("name", ["blind", "full", "sc-fde", "hiperlan2-zp"])
def test_thousands_of_symbols_stay_in_their_windows(name):
    air = {"channel": "taps:1,0.4j,0.2", "snr_db": 25, "clock_ppm": -50, "cfo_hz": 200e3}
    (burst,) = heard_whole(load_waveform(name, symbols=3000), 1, **air)  # the clock slips by 12 samples
    assert burst.evm_db < -22


@pytest.mark.parametrize(
    ("name", "rate", "linewidth_hz"), [("wifi", 24, 2000), ("scattered", None, 300), ("sc-fde", None, 300)]
)
def test_phase_noise_is_followed(name, rate, linewidth_hz):
    heard_whole(load_waveform(name), 20, rate, snr_db=25, phase_noise_hz=linewidth_hz, clock_ppm=20)


def test_the_window_follows_a_weak_first_path_and_not_the_strongest():
    for burst in heard_whole(WIFI, 3, 54, channel="taps:0.4," + "0," * 13 + "1", snr_db=40):
        assert burst.evm_db < -38


def test_a_preamble_whose_beginning_is_lost_still_serves():
    sent, samples = send(WIFI, 10, 36, 200, snr_db=30, cfo_hz=40e3)
    samples.reshape(10, -1)[:, 400:480] *= 0.02  # as when a radio's gain settles
    assert [burst.psdu for burst in receive(WIFI, samples)[0]] == sent


def test_fading_within_the_preamble_does_not_shift_the_timing():
    heard_whole(load_waveform("fading-pilots", symbols=2), 20, channel="flat:doppler_hz=20k", snr_db=45, cfo_hz=70e3)


def test_the_second_try_saves_frames_that_the_training_alone_loses():
    _, samples = send(WIFI, 100, 24, channel="hiperlan2-b:unit_gain", snr_db=11)
    with_second_try, without = (receive(WIFI, samples, decode_with=name)[1].fcs_ok for name in (None, "lmmse"))
    assert with_second_try >= without + 3


def test_the_score_of_least_squares_is_its_closed_form():
    bursts, _ = receive(WIFI, send(WIFI, 40, snr_db=20, cfo_hz=50e3)[1], estimators=["ls"])
    nmse = np.mean([10 ** (burst.scores["ls"].nmse_db / 10) for burst in bursts])
    assert nmse == pytest.approx(0.01 * 52 / 64 / 2, rel=0.1)  # two training symbols
    assert not any(burst.scores["ls"].at_floor for burst in bursts)


@pytest.mark.parametrize("name", ["wifi", "wifi:framing=raw"])
def test_the_weighted_evm_is_the_noise_even_with_a_null_on_a_carrier(name):
    waveform = load_waveform(name)
    bursts, _ = receive(waveform, send(waveform, 5, 12, 500, channel="taps:0.707,0,0,0,-0.707", snr_db=25)[1])
    es_n0_db = 25 + 10 * np.log10(64 / 52)
    assert np.mean([burst.weighted_evm_db for burst in bursts]) == pytest.approx(-es_n0_db, abs=1.2)
    assert np.mean([burst.evm_db for burst in bursts]) > -15


@pytest.mark.parametrize(("rate", "length", "snr_db"), [(6, 40, 20), (54, 100, 30), (24, 300, 15)])
def test_the_clock_offset_scatters_by_its_stated_deviation(rate, length, snr_db):
    bursts = heard_whole(WIFI, 60, rate, length, snr_db=snr_db, clock_ppm=20)
    assert np.mean([((burst.clock_ppm - 20) / burst.clock_std_ppm) ** 2 for burst in bursts]) == pytest.approx(
        1, abs=0.4
    )


def test_zero_padding_adds_its_noise_in_flat_fading_too():
    waveform = load_waveform("fading-pilots:guard_type=zp,guard=120")
    samples = send(waveform, 10)[1]
    bursts, _ = receive(waveform, samples + noise(np.random.default_rng(0), len(samples), 0.01))
    per_cell = 0.01 / waveform.oversampling * (480 + 120) / 480
    assert np.mean([burst.observation.noise_var for burst in bursts]) == pytest.approx(per_cell, rel=0.04)
