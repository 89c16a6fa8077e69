"""The receiver's tuned kernels against plain NumPy."""

import numpy as np
import pytest
from over_the_air import noise, send

from testbed.common.phasor import phasor
from testbed.phy.catalogue import load_waveform
from testbed.phy.equaliser import equalise
from testbed.phy.layout import layout_for
from testbed.phy.preambles import preamble_samples, repetitions
from testbed.receiver.batch import Batch
from testbed.receiver.buffer import SampleBuffer
from testbed.receiver.demodulation import demodulate
from testbed.receiver.preamble.acquisition import Acquisition
from testbed.receiver.preamble.autocorrelation import DETECTION, Detector
from testbed.receiver.preamble.finder import finder_for
from testbed.receiver.preamble.matching import Matcher
from testbed.receiver.preamble.timing import fine_timing
from testbed.receiver.resampling import Offsets, resample
from testbed.receiver.tracking.offsets import fit_offsets
from testbed.receiver.tracking.products import Prior

WIFI = load_waveform("wifi")
LAYOUT = layout_for(WIFI, WIFI.mode(), 500)


def test_phasor_is_the_exponential(rng):
    angles = np.r_[np.linspace(-7, 7, 2001), rng.uniform(-1e6, 1e6, 200)]
    assert np.abs([phasor(angle) for angle in angles] - np.exp(1j * angles)).max() < 3e-6


def buffer_of(waveform, samples):
    buffer = SampleBuffer(waveform)
    buffer.append(samples)
    return buffer


def test_matching(rng):
    matcher, preamble = Matcher(WIFI, repetitions(WIFI)[0]), preamble_samples(WIFI)
    clean = noise(rng, len(preamble) + 2 * matcher.reach, 0.5)
    clean[70:390] += preamble
    samples = (clean * np.exp(0.1j * np.arange(len(clean))) + 0.2j).astype(np.complex64)
    matches = matcher.match(buffer_of(WIFI, samples), np.array([(matcher.reach, 0.1, 0.2j)], DETECTION))
    n_lags = 2 * matcher.reach + 1
    first, last = (np.abs(np.correlate(clean[a:], preamble[a:b]))[:n_lags] for a, b in [(0, 160), (160, 320)])
    assert matches.peaks.tolist() == [70] == [np.argmax(first + last)]
    assert matches.profiles[0] == pytest.approx(last**2, rel=1e-3, abs=1e-2)
    norms = np.linalg.norm(clean[70:390]) * np.linalg.norm(preamble)
    assert matches.coefficients[0] == pytest.approx(((first + last)[70] / norms) ** 2, rel=1e-4)


def test_the_detector_finds_the_best_window_and_measures_it(rng):
    samples = noise(rng, 5000, 0.1) + 0.5
    samples[3200:3360] += np.tile(noise(rng, 16), 10) * np.exp(0.1j * np.arange(160))
    (detection,) = Detector(WIFI, repetitions(WIFI)[0]).detect(buffer_of(WIFI, samples), range(4000))
    early, late = samples[3200:3344], samples[3216:3360]
    assert detection["coarse_start"] == 3200
    assert detection["dc"] == pytest.approx(early.mean(), abs=1e-5)
    assert detection["cfo_rad_per_sample"] == pytest.approx(np.angle(np.cov(late, early)[0, 1]) / 16, abs=1e-6)


def test_fine_timing_starts_at_the_first_path_that_is_clear_and_within_the_guard():
    profiles = np.full((4, 100), 1e-3)
    profiles[:, 50] = 1
    profiles[1, [44, 57]] = 0.3  # they leave little of the guard free
    profiles[2, [30, 47]] = 0.3, 0.05  # one is beyond the guard, and one may be a side lobe
    profiles[3, :40], profiles[3, 60:], profiles[3, 47] = 0.05, 0.05, 0.3  # it may be noise
    firsts, early = fine_timing(WIFI, profiles, np.full(4, 50))
    assert (firsts.tolist(), early.tolist()) == ([50, 44, 50, 50], [4, 1, 4, 4])


@pytest.mark.parametrize("name", ["wifi", "hiperlan2:preamble=broadcast", "wifi:preamble=none", "fading-tone"])
def test_a_finder_reads_nothing_beyond_its_margin(name):
    waveform = load_waveform(name)
    finder, buffer = finder_for(waveform), buffer_of(waveform, send(waveform, 1, gap=3000, snr_db=25)[1])
    (whole,) = finder.find(buffer, range(2500, 3100))
    span = range(whole.coarse_start, whole.coarse_start + 1)
    first = span.start - finder.margin
    (alone,) = finder.find(buffer.replaced(first, buffer.take(first, span.stop + finder.margin)), span)
    assert tuple(alone) == pytest.approx(tuple(whole), rel=1e-6)


@pytest.mark.parametrize("name", ["wifi", "wifi-zp"])
def test_demodulation(name, rng):
    waveform, start, cfo, sfo, dc = load_waveform(name), 30, 0.05, 2e-4, 0.3j
    layout = layout_for(waveform, waveform.mode(), 500)
    received = noise(rng, layout.n_samples + 100)
    batch = Batch(buffer_of(waveform, received), [Acquisition(start, start, 0, start, 1, cfo, 0, dc, 1, 1)], [layout])
    batch.sync["sfo"] = sfo
    demodulate(batch, batch.all)
    centred = (received - dc) * np.exp(-1j * cfo * (np.arange(len(received)) - start))
    for row, (first, cells) in enumerate(zip(layout.starts, batch.grid, strict=True)):
        place = start + first * (1 - sfo)
        indices = round(place) + np.arange(80 if name == "wifi-zp" and row >= 2 else 64)
        wanted = np.exp(-2j * np.pi * np.outer(waveform.carriers, indices - place) / 64) @ centred[indices] / 8
        assert cells == pytest.approx(wanted, abs=1e-4)


def test_resampling_follows_tones_across_the_band():
    def tones(time):
        return np.exp(2j * np.pi * np.outer(time, [-26, 3, 26]) / 64).sum(axis=1)

    time, offsets = np.arange(LAYOUT.n_samples + 100), Offsets(30.3, 0.01, 2e-4, 0.3j)
    received = tones(time) * np.exp(1j * offsets.cfo_rad_per_sample * (time - offsets.origin)) + offsets.dc
    wanted = tones(offsets.origin + np.arange(LAYOUT.n_samples) * (1 - offsets.sfo))
    assert resample(received.astype(np.complex64), 1, offsets, LAYOUT.n_samples) == pytest.approx(wanted, abs=3e-3)


def test_equalisation(rng):
    grid, response = noise(rng, LAYOUT.known.size).reshape(-1, 52).astype(np.complex64), noise(rng, 52)
    rows, columns = LAYOUT.data.rows, LAYOUT.data.columns
    values, weights = equalise(LAYOUT, LAYOUT.data, grid, response, 0.1)
    assert values == pytest.approx((grid / response)[rows, columns], rel=1e-5)
    assert weights == pytest.approx(np.abs(response[columns]) ** 2 / 0.1, rel=1e-5)


def test_the_fit_of_the_offsets_is_the_best_of_a_search(rng):
    times, omegas = LAYOUT.starts.astype(float), np.array([-21, -7, 7, 21]) * 2 * np.pi / 64
    cfo, sfo, shape = 1e-3, 3e-5, (4, LAYOUT.n_rows)
    products = 3 * noise(rng, 4)[:, None] * np.exp(1j * np.outer(cfo + sfo * omegas, times))
    products = (products + noise(rng, products.size).reshape(shape)).astype(np.complex64)
    prior, common_phase_rad = Prior(0.0, 0.0, 1e-5, 1e-8), np.ones(len(times))
    *fitted, _, noise_var, _ = fit_offsets(
        np.array([products.real, products.imag, np.ones(shape)], np.float32), omegas, times, prior, common_phase_rad
    )

    def merit(cfo, sfo):
        return np.sum(np.abs(np.sum(products * np.exp(-1j * np.outer(cfo + sfo * omegas, times)), axis=1)) ** 2)

    trials = [(cfo + a, sfo + b) for a in np.linspace(-5e-5, 5e-5, 51) for b in np.linspace(-3e-5, 3e-5, 61)]
    best = max(trials, key=lambda trial: merit(*trial))
    assert fitted[0] == pytest.approx(best[0], abs=2e-6)
    assert fitted[1] == pytest.approx(best[1], abs=1e-6)
    assert not common_phase_rad.any()
    assert noise_var == pytest.approx(1, rel=0.15)
