import numpy as np
import pytest

from testbed.phy.constellations import CONSTELLATIONS, QAM16
from testbed.phy.layout import NO_ALPHABET
from testbed.phy.soft_decisions import soft_decisions


def decide(cells, scales, noise_vars, alphabet):
    cells, scales = np.array(cells, np.complex64), np.array(scales, np.complex64)
    return soft_decisions(cells, scales, np.array(noise_vars, np.float32), np.array(alphabet, np.int8))


def gaussian(rng, count):
    return (rng.normal(size=count) + 1j * rng.normal(size=count)) / np.sqrt(2)


@pytest.mark.parametrize("level", [1e-12, 1, 1e12])
@pytest.mark.parametrize("snr_db", [-30, 0, 10, 20, 30])
def test_a_mix_of_all_constellations_agrees_with_the_sum_over_their_points(snr_db, level, rng):
    count = 900
    alphabet = rng.integers(NO_ALPHABET, len(CONSTELLATIONS), count)
    choices = [np.ones(1) if kind == NO_ALPHABET else CONSTELLATIONS[kind].points for kind in alphabet]
    scales = level * rng.uniform(0.7, 1.4, count) * np.exp(2j * np.pi * rng.random(count))
    noise_vars = level**2 * rng.uniform(0.5, 2, count) * 10 ** (-snr_db / 10)
    cells = scales * [rng.choice(points) for points in choices] + np.sqrt(noise_vars) * gaussian(rng, count)
    cells[::10] *= 3  # far outside the constellation

    expected = []
    for cell, scale, noise_var, points in zip(cells, scales, noise_vars, choices, strict=True):
        distances = np.abs(cell - scale * points) ** 2 / noise_var
        posterior = np.exp(distances.min() - distances)
        posterior /= posterior.sum()
        mean = posterior @ points
        expected.append((mean, posterior @ np.abs(points - mean) ** 2, posterior.max()))
    assert np.transpose(decide(cells, scales, noise_vars, alphabet)) == pytest.approx(np.array(expected), abs=1e-3)


@pytest.mark.parametrize("constellation", CONSTELLATIONS, ids=lambda constellation: constellation.name)
def test_a_sure_decision_is_exact_and_a_dead_carrier_tells_nothing(constellation):
    points = constellation.points
    ones, alphabet = np.ones(len(points)), np.full(len(points), constellation.index)
    means, variances, confidences = decide(points + 0.01, ones, 1e-14 * ones, alphabet)
    assert means == pytest.approx(points, abs=2e-7)
    assert not variances.any()
    assert (confidences == 1).all()
    means, variances, confidences = decide(points, 0 * ones, ones, alphabet)
    assert (means, variances, confidences) == (
        pytest.approx(0, abs=1e-5),
        pytest.approx(1),
        pytest.approx(1 / len(points)),
    )


def test_one_weak_cell_among_sure_ones_stays_doubtful():
    _, variances, _ = decide(np.full(99, QAM16.points[0]), np.ones(99), [1e-4] * 98 + [1e4], [QAM16.index] * 99)
    assert variances == pytest.approx([0] * 98 + [1], abs=1e-3)
