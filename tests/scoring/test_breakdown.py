"""The errors per carrier and per symbol, against the scoreboard, closed forms and the true channel."""

from dataclasses import replace

import numpy as np
import pytest

import testbed
from testbed.scoring.breakdown import EVM_STEP_DB, Breakdown, points_of
from testbed.scoring.error_curves import error_curves
from testbed.scoring.scoreboard import Scoreboard
from testbed.scoring.scorer import Scorer

STILL, MOVING = "hiperlan2-a:unit_gain", "hiperlan2-a:speed_mps=10,unit_gain"
pytestmark = pytest.mark.filterwarnings("ignore::testbed.TestbedWarning")


def heard(waveform, channel, n_bursts, length=None, snr_db=18, **air):
    sent = testbed.transmit(waveform, bursts=n_bursts, length=length, seed=2)
    signal = testbed.propagate(sent, testbed.Air(channel, snr_db=snr_db, **air), redraw=channel != "awgn")
    return testbed.receive(signal, estimators="ls")


def run(bursts, estimators, truth=True):
    """Each estimator's points by carrier and by symbol, and its standing."""
    scorer, breakdown, scoreboard = Scorer(estimators), Breakdown(), Scoreboard()
    for burst in bursts:
        scoreboard.add(scored := scorer.scored(burst if truth else replace(burst, true_channel=None)))
        breakdown.add(error_curves(scored, scorer.chains))
    return breakdown.points(), scoreboard.standings()


def mean_db(values_db, weights=None):
    return 10 * np.log10(np.average(10 ** (values_db / 10), weights=weights))


@pytest.mark.parametrize("truth", [True, False])
@pytest.mark.parametrize(
    ("waveform", "channel", "estimators"),
    [
        ("wifi", MOVING, ["ls", "ls-dft+pd", "ls-dft+pd:window=10,every=5"]),
        ("wifi-zp", STILL, ["ls"]),
        ("fading-pilots", "flat:doppler_hz=3000", ["fading-ls"]),
    ],
)
def test_a_curves_mean_is_the_scoreboards_nmse(waveform, channel, estimators, truth):
    is_flat = channel.startswith("flat")
    points, standings = run(heard(waveform, channel, 5, None if is_flat else 400, snr_db=25), estimators, truth)
    for text, (carriers, symbols) in points.items():
        # Without the truth, the scorer saves its second run where that makes less than 0.1 dB.
        wanted = pytest.approx(standings[text].nmse_db, abs=1e-3 if truth else 0.15)
        assert mean_db(symbols.nmse_db) == wanted and set(symbols.nmse_bursts) == {5}
        if is_flat:
            assert np.isnan(carriers.nmse_db).all()
        elif carriers.is_bound.any():
            assert not truth and mean_db(carriers.nmse_db) > standings[text].nmse_db - 0.15
        else:
            assert mean_db(carriers.nmse_db) == wanted
    assert list(points) == estimators


def test_one_bursts_curves_make_up_its_scores():
    scorer = Scorer(["ls-dft"])
    burst = scorer.scored(heard("wifi", MOVING, 1, 400)[0])
    score, (carriers, symbols) = burst.scores["ls-dft"], error_curves(burst, scorer.chains)["ls-dft"]
    carriers, symbols = points_of(carriers), points_of(symbols)
    assert mean_db(carriers.nmse_db) == pytest.approx(score.nmse_db, abs=1e-3)
    has_data = np.isfinite(carriers.evm_db)
    assert carriers.places[~has_data].tolist() == [-21, -7, 7, 21]
    powers = np.abs(score.estimate.response[has_data]) ** 2
    assert mean_db(carriers.evm_db[has_data]) == pytest.approx(score.evm_db, abs=1e-3)
    assert mean_db(carriers.evm_db[has_data], powers) == pytest.approx(score.weighted_evm_db, abs=1e-3)
    assert symbols.places[0] == 3 and np.isnan(symbols.evm_db[0])  # the header follows two training symbols
    assert mean_db(symbols.evm_db[1:]) == pytest.approx(score.weighted_evm_db, abs=1e-3)
    assert symbols.nmse_db[-1] > symbols.nmse_db[0] + 6  # the training grows old


def test_least_squares_errs_as_the_closed_form_says():
    """Two training symbols halve the noise, and the estimate's error adds to that of the data."""
    points, standings = run(heard("wifi", "awgn", 40, 200, snr_db=25), ["ls"])
    carriers, symbols = points["ls"]
    noise_db = -25 - 10 * np.log10(64 / 52)
    assert carriers.nmse_db == pytest.approx(noise_db - 3, abs=2.5)
    assert symbols.nmse_db == pytest.approx(noise_db - 3, abs=0.3)
    assert np.nanmean(symbols.evm_db) == pytest.approx(noise_db + 10 * np.log10(1.5), abs=0.3)
    for evm_db in (symbols.evm_db, carriers.evm_db):
        assert mean_db(evm_db[np.isfinite(evm_db)]) == pytest.approx(standings["ls"].weighted_evm_db, abs=0.6)


def test_the_median_of_the_evm_is_that_of_the_bursts():
    scorer, bursts = Scorer(["ls"]), heard("wifi", "hiperlan2-a", 6, 100)
    each = [points_of(error_curves(scorer.scored(burst), scorer.chains)["ls"].by_symbol).evm_db for burst in bursts]
    evm_db = run(bursts, ["ls"])[0]["ls"][1].evm_db
    assert evm_db[1:] == pytest.approx(np.median(each, axis=0)[1:], abs=EVM_STEP_DB / 2 + 1e-6)


def test_without_the_truth_each_point_is_that_with_it():
    """`em` shares its filter with the reference, and its errors at the band's edges must show all the same."""
    bursts, estimators = heard("wifi", MOVING, 50, 300, noise_colour=0.5), ["ls", "lmmse+em:window=10"]
    true, unbiased = (run(bursts, estimators, truth)[0] for truth in (True, False))
    for text in estimators:
        for wanted, found in zip(true[text], unbiased[text], strict=True):
            excess_db = found.nmse_db - wanted.nmse_db
            assert np.all(excess_db > -2.5) and np.all(excess_db[found.is_bound == 0] < 2.5)
            # Near the limit it is the points that read high which count as measured.
            assert np.mean(found.is_bound) < 0.8 and -0.2 < np.median(excess_db[found.is_bound == 0]) < 0.7
    wanted, found, edges = true[estimators[1]][0], unbiased[estimators[1]][0], [0, -1]
    assert not found.is_bound[edges].any() and np.all(found.nmse_db[edges] > wanted.nmse_db[[4, -5]] + 2)


def test_neither_a_slicers_jumps_nor_the_noise_of_a_faded_burst_is_taken_for_an_error_of_single_carriers():
    sent = testbed.transmit(bursts=60, rate=24, length=32, seed=2)
    bursts = testbed.receive(
        testbed.propagate(sent, testbed.Air("hiperlan2-a", snr_db=28), redraw=True), estimators="ls"
    )
    true, unbiased = (run(bursts, ["beam+em"], truth)[0]["beam+em"][0] for truth in (True, False))
    excess_db, is_measured = unbiased.nmse_db - true.nmse_db, unbiased.is_bound == 0
    assert is_measured.sum() >= 3 and np.all(excess_db[~is_measured] > 0)
    assert np.all(np.abs(excess_db[is_measured]) < 2)


def test_an_error_too_small_to_measure_is_an_upper_limit():
    bursts = heard("wifi", STILL, 6, 200)
    true, unbiased = (run(bursts, ["lmmse+em"], truth)[0]["lmmse+em"][0] for truth in (True, False))
    is_bound = unbiased.is_bound > 0
    assert is_bound.mean() > 0.8 and not true.is_bound.any()
    assert np.all(unbiased.nmse_db[is_bound] > true.nmse_db[is_bound])


def test_bursts_of_unequal_length_count_where_they_reach():
    bursts = heard("wifi", STILL, 2, 100) + heard("wifi", STILL, 1, 4000)
    symbols = run(bursts, ["ls"])[0]["ls"][1]
    n_short, n_long = (bursts[place].observation.layout.n_rows for place in (0, 2))
    assert symbols.nmse_bursts.tolist() == [3 if place <= n_short else 1 for place in symbols.places]
    assert n_long > 512 and len(symbols.places) < 600 and n_long - 4 < symbols.places[-1] <= n_long


def test_spread_points_have_no_carrier_and_unknown_data_no_nmse():
    (burst,) = heard("sc-fde", STILL, 1, 100)
    carriers, symbols = run([replace(burst, sent=None)], ["ls"])[0]["ls"]
    assert np.isnan([carriers.evm_db, carriers.nmse_db]).all() and np.isnan(symbols.nmse_db).all()
    assert np.nanmax(symbols.evm_db) < -5
