"""The radio's state outlasts each program: what ours finds, what it leaves, and what it radiates on the way."""

import re
from contextlib import contextmanager

import adi
import pytest
from virtual_pluto import peak_hz, power_db, radio, setting, take, tone, virtual_pluto, written

from testbed.common.errors import TestbedError
from testbed.radio.emulator import attributes
from testbed.radio.pluto.power import switch_off
from testbed.radio.pluto.sink import PlutoSink
from testbed.radio.pluto.source import PlutoSource


@contextmanager
def other_program(emulator):
    sdr = adi.Pluto(emulator.uri)
    try:
        sdr.ctx.set_timeout(60_000)
        yield sdr
    finally:
        sdr.rx_destroy_buffer()
        sdr.tx_destroy_buffer()


def calibration_mode(emulator):
    return emulator.radio.attributes.read(attributes.CALIBRATION_MODE).split()[0]


@pytest.mark.parametrize("frequency_hz", [433.92e6, 2.437e9], ids=["far", "near"])
def test_a_transmitter_calibrates_once_and_on_the_frequency_that_was_named(emulator, frequency_hz):
    with PlutoSink(emulator.uri, radio(frequency_hz=frequency_hz, tx_xo_correction_hz=40_000_100)) as sink:
        sink.write(tone())
    assert list(emulator.radio.attributes.calibrations) == [pytest.approx(frequency_hz, abs=3)]
    assert calibration_mode(emulator) == "auto"


def test_a_transmitter_calibrates_for_a_rate_that_a_receiver_set(emulator):
    with PlutoSink(emulator.uri, radio(rf_bandwidth_hz=4e6)) as sink:
        sink.write(tone())
    PlutoSource(emulator.uri, radio(sample_rate_hz=5e6)).close()
    emulator.radio.attributes.calibrations.clear()
    with PlutoSink(emulator.uri, radio(sample_rate_hz=5e6, rf_bandwidth_hz=4e6)) as sink:
        sink.write(tone())
    assert len(emulator.radio.attributes.calibrations) == 1


@pytest.mark.parametrize("mode", ["auto", "manual", "manual_tx_quad"])
def test_a_receiver_sends_no_calibration_tones_and_leaves_the_mode_as_it_was(emulator, mode):
    with other_program(emulator) as sdr:
        sdr._ctrl.attrs["calib_mode"].value = "manual"
        sdr.tx_lo = 1_575_420_000  # now even a new xo_correction would calibrate
        sdr._ctrl.attrs["calib_mode"].value = mode
    for rate_hz in (1e6, 20e6):
        with PlutoSource(
            emulator.uri, radio(sample_rate_hz=rate_hz, rx_xo_correction_hz=40e6 + rate_hz / 1e5)
        ) as source:
            source.tune(915e6)
    assert not emulator.radio.attributes.calibrations
    assert calibration_mode(emulator) == mode


def test_a_receiver_does_not_set_up_a_radio_that_would_send_tones(emulator, monkeypatch):
    write = emulator.radio.attributes.write  # the kernel ignores a mode that it does not know
    monkeypatch.setattr(emulator.radio.attributes, "write", lambda file, text: write(file, text.replace("_tx_", "?")))
    with pytest.raises(TestbedError, match=r"would send calibration tones at 2\.45 GHz"):
        PlutoSource(emulator.uri, radio())
    with PlutoSink(emulator.uri, radio(frequency_hz=915e6)) as sink:
        sink.write(tone())
    assert {round(hz, -3) for hz in emulator.radio.attributes.calibrations} == {915e6}


@pytest.mark.parametrize("filter_", ["rx_dec8_filter_en", "tx_int8_filter_en"])
def test_a_factor_of_eight_left_in_the_fpga_is_taken_out(emulator, filter_):
    with other_program(emulator) as sdr:
        setattr(sdr, filter_, True)
    notes = []
    with PlutoSink(emulator.uri, radio(), notes.append) as sink:
        sink.write(tone(period=64))
        with PlutoSource(emulator.uri, radio()) as source:
            assert peak_hz(take(source, 1)[0].samples, 4e6) == 4e6 / 64
    [note] = [*notes, *source.info.notes]
    assert "factor of 8" in note


def test_a_factor_of_eight_that_appears_later_stops_both_ends(emulator):
    with PlutoSink(emulator.uri, radio()) as sink, PlutoSource(emulator.uri, radio()) as source:
        sink.write(tone())
        with other_program(emulator) as sdr:
            sdr.rx_dec8_filter_en = sdr.tx_int8_filter_en = True
        for go_on in (lambda: take(source, 20), lambda: sink.hold(2)):
            with pytest.raises(TestbedError, match=r"another program set .* to 500 kS/s, not 4 MS/s"):
                go_on()


def test_after_tx_other_programs_send_nothing_until_radio_on_and_the_user_is_told(emulator, command):
    def heard_db():
        with other_program(emulator) as sdr:
            sdr.rx_lo, sdr.gain_control_mode_chan0, sdr.tx_cyclic_buffer = sdr.tx_lo, "manual", True
            sdr.rx_hardwaregain_chan0 = 20
            sdr.tx(2**15 * tone(amplitude=10 ** (-18 / 20)))
            return power_db(sdr.rx() / 2048)

    advice = f"Other programs send nothing until you run `testbed radio on {emulator.uri}`"
    for mode in ("--one-shot", "--cyclic"):
        assert advice in command("tx", "--to", emulator.uri, "--frequency", "2G", "--seconds", 1e-3, mode)
    assert heard_db() < -60
    assert re.search("on at 2 GHz, gain -10 dB", command("radio", "on", emulator.uri))
    assert emulator.radio.on_air().startswith("oscillator leakage")
    assert heard_db() == pytest.approx(-24, abs=0.5)
    assert advice in command("radio", "off", emulator.uri)


def test_radio_on_undoes_what_a_killed_program_left_and_plays_no_tones(emulator, command):
    with other_program(emulator) as sdr:
        sdr._ctrl.attrs["calib_mode"].value = "manual_tx_quad"
        sdr.dds_single_tone(500_000, 0.9)
    command("radio", "on", emulator.uri, "--gain", -40)
    assert emulator.radio.on_air() == "oscillator leakage at 2.45 GHz, gain -40 dB"
    assert calibration_mode(emulator) == "auto" and not emulator.radio.attributes.calibrations


def test_radio_on_does_not_unmute_a_buffer_that_is_still_playing(emulator, command):
    with PlutoSink(emulator.uri, radio()) as sink:
        sink.write(tone())
        switch_off(emulator.uri, 60)
        written(emulator)
        assert "another program is transmitting" in command("radio", "on", emulator.uri, status=1)
        assert "0 is full power" in command("radio", "on", emulator.uri, "--gain", 3, status=2)
        assert written(emulator) == [] and setting(emulator, attributes.TX_POWERDOWN)


@pytest.mark.parametrize("firmware", ["v0.32", "v0.33"])
def test_a_buffer_that_is_still_closing_is_waited_for(firmware):
    reports = []
    with (
        virtual_pluto(firmware=firmware) as emulator,
        PlutoSource(emulator.uri, radio(gain_mode="auto"), reports.append) as source,
    ):
        take(source, 1)
        source.tune(915e6)
        take(source, 1)
    assert reports == []


def test_a_buffer_that_stays_open_is_blamed_on_a_receiver(monkeypatch):
    monkeypatch.setattr("testbed.radio.pluto.radio.CLOSING_PAUSES_S", [0])
    with virtual_pluto(firmware="v0.32") as emulator, other_program(emulator) as sdr:
        sdr.rx()
        with PlutoSource(emulator.uri, radio()) as source, pytest.raises(TestbedError, match="program is receiving"):
            take(source, 1)


def test_after_a_lost_link_the_receiver_waits_for_the_radio_to_let_go_of_its_buffer(monkeypatch):
    monkeypatch.setattr("testbed.radio.pluto.radio.CLOSING_PAUSES_S", [])
    monkeypatch.setattr("testbed.radio.pluto.faults.FIRST_PAUSE_S", 0)
    monkeypatch.setattr("testbed.radio.emulator.device.CLOSING_REQUESTS", 8)
    with virtual_pluto(firmware="v0.32") as emulator, PlutoSource(emulator.uri, radio(), lambda text: None) as source:
        take(source, 1)
        emulator.drop()
        next(block for block in source.blocks() if block.gap)
        assert source.health().reconnections == 1
