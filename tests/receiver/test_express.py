"""The one compiled call for usual bursts, against the same steps taken one by one."""

import sys

import numpy as np
import pytest
from over_the_air import receive, send

from testbed.estimators.chain import parse_estimator
from testbed.phy.catalogue import load_waveform
from testbed.receiver import decoding, express

WIFI = load_waveform("wifi")
OFFICE = {"channel": "hiperlan2-a:unit_gain", "snr_db": 25, "cfo_hz": 90e3, "clock_ppm": 20, "dc_db": -10}


@pytest.fixture
def both_ways(monkeypatch):
    """Receives both ways, which must agree. Returns the bursts, and how many the compiled call handed back."""

    def run(waveform, samples, **settings):
        handed_back, synchronise = [], decoding.synchronise
        monkeypatch.setattr(decoding, "synchronise", lambda *given: handed_back.append(1) or synchronise(*given))
        quick, counts = receive(waveform, samples, **settings)
        n_handed_back = len(handed_back)
        monkeypatch.setattr(express, "suits", lambda *_: False)
        plain, plain_counts = receive(waveform, samples, **settings)
        assert len(handed_back) - n_handed_back == len(plain)
        assert counts == plain_counts
        for one, other in zip(quick, plain, strict=True):
            assert (one.start, one.psdu, one.fcs_ok) == (other.start, other.psdu, other.fcs_ok)
            for name in ("snr_db", "cfo_hz", "clock_ppm", "evm_db", "level_dbfs"):
                assert getattr(one, name) == pytest.approx(getattr(other, name), abs=0.01), name
            assert np.allclose(one.observation.grid, other.observation.grid, atol=1e-4)
            assert np.allclose(one.observation.samples, other.observation.samples, atol=1e-4)
        return quick, n_handed_back

    return run


@pytest.mark.parametrize(
    ("name", "rate", "length"),
    [
        ("wifi", 54, 1500),
        ("wifi", 6, 4095),  # long enough to be tracked in stages
        ("wifi", 24, 14),
        ("wifi-zp", 12, 300),
        ("hiperlan2", 27, 216),
        ("hiperlan2-zp:preamble=broadcast", 12, 216),
        ("wifi:code=k5", 18, 300),
    ],
)
def test_usual_bursts_come_out_the_same(name, rate, length, both_ways):
    waveform = load_waveform(name)
    sent, samples = send(waveform, 4, rate, length, **OFFICE)
    bursts, n_handed_back = both_ways(waveform, samples, rate_mbps=rate, length=length)
    assert ([burst.psdu for burst in bursts], n_handed_back) == (sent, 0)


@pytest.mark.parametrize("air", [{"snr_db": 15, "clock_ppm": 40}, {"snr_db": 25, "phase_noise_hz": 300}])
def test_windows_that_slip_and_a_phase_that_wanders_come_out_the_same(air, both_ways):
    sent, samples = send(WIFI, 4, 6, 1400, **air)
    bursts, n_handed_back = both_ways(WIFI, samples)
    assert ([burst.psdu for burst in bursts], n_handed_back) == (sent, 0)


@pytest.mark.filterwarnings("ignore:invalid value")
@pytest.mark.parametrize("wild", [np.nan, np.inf])
def test_a_wild_sample_fails_its_frame_and_leaves_the_drift_finite(wild):
    _, samples = send(WIFI, 1, 6, 2000, snr_db=30)
    samples[2040] = wild
    (burst,), _ = receive(WIFI, samples)
    assert burst.fcs_ok is False and np.isfinite(burst.cfo_hz)


def test_no_python_runs_within_the_call_where_ctrl_c_would_crash_it(monkeypatch):
    samples, decode, called = send(WIFI, 1, snr_db=30)[1], express._decode, []
    receive(WIFI, samples)

    def watched(*given):
        sys.setprofile(lambda frame, event, _: event == "call" and called.append(frame.f_code.co_name))
        try:
            return decode(*given)
        finally:
            sys.setprofile(None)

    monkeypatch.setattr(express, "_decode", watched)
    receive(WIFI, samples)
    assert called == ["_decode"]


def test_frames_that_fail_or_need_a_second_try_come_out_the_same(both_ways):
    bursts, _ = both_ways(WIFI, send(WIFI, 30, 54, 500, snr_db=16)[1])
    assert {burst.fcs_ok for burst in bursts} == {True, False}


def test_a_clock_offset_that_needs_resampling_is_handed_back(both_ways):
    sent, samples = send(WIFI, 3, 54, 1500, snr_db=50, clock_ppm=150)
    bursts, n_handed_back = both_ways(WIFI, samples)
    assert ([burst.psdu for burst in bursts], n_handed_back) == (sent, 3)


def test_mixed_layouts_keep_their_order_in_one_group(both_ways, monkeypatch):
    monkeypatch.setattr("testbed.receiver.receiver.GOOD_BEFORE_RUNNING_AHEAD", 0)
    layouts = [(54, 100), (6, 20), (54, 100), (24, 100), (6, 20), (54, 101)]
    sent, pieces = zip(
        *(send(WIFI, 1, *layout, seed=seed, **OFFICE) for seed, layout in enumerate(layouts)), strict=True
    )
    bursts, _ = both_ways(WIFI, np.concatenate(pieces))
    assert tuple([burst.psdu] for burst in bursts) == sent


@pytest.mark.parametrize("decoder", ["ls", "lmmse+em", "beam+em"])
def test_another_decoder_is_never_replaced(decoder):
    assert not express.suits(WIFI, parse_estimator(decoder))
