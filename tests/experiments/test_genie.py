"""The genie and the Cramér-Rao bound, against closed forms and a filter that is written out in full."""

import math

import numpy as np
import pytest
from scipy.special import j0
from sweep_helpers import SMALL, measure, value

from testbed.experiments.simulation import Simulator


def test_the_bound_has_its_closed_form(tmp_path):
    """Each of 4 taps of power 1/4 is seen in 20 symbols of 16 carriers. At -20 dB the prior counts."""
    text = SMALL + 'channel = "rayleigh:taps=4,unit_gain"\nesn0_db = [-20, 20]\nsymbols = 18\ntrials = 20'
    results = measure(tmp_path, text, estimators="ls")
    for level in (-20, 20):
        wanted = 10 * math.log10(4 / (4 + 20 * 16 * 10 ** (level / 10)))
        assert value(results, "cramer-rao", esn0_db=level) == pytest.approx(wanted, abs=0.15)


def test_the_genie_is_the_wiener_filter_over_all_cells(tmp_path):
    text = SMALL + 'channel = "rayleigh:taps=3,decay=2,doppler_hz=20k"\nconstellation = "16qam"\nsymbols = 10'
    simulator = Simulator(measure(tmp_path, text, estimators="ls", esn0_db=15).sweep.points[0].setup)
    trial = simulator.trial(0)
    layout, grid, sent = trial.observation.layout, trial.observation.grid.ravel(), trial.sent.grid.ravel()
    powers, steering = np.exp(-np.arange(3) / 2), layout.waveform.steering(np.arange(3))
    in_time = j0(2 * np.pi * 20e3 / 20e6 * np.subtract.outer(layout.starts, layout.starts))
    covariance = np.kron(in_time, steering * powers / powers.sum() @ steering.conj().T)
    noise_var = np.mean(np.abs(grid - sent * trial.truth.channel.values.ravel()) ** 2)
    wiener = covariance @ np.linalg.inv(covariance + np.diag(noise_var / np.abs(sent) ** 2))
    errors = np.diag(covariance - wiener @ covariance).real.reshape(-1, 16)[2:]
    scores = dict(simulator.scores(trial))
    assert scores["genie"].estimate.track.responses.ravel() == pytest.approx(wiener @ (grid / sent), abs=1e-4)
    assert scores["cramer-rao"].nmse_db == pytest.approx(10 * np.log10(errors.mean() / trial.truth.power), abs=0.01)


@pytest.mark.parametrize(
    "changes",
    [
        {"channel": "hiperlan2-a"},
        {"channel": "hiperlan2-a", "sync": "receiver", "cfo_hz": "50k", "clock_ppm": 20},
        {"channel": "hiperlan2-d:doppler_hz=2k", "noise_colour": 0.8},
        {"channel": "hiperlan2-b", "gain_step_db": -6, "gain_step_at": 0.4},
        {"channel": "flat:doppler_hz=50k", "waveform": "fading-pilots", "symbols": 2, "estimators": "fading-ls"},
    ],
    ids=str,
)
def test_the_genie_meets_the_bound_and_beats_the_learnt_filter(tmp_path, changes):
    results = measure(tmp_path, 'snr_db = 15\nsymbols = 30\ntrials = 20\nestimators = "ls"', **changes)
    genie = value(results, "genie")
    assert genie == pytest.approx(value(results, "cramer-rao"), abs=0.8)
    assert genie < value(results, "known-data")


def test_too_many_fades_for_the_genie_are_no_frame_error(tmp_path):
    text = SMALL + 'channel = "rayleigh:taps=4,doppler_hz=1M"\nsymbols = 400\ntrials = 1\nestimators = "ls"'
    results = measure(tmp_path, text)
    assert "send a shorter one" in next(iter(results.reasons(results.sweep.points, "genie")))
    assert math.isnan(value(results, "genie", "fer"))


def test_an_estimator_may_keep_the_label_genie(tmp_path):
    results = measure(tmp_path, SMALL + 'snr_db = 10\ntrials = 2\nestimators = ["ls", "ls as genie"]')
    assert value(results, "genie") == value(results, "ls")
