"""What `testbed rx` makes of the ways in which a radio link goes wrong, and what it says of them."""

import json
import re
from contextlib import contextmanager

import numpy as np
import pytest
from virtual_pluto import radio, virtual_pluto

from testbed.iq.stream import Block
from testbed.phy.catalogue import load_waveform
from testbed.radio.emulator import attributes
from testbed.radio.pluto.radio import Radio
from testbed.radio.pluto.sink import PlutoSink
from testbed.receiver.receiver import Receiver
from testbed.receiver.settings import ReceiverSettings
from testbed.transmitter.transmitter import Transmitter, TxSettings


def wifi_burst(rate_mbps=12):
    """With 200 idle samples on either side."""
    return Transmitter(TxSettings(load_waveform("wifi"), rate_mbps, length=200)).next_burst(400)


@contextmanager
def on_air(emulator, samples, **changes):
    with PlutoSink(emulator.uri, radio(**changes)) as sink:
        sink.write(samples)
        yield


@pytest.fixture
def listen(command, tmp_path):
    """What `rx` prints after hearing at least one buffer."""

    def listen(emulator, *flags, bandwidth="4M", rx_table=""):
        path = tmp_path / "radio.toml"
        path.write_text(f"frequency = 2.437e9\ntimeout_s = 60\n[rx]\nbuffer_samples = 32768\n{rx_table}")
        for seconds in (0.05, 1, 20):
            output = command(
                "rx", emulator.uris[-1], "--profile", path, "--bandwidth", bandwidth, "--seconds", seconds, *flags
            )
            if "No samples have arrived" not in output:
                return output
        pytest.fail(output)

    return listen


def count(output, stage):
    return int(re.search(rf"^{stage} +(\d+)", output, re.MULTILINE)[1])


@pytest.mark.parametrize(
    ("first", "last", "message"),
    [
        (0, None, r"energy +-54 dBFS, steady.*No preamble was found"),
        (200, 520, r"energy +-2\d dBFS.*No preamble was found"),
        (520, 600, "headers fail"),
        (900, 2000, "check sums fail"),
    ],
    ids=["energy", "preamble", "header", "checksum"],
)
def test_the_stage_that_fails_is_named(listen, rng, first, last, message):
    bursts = np.tile(wifi_burst(), (8, 1))  # several, since noise now and then passes for a header
    part = bursts[:, first:last]
    part[:] = 0 if last is None else 0.12 * (rng.normal(size=(*part.shape, 2)) @ [1, 1j])
    with virtual_pluto() as emulator, on_air(emulator, bursts.ravel()):
        assert re.search(message, listen(emulator), re.DOTALL)


@pytest.mark.parametrize("offset_hz", [0, 250e3, 333e3], ids=["dc", "carrier-in-step", "carrier"])
def test_dc_or_a_carrier_alone_is_no_burst(listen, offset_hz):
    with virtual_pluto() as emulator, on_air(emulator, np.full(16, 0.5 + 0j), frequency_hz=2.437e9 + offset_hz):
        assert count(listen(emulator), "detected") == 0


def test_bursts_decode_on_top_of_dc_as_strong_as_they_are(emulator, listen):
    with on_air(emulator, wifi_burst() + 0.18):
        output = listen(emulator)
    assert count(output, "FCS good") == count(output, "header read") > 0


def test_clipping_is_reported(emulator, listen):
    with on_air(emulator, wifi_burst()):
        assert "clip" not in listen(emulator)
        assert re.search(r"\d% clipped.*is clipping", listen(emulator, "--gain", 65), re.DOTALL)
        output = listen(emulator, "--gain", "auto")
    assert "chose a gain of" in output and "clip" not in output


def test_an_offset_out_of_reach_is_warned_of_and_a_correction_mends_it(listen):
    with virtual_pluto(radios=2, ppm=50) as emulator, on_air(emulator, wifi_burst(), sample_rate_hz=1e6):
        output = listen(emulator, bandwidth="1M")
        assert count(output, "FCS good") == 0 and "testbed radio calibrate" in output
        output = listen(emulator, bandwidth="1M", rx_table="xo_correction = 39_998_200")
    assert count(output, "FCS good") > 0
    assert "12.2 kHz (5.0 ppm)" in output


def test_a_recording_holds_its_rate_and_its_gain_in_db(emulator, listen, tmp_path):
    listen(emulator, "--gain", 33, "--record", tmp_path / "a.sigmf-meta", "--force")
    stored = json.loads((tmp_path / "a.sigmf-meta").read_text())["global"]
    assert (stored["core:sample_rate"], stored["core:datatype"]) == (4e6, "cf32_le")
    assert stored["core:description"].endswith("simulated, receive gain 33 dB")


def test_the_fft_window_avoids_the_ringing_of_the_radio_s_filters(emulator):
    """The emulator does not filter, so the taps that pyadi-iio loads at 20 MS/s are applied here, for both ends.

    A window that starts where the prefix ends would leave an EVM of about -28 dB on the outer carriers.
    """
    with Radio(emulator.uri, 60) as pluto:
        pluto.set_sample_rate(20e6)
    text = dict(emulator.radio.attributes.writes)[attributes.FIR_CONFIG]
    taps = np.array(re.findall(r"^(-?\d+),", text, re.MULTILINE), float)
    both = np.convolve(taps, taps) / taps.sum() ** 2
    receiver = Receiver(ReceiverSettings(load_waveform("wifi"), decode_with="ls"))
    for phase in range(4):  # of the receiver's sampling, at four times the rate
        samples = np.convolve(wifi_burst(54), 4 * both[phase::4]).astype(np.complex64)
        [burst] = receiver.feed(Block(samples, gap=True)) + receiver.flush()
        assert burst.fcs_ok and burst.evm_db < -40
