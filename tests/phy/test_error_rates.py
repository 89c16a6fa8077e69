"""Modulation and equalisation against closed forms."""

import numpy as np
import pytest
from over_the_air import noise, receive, send
from scipy.integrate import quad
from scipy.stats import norm

from testbed.estimators.model import Estimate, Observation, equalise_with
from testbed.phy.catalogue import load_waveform
from testbed.phy.frames import read_frame
from testbed.phy.layout import default_length, layout_for
from testbed.phy.modulation import encode, fill_grid, modulate

ES_N0_DB = {"bpsk": 3, "qpsk": 6, "8psk": 11, "16qam": 13, "64qam": 19, "256qam": 25}


def gray_ber(constellation, es_n0):
    """Exact, with Gray labels."""

    def tail(distance, energy):
        return norm.sf(distance * np.sqrt(2 * es_n0 / energy))

    def beyond(angle):  # that noise turns a point past this angle (Pawula, Rice and Roberts 1982)
        return quad(lambda x: np.exp(-es_n0 * (np.sin(angle) / np.sin(x)) ** 2), 0, np.pi - angle)[0] / (2 * np.pi)

    return {
        "bpsk": tail(1, 1),
        "qpsk": tail(1, 2),
        "8psk": 2 * (beyond(np.pi / 8) + beyond(3 * np.pi / 8)) / 3,
        "16qam": (3 * tail(1, 10) + 2 * tail(3, 10) - tail(5, 10)) / 4,
        "64qam": (7 * tail(1, 42) + 6 * tail(3, 42) - tail(5, 42) + tail(9, 42) - tail(13, 42)) / 12,
        # Cho and Yoon 2002: the sum over each bit of an axis, and over the boundaries that it can cross.
        "256qam": sum(
            (-1) ** (i * 2**k // 16) * (2**k - (i * 2**k + 8) // 16) * tail(2 * i + 1, 170)
            for k in range(4)
            for i in range(16 - (8 >> k))
        )
        / 32,
    }[constellation]


def ideal_link(waveform, taps, noise_var, rng):
    """With perfect synchronisation and the true channel: the layout, the bits, their points, and what was equalised."""
    layout = layout_for(waveform, waveform.mode(), default_length(waveform, waveform.mode()))
    bits = rng.integers(0, 2, layout.n_padded_bits, np.uint8)
    points = encode(layout, bits)
    heard = np.convolve(modulate(layout, fill_grid(layout, points)), taps)
    observation = Observation.from_burst(layout, heard + noise(rng, len(heard), noise_var), noise_var)
    truth = Estimate(waveform.scale * waveform.steering(np.arange(len(taps))) @ taps)
    return layout, bits, points, equalise_with(observation, truth)


def uncoded(constellation, **more):
    return load_waveform("wifi", code="none", header=False, window=False, constellation=constellation, **more)


@pytest.mark.parametrize("constellation", ES_N0_DB)
@pytest.mark.parametrize(
    ("guard_type", "equaliser", "noise_gain"),
    [("cp", "overlap-add", 1), ("zp", "overlap-add", 80 / 64), ("zp", "zero-forcing", 1)],
)
def test_uncoded_error_rates_follow_the_closed_forms(constellation, guard_type, equaliser, noise_gain, rng):
    waveform = uncoded(constellation, symbols=3000, guard_type=guard_type, equaliser=equaliser)
    es_n0 = 10 ** (ES_N0_DB[constellation] / 10)
    layout, bits, _, data = ideal_link(waveform, np.ones(1), 64 / 52 / es_n0, rng)
    errors = np.count_nonzero((read_frame(layout, data).bits != bits)[: layout.n_framed_bits])
    expected = gray_ber(constellation, es_n0 / noise_gain) * layout.n_framed_bits
    assert abs(errors - expected) < 4 * np.sqrt(expected) < 0.08 * expected


@pytest.mark.parametrize("constellation", ES_N0_DB)
@pytest.mark.parametrize(("guard_type", "noise_gain"), [("cp", 1), ("zp", 80 / 64)])
def test_the_whole_receiver_is_within_a_quarter_db_of_them(constellation, guard_type, noise_gain):
    waveform = uncoded(constellation, symbols=500, guard_type=guard_type, decode_with="lmmse+em")
    snr_db = ES_N0_DB[constellation] + 10 * np.log10(52 / 64)
    _, counts = receive(waveform, send(waveform, 6, snr_db=snr_db, cfo_hz=80e3, clock_ppm=20)[1])
    best, worst = (
        gray_ber(constellation, 10 ** ((ES_N0_DB[constellation] + db) / 10) / noise_gain) for db in (0.15, -0.25)
    )
    assert counts.header_ok == 6
    assert best < counts.bit_errors / counts.bits < worst


@pytest.mark.parametrize(
    ("equaliser", "recovers"), [("overlap-add", False), ("zero-forcing", True), ("mmse", True), ("fast", True)]
)
def test_only_the_full_zero_padding_receivers_recover_a_carrier_in_a_null(equaliser, recovers, rng):
    waveform, carrier = load_waveform("wifi-zp", equaliser=equaliser), 10
    taps = np.array([1, -np.exp(2j * np.pi * carrier / 64)]) / np.sqrt(2)
    layout, _, points, data = ideal_link(waveform, taps, 1e-6, rng)
    in_null = waveform.carriers[layout.data.columns] == carrier
    wrong = np.abs(data.values - points) > 0.5
    assert not wrong[~in_null].any()
    assert not wrong[in_null].any() if recovers else wrong[in_null].mean() > 0.7

    # The same with real synchronisation, and the channel estimated from the training.
    waveform = uncoded("qpsk", symbols=100, guard_type="zp", equaliser=equaliser)
    channel = "taps:" + ",".join(f"{tap:.9f}" for tap in taps)
    bursts, _ = receive(waveform, send(waveform, 3, channel=channel, snr_db=50)[1])
    assert [burst.fcs_ok for burst in bursts] == [recovers] * 3
