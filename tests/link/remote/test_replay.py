"""A replay receives each burst by itself, and must still agree with one pass through the whole file."""

from contextlib import closing

import numpy as np
import pytest
from waiting import wait_until

from testbed.channel.air import Air
from testbed.iq.open import open_sink
from testbed.link.reception import Reception
from testbed.link.remote.client import Client
from testbed.link.remote.controls import Play, Seek
from testbed.link.remote.replay import Replay
from testbed.link.remote.server import Server
from testbed.link.remote.views import view_of
from testbed.link.rx_settings import RxSettings
from testbed.phy.catalogue import load_waveform
from testbed.transmitter.transmitter import Transmitter, TxSettings

N_BURSTS = 8


def record(folder, tx_settings, *estimators):
    """How to hear the recording, and its bursts from one pass."""
    transmitter = Transmitter(tx_settings)
    with open_sink(path := folder / "link.sigmf-data", transmitter.info) as sink:
        for samples in transmitter.blocks(N_BURSTS):
            sink.write(samples)
    rx_settings, bursts = RxSettings(path, estimators=estimators), []
    with Reception(rx_settings) as reception:
        while not reception.ended:
            bursts += reception.step()
    assert len(bursts) == N_BURSTS
    return rx_settings, bursts


def show(rx_settings, place, folder):
    """The burst and the status that a window gets after seeking there."""
    with Reception(rx_settings) as reception:
        reception.add(replay := Replay(reception, Server(), folder))
        replay.apply(Play(playing=False))
        wait_until(lambda: replay.step() or replay.counts().header_ok == N_BURSTS)
        replay.apply(Seek(place))
        replay.step()
        with closing(Client(replay.server.address)) as client:
            reports = []
            wait_until(lambda: replay.step() or reports.extend(client.poll()) or reports)
    return reports[0].burst, reports[0].status


def test_a_burst_whose_number_is_lost_is_scored_all_the_same(tmp_path):
    tx_settings = TxSettings(load_waveform("wifi"), 54, 1000, air=Air("awgn", snr_db=10))
    rx_settings, bursts = record(tmp_path, tx_settings, "ls")
    view, _ = show(rx_settings, 6, tmp_path)
    assert (view.fcs_ok, view.number) == (False, 6)
    assert view.results["ls"].nmse_db == pytest.approx(bursts[6].scores["ls"].nmse_db, abs=0.01)


@pytest.mark.parametrize("gap_s", [1e-4, 4e-6])
def test_the_spectrum_is_that_of_the_burst_on_show_and_of_the_pause(tmp_path, gap_s):
    tx_settings = TxSettings(
        load_waveform("wifi"), 12, 400, gap_s=gap_s, air=Air("hiperlan2-a", snr_db=30), redraw=True
    )
    rx_settings, bursts = record(tmp_path, tx_settings)
    place = 1 + int(np.argmin([burst.level_dbfs for burst in bursts[1:-1]]))  # between stronger ones
    view, status = show(rx_settings, place, tmp_path)
    burst_dbfs, pause_dbfs = 10 * np.log10(np.mean(10 ** (status.spectra_db / 10), axis=1) * 20e6)
    assert burst_dbfs == pytest.approx(view.level_dbfs, abs=0.3)
    if gap_s > 1e-5:
        assert burst_dbfs - pause_dbfs == pytest.approx(view.snr_db, abs=1.5)
    else:
        assert np.isnan(pause_dbfs)


def test_fast_fading_estimates_are_shown_over_the_mean_of_their_own_reference(tmp_path):
    tx_settings = TxSettings(load_waveform("fading-pilots"), air=Air("flat:doppler_hz=3000", snr_db=35))
    _, bursts = record(tmp_path, tx_settings, "fading-ls")
    view = view_of(bursts[0], 0, 0, {})
    assert view.reference == pytest.approx(view.results["fading-ls"].response, rel=0.02)
