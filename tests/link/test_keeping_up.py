import numpy as np
import pytest

from testbed.link.backlog import Backlog
from testbed.link.tally import Level


def scored_share(air_s, decode_s, score_s, n_blocks=5000):
    """Of the blocks of a stream that comes at its own pace, and the longest that one of them queued."""
    backlog, now_s, n_scored, longest_s = Backlog(), 0.0, 0, 0.0
    for index in range(n_blocks):
        idle_s = max(index * air_s - now_s, 0)
        longest_s = max(longest_s, now_s - index * air_s)
        scored = backlog.draw()
        busy_s = decode_s + scored * score_s
        backlog.add(air_s, busy_s, idle_s)
        now_s += idle_s + busy_s
        n_scored += scored
    return n_scored / n_blocks, longest_s


def test_a_receiver_with_time_to_spare_scores_everything():
    assert scored_share(air_s=0.01, decode_s=0.003, score_s=0.006)[0] == 1


def test_a_slow_estimator_gets_the_time_that_is_left_and_the_queue_stays_short():
    share, longest_s = scored_share(air_s=0.01, decode_s=0.004, score_s=0.03)
    assert share == pytest.approx(0.006 / 0.03, rel=0.05)
    assert longest_s < 0.5


def test_some_bursts_are_scored_even_if_decoding_alone_is_too_slow():
    assert 0.01 < scored_share(air_s=0.01, decode_s=0.02, score_s=0.01)[0] < 0.1


def test_long_and_short_bursts_have_the_same_chance():
    """Frames take turns with their acknowledgements, and only a frame is costly."""
    backlog, n_scored = Backlog(), [0, 0]
    for index in range(40_000):
        air_s, score_s = [(1e-3, 10e-3), (5e-5, 1e-3)][index % 2]
        scored = backlog.draw()
        backlog.add(air_s, 0.3 * air_s + scored * score_s, 0)
        n_scored[index % 2] += scored
    assert n_scored[0] == pytest.approx(n_scored[1], rel=0.1) and sum(n_scored) < 4000


def test_the_level_ignores_dc_and_sees_a_burst(rng):
    samples = 0.01 * rng.standard_normal(200_000, np.float32).view(np.complex64) + np.complex64(0.5)
    level = Level()
    level.add(samples)
    assert level.mean == pytest.approx(2e-4, rel=0.03) and level.loudest < 1.5 * level.mean
    level.add(10 * samples[:600])
    assert level.loudest == pytest.approx(2e-2, rel=0.2)
