from dataclasses import replace

import numpy as np
import pytest
from recording_helpers import Played, joined, noise

from testbed.common.errors import UsageError
from testbed.iq.open import SourceOptions, open_source
from testbed.iq.options import MissingOption
from testbed.iq.resample import Resampled
from testbed.iq.stream import Block, SourceHealth
from testbed.phy.catalogue import load_waveform


def tone(hz, rate_hz, n):
    return np.exp(2j * np.pi * hz / rate_hz * np.arange(n))


def resampled(samples, rate_hz, size=4096, **options):
    return joined(Resampled(Played(samples, rate_hz, size), 20e6, **options).blocks())


@pytest.mark.parametrize("rate_hz", [20.001e6, 25e6, 30.72e6, 40e6, 61.44e6, 1e7 * np.pi, 200e6])
def test_tones_up_to_the_last_carrier_keep_their_size_and_time(rate_hz):
    for hz in (0, 3e6, 26 / 64 * 20e6, -26 / 64 * 20e6):
        output = resampled(tone(hz, rate_hz, 20_000), rate_hz)
        assert len(output) == np.ceil(20_000 * 20e6 / rate_hz)
        assert np.abs(output - tone(hz, 20e6, len(output)))[30:-30].max() < 1e-3


@pytest.mark.parametrize("hz", [11.8e6, -15e6, 20e6, 29e6])
def test_nothing_folds_onto_the_carriers(hz):
    assert np.abs(resampled(tone(hz, 61.44e6, 9000), 61.44e6))[30:-30].max() < 10 ** (-68 / 20)


@pytest.mark.parametrize("rate_hz", [30.72e6, 1e7 * np.pi])
@pytest.mark.parametrize("size", [1, 7, 333])
def test_the_block_size_does_not_matter(rate_hz, size):
    samples = noise(1500)
    assert np.array_equal(resampled(samples, rate_hz, size), resampled(samples, rate_hz))
    assert np.allclose(
        resampled(samples, rate_hz, size, shift_hz=1.1e6), resampled(samples, rate_hz, shift_hz=1.1e6), atol=1e-6
    )


def test_shift_and_swap():
    samples = tone(7e6, 40e6, 4000)
    swapped = samples.imag + 1j * samples.real
    for output in (resampled(samples, 40e6, shift_hz=5e6), resampled(swapped, 40e6, shift_hz=5e6, swap_iq=True)):
        assert np.abs(output - tone(2e6, 20e6, 2000))[30:-30].max() < 1e-3


def test_nothing_crosses_a_gap_and_starts_count_source_samples():
    ones, empty = np.ones(1000, np.complex64), np.empty(0, np.complex64)
    blocks = list(
        Resampled(Played([Block(ones), Block(empty, 1000), Block(0 * ones, 5001, True)], 50e6), 20e6).blocks()
    )
    (after,) = [index for index, block in enumerate(blocks) if block.gap]
    assert len(joined(blocks[:after])) == 400 and not joined(blocks[after:]).any()
    assert (blocks[after].start, blocks[after].step) == (5002.5, 2.5)
    assert any(not len(block.samples) for block in blocks)


def test_seeking_gives_the_same_samples(tmp_path):
    noise(5000).tofile(tmp_path / "a.cf32")
    with Resampled(open_source(tmp_path / "a.cf32", SourceOptions(sample_rate_hz=25e6)), 20e6, 1e6) as source:
        whole = joined(source.blocks())
        source.seek(2500)
        assert np.allclose(joined(source.blocks())[20:], whole[2020:], atol=1e-6)


def test_blocks_pass_untouched_when_there_is_nothing_to_do():
    for rate_hz in (20e6, 19_999_999, None):
        inner = Played(noise(), rate_hz)
        source = Resampled(inner, 20e6)
        assert next(source.blocks()) is inner.made[0]
        assert source.info.sample_rate_hz == 20e6 and bool(source.info.notes) == (rate_hz is None)


def test_an_oversampled_waveform_takes_any_rate_from_its_bandwidth():
    source = Resampled(Played(tone(8e6, 25e6, 2000), 25e6), 80e6, bandwidth_hz=20e6)
    assert np.abs(joined(source.blocks()) - tone(8e6, 80e6, 6400))[100:-100].max() < 1e-3


def test_the_passband_follows_the_waveform():
    wide = replace(load_waveform("wifi"), carriers=np.arange(-31, 32))
    source = Resampled.for_waveform(Played(tone(31 / 64 * 20e6, 40e6, 4000), 40e6), wide)
    assert np.abs(np.abs(joined(source.blocks())[200:-200]) - 1).max() < 0.02


def test_a_radio_is_tuned_so_that_the_signal_lies_at_the_frequency():
    class Radio(Played):
        def tune(self, frequency_hz=None, gain_db=None, gain_mode=None):
            self.state = SourceHealth(frequency_hz=frequency_hz, gain_db=gain_db)

        def health(self):
            return self.state

    radio = Radio([], 40e6, frequency_hz=2.432e9)
    source = Resampled(radio, 20e6, shift_hz=5e6)
    source.tune(2.412e9, 30)
    assert (source.info.frequency_hz, radio.state.frequency_hz) == (2.437e9, 2.407e9)
    assert source.health() == SourceHealth(frequency_hz=2.412e9, gain_db=30)


def test_a_rate_stored_in_megahertz_gets_the_likely_one():
    with pytest.raises(UsageError, match="try --sample-rate 25M"):
        Resampled(Played([], 25), 20e6)


def test_impossible_rates_and_shifts():
    with pytest.raises(MissingOption, match=r"--bandwidth 10M .*--sample-rate"):
        Resampled(Played([], 10e6), 20e6)
    with pytest.raises(UsageError, match="10,000 times"):
        Resampled(Played([], 1e12), 20e6)
    with pytest.raises(UsageError, match="at most half"):
        Resampled(Played([], 40e6), 20e6, shift_hz=2.437e9)
    with pytest.raises(UsageError, match="--sample-rate"):
        SourceOptions(sample_rate_hz=-1)
