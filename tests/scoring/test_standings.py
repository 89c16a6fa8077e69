"""The scoreboard's statistics, on made-up scores."""

import pickle

import numpy as np
import pytest

from testbed.estimators.model import Estimate, Observation
from testbed.estimators.score import Reference, Score
from testbed.phy.catalogue import load_waveform
from testbed.phy.layout import layout_for
from testbed.receiver.results.burst import Burst
from testbed.scoring.intervals import unbiased_mean
from testbed.scoring.scoreboard import Scoreboard

WIFI = load_waveform("wifi")


def filled(scoreboard=None, rate=12, **nmses):
    """NaN stands for a declined burst."""
    scoreboard = scoreboard or Scoreboard()
    observation = Observation(layout_for(WIFI, WIFI.mode(rate), 100), None, 1.0, None)
    for values in zip(*nmses.values(), strict=True):
        burst = Burst(0, 1, "data", rate, 100, 20, 0, 0, observation=observation)
        burst.reference = Reference(None, None, 1.0, None, "fcs", True)
        for name, value in zip(nmses, values, strict=True):
            scored = Score(Estimate(None), nmse_db=10 * np.log10(value), unbiased_nmse=value)
            burst.scores[name] = Score(reason="hard", frame_error=True) if np.isnan(value) else scored
        scoreboard.add(burst)
    return scoreboard


def ranks(**nmses):
    return {name: standing.rank for name, standing in filled(**nmses).standings().items()}


def test_pairing_parts_what_the_intervals_cannot(rng):
    fades = 1e-3 * rng.lognormal(0, 1, 40)
    same = fades * (1 + 0.02 * (-1) ** np.arange(40))
    standings = filled(worse=1.1 * fades, best=fades, same=same).standings()
    assert {name: standing.rank for name, standing in standings.items()} == {"best": 1, "same": 1, "worse": 3}
    assert standings["worse"].low_db < standings["best"].nmse_db


def test_an_erratic_estimator_never_ranks_ahead_of_one_with_a_lower_mean():
    steady = np.full(50, 1e-4)
    erratic = np.r_[np.full(48, 1e-5), 0.05, 0.05]
    assert ranks(best=steady / 10, good=steady, fair=2 * steady, erratic=erratic)["erratic"] == 3


@pytest.mark.parametrize("n_declined", [1, 2, 5, 20])
def test_declining_hard_bursts_buys_no_rank(rng, n_declined):
    fades = np.sort(rng.lognormal(-7, 2, 60))
    honest = 2 * fades
    honest[-1] = 4  # a wrong sign
    shy = np.r_[honest[:-n_declined], [np.nan] * n_declined]
    found = ranks(best=fades, honest=honest, shy=shy)
    assert found["best"] == 1 < found["honest"] <= found["shy"]
    standing = filled(shy=shy).standings()["shy"]
    assert (standing.bursts, standing.declined_share) == (60 - n_declined, pytest.approx(n_declined / 60))


def test_failing_often_loses_to_being_a_little_worse_always(rng):
    fades = 1e-3 * rng.lognormal(0, 0.5, 100)
    assert ranks(bold=np.where(np.arange(100) % 10, fades, 0.5), safe=2 * fades) == {"safe": 1, "bold": 2}


def test_a_few_bursts_rank_nobody():
    assert ranks(a=[1e-3] * 5, b=[1e-2] * 5) == {"a": 1, "b": 1}


def test_a_newcomer_is_ranked_on_the_same_bursts_as_the_rest():
    standings = filled(filled(old=[0.1] * 50), old=[1e-4] * 8, new=[1e-3] * 8).standings()
    assert [(name, standing.rank) for name, standing in standings.items()] == [("old", 1), ("new", 2)]


def test_it_splits_by_modulation():
    scoreboard = filled(filled(rate=54, a=[0.2] * 8, b=[1e-3] * 8), rate=6, a=[1e-5] * 8, b=[1e-3] * 8)
    assert scoreboard.modulations == ["BPSK", "64-QAM"]
    assert [next(iter(scoreboard.standings(name))) for name in scoreboard.modulations] == ["a", "b"]
    whole = scoreboard.standings()["a"]
    assert (whole.failed_share, whole.median_nmse_db) == pytest.approx((0.5, (-50 - 6.99) / 2))


def test_its_memory_does_not_grow(rng):
    values = 1e-3 * rng.lognormal(0, 0.3, (2, 1024))
    scoreboard = filled(a=values[0], b=values[1])
    size = len(pickle.dumps(scoreboard))
    for _ in range(4):
        filled(scoreboard, a=values[0], b=values[1])
    assert len(pickle.dumps(scoreboard)) < 1.02 * size


@pytest.mark.parametrize("true", [0.0, 0.3, 1.0, 5.0])
def test_the_interval_covers_a_mean_in_noise_and_is_never_below_it_unlabelled(rng, true):
    runs = [unbiased_mean(run.sum(), run @ run, 30, 30) for run in true + rng.standard_normal((1000, 30))]
    assert np.mean([run.low <= true <= run.high for run in runs]) > 0.92
    assert all(run.is_bound or run.value > 1.96 / np.sqrt(30) for run in runs)


def test_bounds_make_a_mean_a_bound_only_if_they_matter():
    assert unbiased_mean(100, 200, 1, 100, bounded=20).is_bound
    assert not unbiased_mean(100, 200, 1, 100, bounded=2).is_bound


def test_the_commonest_reason_is_not_the_first_of_many_that_differ_in_a_figure():
    scoreboard, observation = Scoreboard(), Observation(layout_for(WIFI, WIFI.mode(12), 100), None, 1.0, None)
    for reason in ["silent", *(f"needs {count} symbols" for count in range(100))]:
        scoreboard.add(
            Burst(0, 1, "data", 12, 100, 20, 0, 0, observation=observation, scores={"a": Score(reason=reason)})
        )
    standing = scoreboard.standings()["a"]
    assert (standing.reason, standing.declined_share) == ("needs 0 symbols", 1)
