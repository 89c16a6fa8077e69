"""Means along the rows of a grid, and over its rows. One row stands for all where nothing varies in time."""

from functools import lru_cache

import numpy as np

from testbed.common.arrays import Complex, Real
from testbed.common.jit import short_kernel
from testbed.phy.layout import Layout

LARGEST_ERROR = 1e60  # stands for any squared error that overflows, so that sums and ranks stay finite


@lru_cache(64)
def row_weights(layout: Layout) -> Real:
    """(n_rows,) each row's weight in the burst's NMSE: 0 for training, and 1 in sum. Do not write to it."""
    is_scored = ~layout.is_training
    weights: Real = is_scored / np.count_nonzero(is_scored)
    return weights


def burst_mean(per_row: Real, layout: Layout) -> float:
    """The mean of (n_rows or 1,) values over the rows that are scored."""
    return float(per_row[0] if len(per_row) == 1 else per_row.dot(row_weights(layout)))


def row_distances(first: Complex, second: Complex) -> Real:
    """(n_rows or 1,) the mean of |first - second|² in each row. Both are (n_rows or 1, n_columns)."""
    return _row_distances(np.ascontiguousarray(first, np.complex64), np.ascontiguousarray(second, np.complex64))


def row_powers(values: Complex) -> Real:
    """(n_rows,) the mean of |values|² in each row."""
    return row_distances(values, np.zeros((1, values.shape[1]), np.complex64))


@short_kernel
def _row_distances(first: Complex, second: Complex) -> Real:
    distances = np.empty(max(len(first), len(second)))
    for row in range(len(distances)):
        one, other, total = first[min(row, len(first) - 1)], second[min(row, len(second) - 1)], 0.0
        for column in range(len(one)):
            difference = one[column] - other[column]
            total += np.float64(difference.real) ** 2 + np.float64(difference.imag) ** 2
        distances[row] = total / len(one) if total < LARGEST_ERROR else LARGEST_ERROR
    return distances


def decibels_each(ratios: Real) -> Real:
    """`decibels` of each. NaN stays NaN."""
    values_db: Real = 10 * np.log10(np.minimum(np.maximum(ratios, 1e-30), 1e30))
    return values_db
