import threading

import numpy as np
import pytest
from virtual_pluto import peak_hz, power_db, radio, setting, take, tone, virtual_pluto, written
from waiting import wait_until

from testbed.common.errors import TestbedError, UsageError
from testbed.radio.emulator import attributes
from testbed.radio.emulator.emulator import Fault
from testbed.radio.pluto.air_time import AirTime
from testbed.radio.pluto.radio import Radio
from testbed.radio.pluto.sink import PlutoSink
from testbed.radio.pluto.source import PlutoSource

PERIOD = 4999  # a prime, so that a lost buffer always shows as a jump in the tone's phase


@pytest.fixture
def sink(emulator):
    with PlutoSink(emulator.uri, radio()) as sink:
        sink.write(tone(PERIOD, PERIOD))
        yield sink


def jumps(blocks):
    """For each block but the first, whether the tone fails to follow on from the block before."""
    turns = [np.vdot(tone(PERIOD, len(block.samples)), block.samples) for block in blocks]
    steps = np.angle(np.divide(turns[1:], turns[:-1]) * np.exp(-2j * np.pi * len(blocks[0].samples) / PERIOD))
    return list(np.abs(steps) > 0.01)


def unmarked(blocks):
    return sum(jump and not block.gap for block, jump in zip(blocks[1:], jumps(blocks), strict=True))


def test_a_low_rate_is_continuous_and_scaled_to_the_converter(emulator, sink):
    with PlutoSource(emulator.uri, radio()) as source:
        blocks = take(source, 12)
        assert (source.health().gaps, source.health().captured_share, source.health().clipped_share) == (0, 1, 0)
    assert [block.start for block in blocks] == list(range(0, 12 * 8192, 8192))
    assert not any(jumps(blocks)) and not any(block.gap for block in blocks)
    assert blocks[0].samples.dtype == np.complex64
    assert power_db(blocks[0].samples) == pytest.approx(-24, abs=0.1)
    assert source.info.simulated and source.info.live and source.info.sample_rate_hz == 4e6


@pytest.mark.parametrize("continuous", [None, True])
def test_at_20_ms_per_s_no_buffers_are_joined_even_if_asked(emulator, continuous):
    settings = radio(sample_rate_hz=20e6, continuous=continuous, buffer_samples=1 << 15)
    with PlutoSink(emulator.uri, settings) as sink, PlutoSource(emulator.uri, settings) as source:
        sink.write(tone(PERIOD, PERIOD))
        blocks = take(source, 16)
        assert 0 < source.health().captured_share < 0.6
        assert source.health().gaps == 15
    assert sum(jumps(blocks)) > 8
    assert all(block.gap for block in blocks[1:])


@pytest.mark.parametrize(("fault", "most_gaps"), [("overflow", 12), ("pause", 12), ("reader", 5)])
def test_lost_samples_are_marked_where_they_lie_and_the_stream_joins_up_again(fault, most_gaps):
    with (
        virtual_pluto(snr_db=60, faults=[Fault(fault, 8)]) as emulator,
        PlutoSink(emulator.uri, radio()) as sink,
        PlutoSource(emulator.uri, radio()) as source,
    ):
        sink.write(tone(PERIOD, PERIOD))
        blocks = take(source, 30)
    [lost] = np.flatnonzero(jumps(blocks))
    assert blocks[lost + 1].gap
    assert sum(block.gap for block in blocks) <= most_gaps


def test_a_second_reader_causes_no_unmarked_gap(emulator, sink):
    with PlutoSource(emulator.uri, radio()) as source:
        blocks = take(source, 2)
        with Radio(emulator.uri, 60) as other:
            other.start_capture(1024)
            other.capture()
        blocks += take(source, emulator.n_buffers + 2)
    assert any(jumps(blocks)) and unmarked(blocks) == 0


def test_by_the_computer_s_own_clock_a_pause_after_the_poll_is_marked():
    """A busy computer adds losses and gaps of its own, so only the largest loss is judged."""
    with (
        virtual_pluto(snr_db=60, real_time=True, faults=[Fault("pause", 4)]) as emulator,
        PlutoSink(emulator.uri, radio(sample_rate_hz=1e6)) as sink,
        PlutoSource(emulator.uri, radio(sample_rate_hz=1e6)) as source,
    ):
        sink.write(tone(PERIOD, PERIOD))
        blocks = take(source, 8)
    assert blocks[5].gap  # the first that was not yet in the queue


def test_a_slow_consumer_loses_whole_buffers_and_is_told(emulator, sink, monkeypatch):
    monkeypatch.setattr("testbed.radio.pluto.source.BACKLOG_SAMPLES", 3 * 8192)
    with PlutoSource(emulator.uri, radio()) as source:
        blocks = take(source, 1)
        wait_until(lambda: emulator.n_buffers > 12)
        blocks += take(source, 8)
        assert source.health().captured_share < 1
    assert any(jumps(blocks)) and unmarked(blocks) == 0


def test_no_stale_sample_follows_a_retune(emulator, sink):
    with PlutoSource(emulator.uri, radio()) as source:
        take(source, 2)
        thread = threading.Thread(target=source.tune, args=(2.4369e9, 30))
        thread.start()
        thread.join()
        [block] = take(source, 1)
        assert (source.health().frequency_hz, source.health().gain_db) == (2.4369e9, 30)
    assert block.gap and block.start == 2 * 8192
    assert power_db(block.samples) == pytest.approx(-34, abs=0.2)
    assert peak_hz(block.samples, 4e6) == pytest.approx(100e3 + 4e6 / PERIOD, abs=500)


def test_a_refused_retune_changes_nothing(emulator, sink):
    with PlutoSource(emulator.uri, radio()) as source:
        for change in ({"frequency_hz": 5e9}, {"frequency_hz": 1e9, "gain_db": 90}):
            with pytest.raises(UsageError):
                source.tune(**change)
        assert power_db(take(source, 1)[0].samples) == pytest.approx(-24, abs=0.1)


def test_a_new_buffer_size_takes_effect(emulator):
    with Radio(emulator.uri, 60) as pluto:
        for n_samples in (1024, 4096):
            pluto.start_capture(n_samples)
            assert pluto.capture().shape == (n_samples, 2)


def test_the_receiver_leaves_the_transmitter_alone_and_resets_what_others_left(emulator, sink):
    with Radio(emulator.uri, 60) as pluto:
        pluto.write("loopback", 2)
        pluto.write("rx.bb_dc_offset_tracking_en", 0)
    written(emulator)
    PlutoSource(emulator.uri, radio()).close()
    assert not {attributes.RATE, attributes.TX_GAIN, attributes.TX_LO, attributes.FIR_CONFIG} & set(written(emulator))
    assert (setting(emulator, attributes.LOOPBACK), setting(emulator, attributes.DC_TRACKING)) == (0, 1)
    assert setting(emulator, attributes.RX_GAIN) == 40


def test_a_receiver_s_new_rate_does_not_leave_the_transmitter_louder(emulator, sink):
    PlutoSource(emulator.uri, radio(sample_rate_hz=5e6)).close()
    assert (setting(emulator, attributes.RATE), setting(emulator, attributes.TX_GAIN)) == (5e6, -30)


def test_a_low_rate_is_set_although_the_other_end_is_setting_it_too(emulator, monkeypatch):
    write, meddled = emulator.radio.attributes.write, []

    def write_after_the_other_end(file, text):
        if text == "1000000" and not meddled:
            meddled.append(file)
            write(attributes.FIR_ENABLED, "0")  # the first step of setting a rate
        write(file, text)

    monkeypatch.setattr(emulator.radio.attributes, "write", write_after_the_other_end)
    PlutoSource(emulator.uri, radio(sample_rate_hz=1e6)).close()
    assert meddled and setting(emulator, attributes.RATE) == 1e6


def test_clipping_is_counted(emulator, sink):
    with PlutoSource(emulator.uri, radio(rx_gain_db=70)) as source:
        [block] = take(source, 1)
        assert source.health().clipped_share == 1
    assert block.samples.real.min() == -1


@pytest.mark.parametrize("tx_gain_db", [0, -30, -45])
def test_the_gain_search_ends_near_its_target(emulator, sink, tx_gain_db):
    sink.set_gain(tx_gain_db)
    with PlutoSource(emulator.uri, radio(gain_mode="auto")) as source:
        [block] = take(source, 1)
        assert source.health().gain_db == pytest.approx(25 - tx_gain_db, abs=2)
    assert 20 * np.log10(np.abs(block.samples.real).max()) == pytest.approx(-9, abs=2)


def test_the_gain_search_says_when_nothing_is_on_air(emulator):
    with PlutoSource(emulator.uri, radio(gain_mode="auto")) as source:
        assert "is the transmitter running" in source.info.notes[-1]


def test_a_rate_changed_by_another_program_stops_the_capture(emulator):
    with PlutoSource(emulator.uri, radio()) as source, Radio(emulator.uri, 60) as other:
        take(source, 1)
        other.set_sample_rate(5e6)
        with pytest.raises(TestbedError, match=r"another program set .* to 5 MS/s"):
            take(source, 10**6)


@pytest.mark.parametrize("fault", ["drop", "reboot"])
def test_it_reconnects_and_sets_the_radio_up_again(emulator, fault):
    reports = []
    with PlutoSource(emulator.uri, radio(), reports.append) as source:
        take(source, 2)
        getattr(emulator, fault)()
        block = next(block for block in source.blocks() if block.gap)
        assert source.health().reconnections == 1
    assert len(block.samples) == 8192
    assert [report.split()[0] for report in reports] == ["lost", "reconnected"]
    assert (setting(emulator, attributes.RATE), setting(emulator, attributes.RX_GAIN)) == (4e6, 40)


def test_an_input_output_error_is_put_down_to_power():
    reports = []
    with (
        virtual_pluto(faults=[Fault("power", 2)]) as emulator,
        PlutoSource(emulator.uri, radio(), reports.append) as source,
    ):
        assert take(source, 2)[1].gap
    assert "USB power" in reports[0]


def test_it_gives_up_after_delivering_what_it_had(emulator):
    with PlutoSource(emulator.uri, radio(reconnect_s=0.2), lambda text: None) as source:
        blocks = take(source, 1)
        wait_until(lambda: emulator.n_buffers > 6)
        emulator.close()
        with pytest.raises(TestbedError, match=r"gave up .* connection refused"):
            blocks.extend(block for block in source.blocks() if len(block.samples))
    assert len(blocks) >= 6


def test_it_gives_up_on_a_radio_that_answers_but_never_delivers():
    with (
        virtual_pluto(faults=[Fault("power", n) for n in range(1, 9)]) as emulator,
        PlutoSource(emulator.uri, radio(), lambda text: None) as source,
        pytest.raises(TestbedError, match="second USB socket"),
    ):
        take(source, 1)


def test_a_buffer_for_which_the_radio_has_no_room_is_not_tried_again(emulator, monkeypatch):
    monkeypatch.setattr("testbed.radio.emulator.device.POOL_BYTES", 1024)
    with PlutoSource(emulator.uri, radio(), lambda text: None) as source, pytest.raises(TestbedError, match="no room"):
        take(source, 1)


def test_closing_does_not_wait_for_a_stalled_buffer():
    with virtual_pluto(faults=[Fault("stall", 2)]) as emulator:
        with PlutoSource(emulator.uri, radio()) as source:
            take(source, 1)
            wait_until(lambda: emulator.n_buffers == 2)
            emulator.stall(3600)
        assert not any(thread.name == "pluto-reader" for thread in threading.enumerate())


def test_a_buffer_that_would_time_out_is_refused(emulator):
    with pytest.raises(UsageError, match=r"takes 4\.2 s to fill"):
        PlutoSource(emulator.uri, radio(sample_rate_hz=1e6, buffer_samples=1 << 22, timeout_s=5))


def test_the_captured_share_comes_from_the_clock_only_across_gaps():
    snapshots, stream = AirTime(rate_hz=1000), AirTime(rate_hz=1000)
    for i in range(10):
        snapshots.add(100, gap=True, now_s=0.4 * i)
        stream.add(100, gap=False, now_s=0.4 * i)
    assert (snapshots.share(), stream.share()) == (pytest.approx(0.25), 1)
