"""A burst comes out the same in any company."""

import sys

import numpy as np
import pytest
from over_the_air import receive, send

from testbed.phy.catalogue import load_waveform
from testbed.receiver.preamble import matching

WIFI = load_waveform("wifi")
OFFICE = {"channel": "hiperlan2-a:unit_gain", "snr_db": 25, "cfo_hz": 90e3, "clock_ppm": 20, "dc_db": -10}


def both_ways(waveform, samples, **settings):
    """The bursts of one batch, which must agree with those of blocks so short that each burst is alone."""
    together, counts = receive(waveform, samples, **settings)
    alone, counts_alone = receive(waveform, samples, 500, **settings)
    assert counts == counts_alone
    for one, other in zip(together, alone, strict=True):
        assert (one.start, one.psdu, one.fcs_ok) == (other.start, other.psdu, other.fcs_ok)
        for name in ("snr_db", "cfo_hz", "clock_ppm", "evm_db", "level_dbfs"):
            assert getattr(one, name) == pytest.approx(getattr(other, name), abs=0.01), name
        assert np.allclose(one.observation.grid, other.observation.grid, atol=1e-4)
        assert np.allclose(one.observation.samples, other.observation.samples, atol=1e-4)
    return together


@pytest.mark.parametrize(
    ("name", "rate", "length"),
    [
        ("wifi", 54, 1500),
        ("wifi-zp", 12, 300),
        ("hiperlan2", 27, 216),
        ("hiperlan2-zp:preamble=broadcast", 12, 216),
        ("wifi:code=k5", 18, 300),
    ],
)
def test_bursts_of_one_layout(name, rate, length):
    waveform = load_waveform(name)
    sent, samples = send(waveform, 4, rate, length, **OFFICE)
    assert [burst.psdu for burst in both_ways(waveform, samples, rate_mbps=rate, length=length)] == sent


@pytest.mark.parametrize("decoder", [None, "ls", "lmmse+em"])
def test_bursts_that_differ_in_layout_and_in_the_steps_that_they_need(decoder):
    kinds = [
        (54, 100, OFFICE),
        (6, 4095, OFFICE),  # long enough to be tracked in several spans
        (6, 1400, {"snr_db": 15, "clock_ppm": 40}),  # its windows slip
        (24, 14, OFFICE),
        (6, 1400, {"snr_db": 25, "phase_noise_hz": 300}),
        (54, 1500, {"snr_db": 50, "clock_ppm": 150}),  # it needs resampling
        (54, 101, OFFICE),
    ]
    sent, pieces = zip(*(send(WIFI, 1, rate, length, **air) for rate, length, air in kinds), strict=True)
    assert tuple([burst.psdu] for burst in both_ways(WIFI, np.concatenate(pieces), decode_with=decoder)) == sent


def test_frames_that_fail_or_need_a_second_try():
    samples = send(WIFI, 30, 54, 500, snr_db=16)[1]
    n_good = sum(burst.fcs_ok for burst in both_ways(WIFI, samples))
    assert receive(WIFI, samples, decode_with="lmmse")[1].fcs_ok < n_good < 30


@pytest.mark.parametrize("air", [{"clock_ppm": 40}, {"phase_noise_hz": 300}, {"clock_ppm": 150}])
def test_the_samples_that_estimators_see_match_the_grid(air):
    (burst,), _ = receive(WIFI, send(WIFI, 1, 24, 1500, snr_db=35, cfo_hz=50e3, **air)[1])
    grid, samples = burst.observation.grid, burst.observation.samples
    error = np.fft.fft(samples[:, 16:], norm="ortho")[:, WIFI.bins] - grid
    assert np.mean(np.abs(error) ** 2) < burst.observation.noise_var


@pytest.mark.filterwarnings("ignore:invalid value")
@pytest.mark.parametrize("wild", [np.nan, np.inf])
def test_a_wild_sample_fails_its_own_frame_and_no_other(wild):
    _, samples = send(WIFI, 2, 6, 2000, snr_db=30)
    samples[2040] = wild
    (spoilt, good), _ = receive(WIFI, samples)
    assert (spoilt.fcs_ok, good.fcs_ok) == (False, True) and np.isfinite(spoilt.cfo_hz)


def test_no_python_runs_within_a_kernel_where_ctrl_c_would_crash_it():
    samples, callers = send(WIFI, 2, snr_db=30)[1], set()
    receive(WIFI, samples)
    sys.setprofile(lambda frame, event, _: event == "call" and callers.add(frame.f_globals.get("__name__", "")))
    try:
        receive(WIFI, samples)
    finally:
        sys.setprofile(None)
    assert "testbed.receiver.tracking.known_cells" in callers and not any(name.startswith("numba") for name in callers)


@pytest.mark.parametrize("fft_size", [256, 2048])
@pytest.mark.parametrize("share", [-0.03, 0.004, 0.021])
def test_a_large_fft_finds_its_carrier_offset_in_a_few_tries(fft_size, share, monkeypatch):
    edge, tried, best_trials = fft_size * 3 // 8, [], matching._best_trials
    carriers = [*range(-edge, 0), *range(1, edge + 1)]
    description = {"fft_size": fft_size, "guard": fft_size // 4, "carriers": carriers, "symbols": 4}
    waveform = load_waveform(description | {"pilots": {"places": carriers[::12]}})
    monkeypatch.setattr(matching, "_best_trials", lambda *given: tried.append(len(given[1])) or best_trials(*given))
    cfo_hz = share * waveform.bandwidth_hz
    sent, samples = send(waveform, 1, channel="hiperlan2-a:unit_gain", snr_db=25, cfo_hz=cfo_hz)
    (burst,), _ = receive(waveform, samples)
    assert burst.psdu == sent[0] and burst.cfo_hz == pytest.approx(cfo_hz, abs=2000)
    assert sum(tried) <= 3 * matching.MOST_TRIALS
