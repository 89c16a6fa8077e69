"""The cross constellations, and multicarrier CDMA."""

import numpy as np
import pytest
from guarded_bursts import errors_db, gaussian, observe, sent_grid

from testbed.common.errors import UsageError
from testbed.estimators.model import Estimate, equalise_with
from testbed.phy.catalogue import load_waveform
from testbed.phy.constellations import BY_NAME, nearest_points
from testbed.phy.demapping import soft_bits
from testbed.phy.frames import read_frame

TAPS = np.array([1, 0.4j, -0.2])


@pytest.mark.parametrize(("name", "side", "energy", "penalty"), [("32qam", 6, 20, 1.17), ("128qam", 12, 82, 1.08)])
def test_a_cross_is_a_square_without_its_corners(name, side, energy, penalty):
    points, levels = BY_NAME[name].points * np.sqrt(energy), range(1 - side, side, 2)
    cross = {complex(x, y) for x in levels for y in levels if min(abs(x), abs(y)) < 2 * side / 3}
    assert set(points.round(9)) == cross
    first, second = np.nonzero(np.isclose(np.abs(points[:, None] - points), 2))
    assert np.bitwise_count(first ^ second).mean() < penalty  # bits between neighbours; Gray labels would have 1


@pytest.mark.parametrize("name", ["8psk", "32qam", "128qam", "256qam"])
def test_decisions_are_those_of_the_nearest_point(name, rng):
    constellation, values = BY_NAME[name], gaussian(rng, 700).astype(np.complex64)
    labels, kinds = (
        np.abs(values[:, None] - constellation.points).argmin(axis=1),
        np.full(700, constellation.index, np.uint8),
    )
    assert nearest_points(values, kinds) == pytest.approx(constellation.points[labels], abs=1e-6)
    order = np.arange(700 * constellation.bits, dtype=np.uint32)
    soft = soft_bits(values, np.ones(700, np.float32), kinds, order, len(order)).reshape(700, -1)
    assert np.array_equal((soft > 0) @ (1 << np.arange(constellation.bits)[::-1]), labels)


@pytest.mark.parametrize("name", ["32qam", "128qam", "256qam"])
def test_the_refiners_take_dense_constellations(name, rng):
    burst = observe(load_waveform("wifi", constellation=name), 30, TAPS, 34, rng)
    trained, *refined = (errors_db(f"ls-dft:taps=3{step}", [burst])[0] for step in ("", "+em", "+dd", "+turbo"))
    assert max(refined) < min(trained - 5, -55)


def test_the_users_combs_share_out_the_band():
    users = [load_waveform("mc-cdma", user=user) for user in range(4)]
    assert sorted(np.concatenate([each.carriers for each in users])) == [*range(-54, -2), *range(2, 54)]
    assert all(np.all(each.carriers % 4 == each.user) and len(each.pilots.places) == 2 for each in users)


@pytest.mark.parametrize("changes", [{}, {"code": "k7", "segments": [{"symbols": 3, "constellation": "16qam"}]}])
def test_each_symbol_is_on_four_carriers_and_survives_a_null(changes, rng):
    waveform = load_waveform("mc-cdma", **changes)
    layout, grid = sent_grid(waveform, 20, rng)
    chips = grid[layout.data.rows, layout.data.columns].reshape(20, 4, 6)
    assert np.allclose((chips / chips[:, :1]) ** 2, 1) and not np.allclose(chips, chips[:, :1])
    observation, truth = observe(waveform, 20, np.array([1, -np.exp(2j * np.pi * 52 / 128)]), 25, rng)
    assert abs(truth[-1]) < 1e-9
    assert read_frame(layout, equalise_with(observation, Estimate(truth))).evm < 1e-3


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"chips": 5}, "divides the user's 24 data carriers"),
        ({"user": 4}, "from 0 to 3"),
        ({"header": True}, "does not go with header"),
        ({"carriers": ["-28..28 by 2"], "pilots": {"places": [0]}}, "under two carriers"),
    ],
)
def test_a_comb_that_cannot_be_is_refused(changes, message):
    with pytest.raises(UsageError, match=message):
        load_waveform("mc-cdma", **changes)
