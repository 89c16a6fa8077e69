"""Pictures of the signal, held against closed forms."""

from contextlib import ExitStack
from dataclasses import replace

import numpy as np
import pytest

from testbed.common.errors import TestbedError, UsageError
from testbed.iq.recording import Capture, FileSource, Recording
from testbed.iq.stream import Block
from testbed.link.remote import signal_picture, signal_views, wire
from testbed.link.remote.controls import Look
from testbed.link.remote.signal_picture import N_BINS, SignalPicture
from testbed.link.remote.signal_views import LIVE_SAMPLES, FileSignal, StreamSignal

RATE_HZ = 8e6
BIN_HZ = RATE_HZ / N_BINS
HANN_BINS = 1.5  # the window's equivalent noise bandwidth


class Posted(dict):
    """In place of a server. Each picture goes over the wire."""

    def withdraw(self, part):
        self.pop(part, None)

    def post(self, part, make):
        self[part] = wire.decode(SignalPicture, wire.encode(make()), wire.MAX_REPORT_BYTES)


def tone(n_samples, hz, amplitude):
    return (amplitude * np.exp(2j * np.pi * hz / RATE_HZ * np.arange(n_samples))).astype(np.complex64)


def capture(samples):
    return Capture(len(samples), lambda first, count: samples[first : first + count])


def file_signal(*captures, swap_iq=False):
    signal = FileSignal(posted := Posted(), FileSource(Recording(captures), "", ExitStack()), RATE_HZ, 0, swap_iq)
    signal.look(Look())
    return signal, posted


def finish(signal, look=None):
    while signal.look(look or Look()) or signal.is_busy:
        signal.go_on(1)


def picture_of(samples, **options):
    signal, posted = file_signal(capture(samples), **options)
    finish(signal)
    return posted["overview"]


@pytest.mark.parametrize("n_samples", [256, 1000, 70_001, 300_007])
@pytest.mark.parametrize("swap_iq", [False, True])
def test_a_tone_has_its_frequency_and_level_in_every_column(n_samples, swap_iq):
    picture = picture_of(tone(n_samples, -40 * BIN_HZ, 0.1), swap_iq=swap_iq)
    assert (picture.first_s, picture.stop_s) == (0, n_samples / RATE_HZ) and (picture.read == 1).all()
    for power in (picture.mean_power, picture.peak_power):
        assert power == pytest.approx(0.01, rel=1e-4)
    for density in (picture.mean_density, picture.peak_density):
        assert set(density.argmax(axis=1)) == {N_BINS // 2 + (40 if swap_iq else -40)}
        assert density.max(axis=1) == pytest.approx(0.01 / (HANN_BINS * BIN_HZ), rel=1e-4)


def test_white_noise_has_its_power_over_the_sample_rate_as_its_density():
    noise = 1e-3 * np.random.default_rng(1).standard_normal(600_000, np.float32).view(np.complex64)
    assert picture_of(noise).mean_density.mean(axis=0) == pytest.approx(2e-6 / RATE_HZ, rel=0.1)


@pytest.mark.parametrize("n_samples", [1, 5, 255])
def test_a_file_shorter_than_a_window_still_has_its_power(n_samples):
    picture = picture_of(tone(n_samples, 0, 2))
    assert picture.mean_power == pytest.approx([4] * n_samples) and np.isnan(picture.mean_density).all()


def test_a_pulse_has_its_time_and_a_zoom_finds_its_very_samples():
    samples = np.zeros(400_000, np.complex64)
    samples[123_456:123_756], samples[7] = 0.5, np.nan
    signal, posted = file_signal(capture(samples[:200_000]), capture(samples[200_000:]))
    finish(signal, Look((123_400 / RATE_HZ, 123_900 / RATE_HZ)))
    overview, detail = posted["overview"], posted["detail"]
    width = round(overview.column_s * RATE_HZ)
    assert np.flatnonzero(overview.mean_power).tolist() == [123_456 // width]
    assert overview.mean_power.sum() * width == pytest.approx(300 * 0.25) and overview.peak_power.max() == 0.25
    assert overview.gaps.tolist() == [200_000 // width]
    times_s = detail.first_s + detail.column_s * np.flatnonzero(detail.mean_power)
    assert times_s * RATE_HZ == pytest.approx(np.arange(123_456, 123_756))
    energy = detail.mean_density.sum(axis=1)
    middle_s = detail.first_s + detail.column_s * (0.5 + np.average(np.arange(len(energy)), weights=energy))
    assert middle_s * RATE_HZ == pytest.approx(123_606, abs=1)


def test_four_gigabytes_are_sketched_from_a_few_samples_and_say_so():
    counts = []
    signal, posted = file_signal(Capture(1 << 29, lambda _, count: counts.append(count) or np.ones(count, "c8")))
    while not posted:
        signal.look(Look())
        signal.go_on(0.001)
    picture = posted["overview"]
    assert sum(counts) < (1 << 29) / 100 and picture.read.mean() == pytest.approx(sum(counts) / (1 << 29), rel=0.2)
    assert picture.stop_s == (1 << 29) / RATE_HZ and picture.mean_power == pytest.approx(1)


def test_a_sketch_is_filled_in_until_every_sample_has_counted_once(monkeypatch):
    samples = np.random.default_rng(2).standard_normal(2_400_002, np.float32).view(np.complex64)
    plain = picture_of(samples)
    monkeypatch.setattr(signal_picture, "SKETCH_FROM_SAMPLES", 1)
    sketched = picture_of(samples)
    assert (sketched.read == 1).all() and sketched.mean_power[0] == pytest.approx(np.mean(np.abs(samples[:1280]) ** 2))
    for name in ("mean_power", "peak_power", "mean_density", "peak_density"):
        np.testing.assert_allclose(getattr(sketched, name), getattr(plain, name), rtol=1e-4)


def test_a_damaged_file_is_shown_as_far_as_it_can_be_read():
    signal, posted = file_signal(capture(tone(100_000, 0, 1)), Capture(100_000, lambda *_: 1 / 0))
    with pytest.raises(TestbedError, match="cannot read"):
        finish(signal)
    picture = posted["overview"]
    assert (
        not signal.is_busy and 0.4 < picture.read.mean() < 0.5 and np.isnan(picture.mean_power[picture.read == 0]).all()
    )


def test_a_stream_shows_its_newest_samples_and_keeps_those_that_are_zoomed_in_on(monkeypatch):
    monkeypatch.setattr(signal_views, "PICTURE_S", 0)
    monkeypatch.setattr(signal_views, "WATCHED_S", 1e6)
    signal = StreamSignal(posted := Posted(), RATE_HZ, step=2.5)
    signal.block(Block(tone(1 << 18, 10 * BIN_HZ, 1), 0, step=2.5))
    signal.block(Block(tone(1 << 17, 10 * BIN_HZ, 0.1), 2.5 * (3 << 17), gap=True, step=2.5))  # a quarter was lost
    signal.go_on()
    assert not posted  # nobody looks
    signal.look(Look())
    first = posted["overview"]
    assert (first.first_s, first.stop_s, first.source_rate_hz) == (0, LIVE_SAMPLES / RATE_HZ, 2.5 * RATE_HZ)
    assert first.mean_power == pytest.approx(np.repeat([1, 1, np.nan, 0.01], 256), rel=1e-4, nan_ok=True)
    assert first.gaps.tolist() == [768] and first.mean_density[-1].argmax() == N_BINS // 2 + 10 and not first.skips

    signal.look(Look((0, first.stop_s)))
    for number in range(1, 2 + signal_views.PICTURES_KEPT):
        signal.block(Block(np.zeros(LIVE_SAMPLES, "c8"), 2.5 * 2 * number * LIVE_SAMPLES, step=2.5))
        signal.go_on()
    assert posted["overview"].skips and not posted["overview"].mean_power.any()
    signal.look(Look((first.stop_s - 1e-4, first.stop_s)))
    assert posted["detail"].column_s == 1 / RATE_HZ and posted["detail"].mean_power == pytest.approx(0.01, rel=1e-4)


@pytest.mark.parametrize("span_s", [(1,), (2, 1), (1, 1), (1, 2, 3)])
def test_a_span_has_two_rising_ends(span_s):
    with pytest.raises(UsageError, match="span"):
        Look(span_s)


@pytest.mark.parametrize("span_s", [(-5, -4), (4, 5), (-1e18, 1e18)])
def test_a_span_beyond_the_file_is_cut_to_it(span_s):
    signal, posted = file_signal(capture(tone(1000, 0, 1)))
    finish(signal, Look(span_s))
    assert 0 <= posted["detail"].first_s < posted["detail"].stop_s <= 1000 / RATE_HZ


def test_a_picture_that_does_not_fit_together_is_refused():
    picture = picture_of(tone(300, 0, 1))
    for change in ({"read": picture.read[1:]}, {"column_s": 0}, {"mean_density": picture.mean_power}):
        with pytest.raises(wire.BadMessage):
            replace(picture, **change)
