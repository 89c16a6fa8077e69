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
    return per_row.item() if len(per_row) == 1 else _dot(per_row, row_weights(layout))


@short_kernel
def _dot(first: Real, second: Real) -> float:
    """NumPy's own would release the GIL."""
    total = 0.0
    for index in range(len(first)):
        total += first[index] * second[index]
    return total


def row_distances(first: Complex, second: Complex) -> Real:
    """(n_rows or 1,) the mean of |first - second|² in each row. Both are (n_rows or 1, n_columns)."""
    return _row_distances(np.ascontiguousarray(first, np.complex64), np.ascontiguousarray(second, np.complex64))


def row_powers(values: Complex) -> Real:
    """(n_rows,) the mean of |values|² in each row."""
    return row_distances(values, np.zeros((1, values.shape[1]), np.complex64))


@short_kernel
def _row_distances(first_cells: Complex, second_cells: Complex) -> Real:
    first, second = first_cells.view(np.float32), second_cells.view(np.float32)  # a loop over these vectorises better
    distances, n_parts = np.empty(max(len(first), len(second))), first.shape[1]
    for row in range(len(distances)):
        one, other, total = np.uint64(min(row, len(first) - 1)), np.uint64(min(row, len(second) - 1)), 0.0
        for part in range(n_parts):
            total += np.float64(first[one, part] - second[other, part]) ** 2
        distances[row] = total / (n_parts // 2) if total < LARGEST_ERROR else LARGEST_ERROR
    return distances


def decibels_each(ratios: Real) -> Real:
    """`decibels` of each. NaN stays NaN."""
    values_db: Real = 10 * np.log10(np.minimum(np.maximum(ratios, 1e-30), 1e30))
    return values_db
