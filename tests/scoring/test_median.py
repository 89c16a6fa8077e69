import numpy as np
import pytest

from testbed.scoring.median import Median


@pytest.mark.parametrize("values", [[-20, -40], [3, 1, 2, 10], [5], [1, 1, 7, 7], [2, 9, 4]])
def test_a_median_is_the_median(values):
    median = Median(0.01)
    for value in values:
        median.add(value)
    assert median.value == pytest.approx(np.median(values))


def test_the_median_ignores_what_was_not_measured(rng):
    median, values = Median(0.1), rng.normal(-20, 5, 1001)
    assert median.value is None
    for value in [*values, None, float("nan"), float("inf")]:
        median.add(value)
    assert median.value == pytest.approx(np.median(values), abs=0.05)
