import subprocess
import sys
import threading

import numpy as np
import pytest
from virtual_pluto import power_db, radio, setting, take, tone, written
from waiting import wait_until

from testbed.common.errors import TestbedError, UsageError
from testbed.radio.emulator import attributes
from testbed.radio.pluto.power import switch_off
from testbed.radio.pluto.radio import Radio
from testbed.radio.pluto.sink import MAX_WRITE_SAMPLES, PlutoSink
from testbed.radio.pluto.source import PlutoSource


def converter_counts(emulator, n_samples):
    """What the transmitter's converter plays, read through the chip's digital loopback."""
    with Radio(emulator.uri, 60) as pluto:
        pluto.write("loopback", 1)
        pluto.start_capture(n_samples)
        return pluto.capture()


def hold_until(sink, condition):
    wait_until(lambda: sink.hold(0) or condition())


def test_unit_scale_samples_are_scaled_rounded_and_clipped_not_cast(emulator):
    with PlutoSink(emulator.uri, radio(backoff_db=0)) as sink:
        sink.write(np.array([1 - 1j, 0.5 + 0.25j, 3 - 3j, 0.0003 - 0.0002j]))
        counts = converter_counts(emulator, 4)
    assert counts.tolist() == [[2047, -2048], [1024, 512], [2047, -2048], [1, 0]]
    assert sink.n_clipped == 1


def test_the_summary_gives_level_and_rate_and_no_power_in_dbm(emulator):
    with PlutoSink(emulator.uri, radio(tx_gain_db=-20.1, backoff_db=6)) as sink:
        sink.write(np.concatenate([tone(), np.zeros(5000)]))
    assert sink.summary().endswith(
        "(simulated): 2.437 GHz, 4 MS/s, gain -20.25 dB, cyclic, level -21.0 dBFS, 0 samples clipped"
    )


def test_a_cycle_of_odd_length_keeps_its_period(emulator):
    with PlutoSink(emulator.uri, radio(backoff_db=0)) as sink:
        sink.write(np.arange(1001) / 2048 + 0j)
        assert converter_counts(emulator, 4004)[:, 0].tolist() == 4 * list(range(1001))


def test_one_shot_bursts_of_any_length_go_out_whole_and_at_once(emulator):
    settings = radio(cyclic=False)
    with PlutoSink(emulator.uri, settings) as sink, PlutoSource(emulator.uri, settings) as source:
        take(source, 1)
        for length in (501, 20_000, 300):
            sink.write(tone(n=length))
            if length == 300:
                sink.close()  # the last is not cut off
            heard = np.zeros(1, bool)
            while not heard.any() or heard[-1]:
                heard = np.append(heard, np.abs(take(source, 1)[0].samples) > 0.03)
            assert np.ptp(np.flatnonzero(heard)) + 1 == heard.sum() == length


def test_nothing_is_touched_before_the_first_write(emulator):
    with PlutoSink(emulator.uri, radio()) as sink:
        sink.set_gain(-20)
        sink.hold(0)
    assert written(emulator) == []


def test_the_gain_is_set_last_and_unchanged_settings_are_not_written(emulator):
    for first_run in (True, False):
        with PlutoSink(emulator.uri, radio()) as sink:
            sink.write(tone())
            order = [file for file in written(emulator) if file[0] == attributes.PHY]
            assert order[0] == order[-1] == attributes.TX_GAIN
            assert (attributes.RATE in order) == (attributes.TX_LO in order) == first_run
            assert attributes.RX_LO not in order
            assert (setting(emulator, attributes.TX_GAIN), setting(emulator, attributes.TX_POWERDOWN)) == (-30, 0)
        written(emulator)


def test_a_gain_that_a_rate_write_raised_is_lowered_again(emulator):
    with PlutoSink(emulator.uri, radio()) as sink, Radio(emulator.uri, 60) as other:
        sink.write(tone())
        other.set_sample_rate(4e6)
        assert setting(emulator, attributes.TX_GAIN) == -10
        hold_until(sink, lambda: setting(emulator, attributes.TX_GAIN) == -30)


def test_the_gain_steps_the_received_level(emulator):
    with PlutoSink(emulator.uri, radio()) as sink, PlutoSource(emulator.uri, radio()) as source:
        sink.write(tone())
        for gain_db in (-20, -37.5):
            sink.set_gain(gain_db)
            source.tune()
            assert power_db(take(source, 1)[0].samples) == pytest.approx(gain_db + 6, abs=0.1)


def test_an_exception_leaves_it_quiet_even_if_tones_were_left_on(emulator):
    emulator.radio.attributes.write((attributes.DAC, attributes.TONES[0] + "scale"), "0.5")
    with pytest.raises(ZeroDivisionError), PlutoSink(emulator.uri, radio()) as sink:
        sink.write(tone())
        assert not emulator.radio.quiet
        raise ZeroDivisionError
    assert emulator.radio.quiet
    with pytest.raises(TestbedError, match="closed"):
        sink.write(tone())


def test_a_script_that_closes_nothing_exits_cleanly_and_quietly(emulator):
    script = f"""
import numpy as np
from testbed.radio.pluto.settings import RadioSettings
from testbed.radio.pluto.sink import PlutoSink
from testbed.radio.pluto.source import PlutoSource
settings = RadioSettings(2.4e9, 4e6, timeout_s=60)
sink, source = PlutoSink({emulator.uri!r}, settings), PlutoSource({emulator.uri!r}, settings)
sink.cycle, source.cycle = sink, source  # a live buffer in a reference cycle is what crashes libiio
sink.write(np.ones(8, complex))
next(block for block in source.blocks() if len(block.samples))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=180)
    assert (done.returncode, done.stderr) == (0, "")
    assert emulator.radio.quiet


@pytest.mark.parametrize("cyclic", [True, False])
def test_a_second_transmitter_is_refused_without_disturbing_the_first(emulator, cyclic):
    late = PlutoSink(emulator.uri, radio(frequency_hz=1e9))
    with PlutoSink(emulator.uri, radio(cyclic=cyclic)) as sink:
        sink.write(tone())
        written(emulator)
        with pytest.raises(TestbedError, match="another program is transmitting"):
            PlutoSink(emulator.uri, radio(frequency_hz=1e9))
        with pytest.raises(TestbedError, match="another program is transmitting"), late:
            late.write(tone())
        assert written(emulator) == []


def test_switching_off_ends_a_running_transmitter(emulator):
    with PlutoSink(emulator.uri, radio()) as sink:
        sink.write(tone())
        switch_off(emulator.uri, 60)
        with pytest.raises(TestbedError, match="switched off"):
            sink.hold(120)
    assert emulator.radio.quiet


@pytest.mark.parametrize("fault", ["drop", "reboot"])
def test_the_cycle_is_sent_again_after_a_fault(emulator, fault):
    with PlutoSink(emulator.uri, radio(), lambda text: None) as sink:
        sink.write(tone())
        getattr(emulator, fault)()
        hold_until(sink, lambda: sink.reconnections)
        assert emulator.radio.on_air() == "a cyclic buffer at 2.437 GHz, gain -30 dB"
    assert emulator.radio.quiet


def test_closing_over_a_dead_connection_makes_a_new_one(emulator):
    with PlutoSink(emulator.uri, radio()) as sink:
        sink.write(tone())
        emulator.drop()
    wait_until(lambda: emulator.radio.quiet)


def test_a_radio_that_cannot_be_silenced_is_owned_up_to(emulator):
    stop = threading.Event()
    sink = PlutoSink(emulator.uri, radio(), lambda text: stop.set(), stop)
    sink.write(tone())
    emulator.close()
    sink.hold(120)  # ends as the loss is reported
    with pytest.raises(TestbedError, match=r"may still be transmitting .* `testbed radio off ip:127"):
        sink.close()
    sink.close()


@pytest.mark.parametrize(
    ("samples", "message"),
    [(np.array([np.nan, 1j]), "NaN"), (np.broadcast_to(0j, MAX_WRITE_SAMPLES + 1), "do not fit")],
)
def test_samples_that_cannot_be_sent_are_refused(emulator, samples, message):
    with PlutoSink(emulator.uri, radio()) as sink, pytest.raises(UsageError, match=message):
        sink.write(samples)
