"""The virtual Pluto as the unmodified pyadi-iio and libiio's tools see it. None of this uses our driver."""

import errno
import shutil
import subprocess
from contextlib import contextmanager

import adi
import numpy as np
import pytest
from virtual_pluto import peak_hz, power_db, tone, virtual_pluto

from testbed.common.errors import TestbedError, UsageError
from testbed.radio.emulator.description import BUILT_IN
from testbed.radio.emulator.emulator import Fault

STATUS = 0x80000088


@contextmanager
def client(uri, rate=4_000_000):
    sdr = adi.Pluto(uri)
    try:
        sdr.ctx.set_timeout(60_000)
        sdr.sample_rate = rate
        sdr.tx_lo = sdr.rx_lo = 2_400_000_000
        sdr.gain_control_mode_chan0 = "manual"
        sdr.rx_hardwaregain_chan0, sdr.tx_hardwaregain_chan0 = 40, -30
        sdr.rx_buffer_size, sdr.tx_cyclic_buffer = 1 << 14, True
        yield sdr
    finally:
        sdr.rx_destroy_buffer()
        sdr.tx_destroy_buffer()


@pytest.fixture
def sdr():
    with virtual_pluto(snr_db=30) as emulator, client(emulator.uri) as sdr:
        yield sdr


def send_tone(sdr):
    sdr.tx(2**15 * tone(amplitude=10 ** (-18 / 20)))


def fresh(sdr):
    sdr.rx_destroy_buffer()
    return sdr.rx() / 2048


@pytest.mark.skipif(not shutil.which("iio_attr"), reason="needs libiio-utils")
@pytest.mark.parametrize("real", [False, True])
def test_libiio_s_own_tools_drive_it(request, real):
    description = request.getfixturevalue("shared") / "pluto" / "pluto.xml" if real else None
    with virtual_pluto(description=description) as emulator:

        def run(tool, *arguments):
            done = subprocess.run([tool, "-u", emulator.uri, *arguments], capture_output=True, timeout=60, check=True)
            assert done.stderr == b""
            return done.stdout

        run("iio_attr", "-o", "-c", "ad9361-phy", "voltage0", "hardwaregain", "-20.25")
        assert run("iio_attr", "-o", "-c", "ad9361-phy", "voltage0", "hardwaregain") == b"-20.250000 dB\n"
        assert (b"Rev.C" in run("iio_info")) == real
        assert len(run("iio_readdev", "-s", "512", "cf-ad9361-lpc", "voltage1")) == 1024


@pytest.mark.parametrize(
    ("name", "value"),
    [("tx_lo", 5_800_000_000), ("rx_lo", 324_000_000), ("tx_hardwaregain_chan0", 1), ("tx_hardwaregain_chan0", -90),
     ("rx_hardwaregain_chan0", 72), ("sample_rate", 62_000_000), ("gain_control_mode_chan0", "auto")],
)  # fmt: skip
def test_values_out_of_range_are_einval(sdr, name, value):
    with pytest.raises(OSError) as caught:
        setattr(sdr, name, value)
    assert caught.value.errno == errno.EINVAL


def test_read_backs_are_those_of_the_chip(sdr):
    sdr.rx_rf_bandwidth, sdr.rx_lo, sdr.sample_rate = 40_000_000, 1_000_000_001, 521_000
    assert (sdr.rx_rf_bandwidth, sdr.sample_rate, sdr.tx_hardwaregain_chan0) == (20_000_000, 521_000, -10)
    assert 0 < abs(sdr.rx_lo - 1_000_000_001) < 3
    sdr.rx_hardwaregain_chan0 = 73
    sdr.rx_lo = 2_000_000_000
    assert sdr.rx_hardwaregain_chan0 == 71


def test_the_digital_loopback_returns_the_top_12_bits(sdr, rng):
    words = rng.integers(-(2**15), 2**15, (2, 1 << 14))
    sdr.loopback = 1
    sdr.tx(words[0] + 1j * words[1])
    assert np.array_equal(sdr.rx(), words[0] // 16 + 1j * (words[1] // 16))


def test_unit_scale_samples_are_silence(sdr):
    sdr.tx(tone(amplitude=0.99))
    samples = fresh(sdr)
    assert power_db(samples - samples.mean()) == pytest.approx(-54, abs=0.2)  # the noise alone


@pytest.mark.parametrize(("tx_gain", "rx_gain"), [(-30, 40), (-40, 55)])
def test_the_level_follows_both_gains_and_the_snr_only_the_transmitter_s(sdr, tx_gain, rx_gain):
    sdr.tx_hardwaregain_chan0, sdr.rx_hardwaregain_chan0 = tx_gain, rx_gain
    send_tone(sdr)
    samples = fresh(sdr)
    spectrum = np.abs(np.fft.fft(samples - samples.mean())) ** 2
    assert power_db(samples) == pytest.approx(tx_gain + rx_gain - 34, abs=0.1)
    assert 10 * np.log10(spectrum.max() / (spectrum.sum() - spectrum.max())) == pytest.approx(60 + tx_gain, abs=0.2)


def test_above_20_ms_per_s_the_output_is_6_db_higher():
    with virtual_pluto() as emulator, client(emulator.uri, rate=25_000_000) as sdr:
        send_tone(sdr)
        assert power_db(fresh(sdr)) == pytest.approx(-18, abs=0.1)


def test_the_oscillators_difference_shifts_the_signal_and_then_hides_it(sdr):
    send_tone(sdr)
    for shift_hz in (100_000, -1_000_000):
        sdr.rx_lo = 2_400_000_000 - shift_hz
        assert peak_hz(fresh(sdr), 4e6) == pytest.approx(250e3 + shift_hz, abs=250)
    for shift_hz in (2_000_000, 100_000_000):
        sdr.rx_lo = 2_400_000_000 - shift_hz
        assert power_db(fresh(sdr)) < -50


def test_two_radios_differ_in_carrier_and_clock_by_the_same_ppm():
    with virtual_pluto(radios=2, ppm=50) as emulator, client(emulator.uris[0]) as a, client(emulator.uris[1]) as b:
        a.tx(2**14 * (np.arange(10_000) == 5000) + 0j)
        b.rx_buffer_size = 210_000
        pulses = np.abs(fresh(b)).reshape(21, -1).argmax(axis=1)
        assert pulses[-1] - pulses[0] == pytest.approx(-200_000 * 50e-6, abs=1)
        a.tx_destroy_buffer()
        send_tone(a)
        send_tone(b)
        assert peak_hz(fresh(b), 4e6) == pytest.approx(250e3 + 120e3, abs=50)
        assert peak_hz(fresh(a), 4e6) == pytest.approx(250e3 - 120e3, abs=250)
        b.sample_rate = 3_000_000
        assert peak_hz(fresh(b), 3e6) == pytest.approx(250e3 + 120e3, abs=100)


@pytest.mark.parametrize("n_kernel_buffers", [4, 1])
def test_queued_buffers_are_stale(sdr, n_kernel_buffers):
    send_tone(sdr)
    sdr._rxadc.set_kernel_buffers_count(n_kernel_buffers)
    sdr.rx()
    sdr.rx_hardwaregain_chan0 = 30
    levels = [round(power_db(sdr.rx() / 2048)) for _ in range(5)]
    assert levels == [-24] * (n_kernel_buffers - 1) + [-34] * (6 - n_kernel_buffers)


@pytest.mark.parametrize(("rate", "flag"), [(4_000_000, 0), (25_000_000, 4)])
def test_the_overflow_flag_rises_above_the_link_s_rate(sdr, rate, flag):
    sdr.sample_rate = rate
    sdr.rx()
    assert sdr._rxadc.reg_read(STATUS) == flag


def test_the_block_that_ends_an_overflow_clears_the_flag():
    with virtual_pluto() as emulator, client(emulator.uri, rate=1_000_000) as sdr:
        sdr.rx_buffer_size = 1024
        sdr.rx()
        emulator.pause()
        assert sdr._rxadc.reg_read(STATUS) == 4
        sdr.rx()
        assert sdr._rxadc.reg_read(STATUS) == 0


def test_the_fpga_s_factor_of_eight_survives_a_new_rate(sdr):
    sdr.rx_dec8_filter_en = True
    sdr.sample_rate = 8_000_000
    assert sdr.rx_dec8_filter_en and not sdr.tx_int8_filter_en
    sdr.tx_hardwaregain_chan0 = -30
    sdr.tx(2**12 * tone(period=64))
    assert peak_hz(fresh(sdr), 1e6) == 8e6 / 64


def test_rates_and_filters_calibrate_at_the_transmitter_s_frequency_even_when_it_is_off():
    with virtual_pluto() as emulator, client(emulator.uri) as sdr:
        tones = emulator.radio.attributes.calibrations
        sdr._ctrl.find_channel("altvoltage1", True).attrs["powerdown"].value = "1"
        for mode, heard in (("auto", {2.4e9}), ("manual_tx_quad", set())):
            sdr._ctrl.attrs["calib_mode"].value = mode
            for name in ("sample_rate", "rx_rf_bandwidth", "tx_rf_bandwidth"):
                tones.clear()
                setattr(sdr, name, getattr(sdr, name) + 1_000_000)
                assert {round(hz, -3) for hz in tones} == heard


def test_without_a_buffer_tones_and_leakage_stay_on_air_until_powered_down(sdr):
    sdr.rx_lo = 2_399_900_000
    sdr.dds_single_tone(500_000, 0.1)
    assert peak_hz(fresh(sdr), 4e6) == pytest.approx(600e3, abs=250)
    sdr.dds_scales, sdr.tx_hardwaregain_chan0 = [0] * 4, 0
    assert peak_hz(fresh(sdr), 4e6) == pytest.approx(100e3, abs=250)
    sdr._ctrl.find_channel("altvoltage1", True).attrs["powerdown"].value = "1"
    assert power_db(fresh(sdr)) < -53


def test_the_agc_climbs_in_silence_and_so_clips_the_start_of_a_burst(sdr):
    sdr.gain_control_mode_chan0, sdr.rx_buffer_size = "slow_attack", 1 << 17
    fresh(sdr)
    assert sdr.rx_hardwaregain_chan0 == 71
    send_tone(sdr)
    samples = fresh(sdr)
    assert samples[:100].real.min() == -1
    assert power_db(samples[-4000:]) == pytest.approx(-15, abs=1)


def test_a_cyclic_buffer_has_one_owner():
    with virtual_pluto() as emulator, client(emulator.uri) as first, client(emulator.uri) as second:
        send_tone(first)
        with pytest.raises(OSError) as caught:
            send_tone(second)
        assert caught.value.errno == errno.EBUSY
        first.tx_destroy_buffer()
        send_tone(second)


def test_the_seed_fixes_channel_and_noise():
    def capture(seed):
        with virtual_pluto(channel="hiperlan2-a", seed=seed) as emulator, client(emulator.uri) as sdr:
            send_tone(sdr)
            return sdr.rx()

    assert np.array_equal(capture(1), capture(1))
    assert abs(np.mean(capture(1) / tone(n=1 << 14)) - np.mean(capture(2) / tone(n=1 << 14))) > 10


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("</context>", "", "not valid XML"),
        ("cf-ad9361-lpc", "other", "no device cf-ad9361-lpc"),
        (' value="2450000000"', "", "no value, or no range, for out_altvoltage1_TX_LO_frequency"),
        ("<context ", '<!DOCTYPE context [<!ENTITY a "b">]><context ', "entities"),
        ("</context>", "</context>" + " " * 2**20, "larger than 1 MiB"),
    ],
    ids=lambda text: text[:20],
)
def test_a_bad_description_names_the_cause(tmp_path, old, new, message):
    path = tmp_path / "device.xml"
    path.write_text(BUILT_IN.read_text().replace(old, new))
    with pytest.raises(UsageError, match=message):
        virtual_pluto(description=path)


def test_bad_options_are_refused():
    too_long = "exponential:rms_ns=1e6"
    for options in (
        {"radios": 3},
        {"port": 70000},
        {"ppm": float("nan")},
        {"seed": -1},
        {"channel": too_long},
        {"firmware": "\0"},
    ):
        with pytest.raises(UsageError):
            virtual_pluto(**options)
    for text in ("stall", "stal@3", "drop@0"):
        with pytest.raises(UsageError):
            Fault.parse(text)
    with virtual_pluto() as emulator, pytest.raises(TestbedError, match="in use"):
        virtual_pluto(port=int(emulator.uri.rpartition(":")[2]))
