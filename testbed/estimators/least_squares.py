"""The channel on each carrier by itself, from cells whose content is known or has been decided."""

import numpy as np

from testbed.common.arrays import Complex, Real
from testbed.common.jit import short_kernel
from testbed.estimators.model import Observation


@short_kernel
def least_squares(grid: Complex, sent: Complex, noise_var: float) -> tuple[Complex, Real]:
    """The gain (n_used,) that best maps `sent` to `grid`, both (n_rows, n_used), and the variance of its error.

    Cells where `sent` is 0 play no part. A carrier that has no others gets an infinite variance.
    """
    values, error_var = np.empty(grid.shape[1], np.complex128), np.empty(grid.shape[1])
    sums = np.empty((3, grid.shape[1]))  # the real and imaginary parts of the match, and the energy sent
    for column in range(len(values)):
        sums[0, column] = sums[1, column] = sums[2, column] = 0.0
    for row in range(len(grid)):
        for column in range(len(values)):
            real, imag, value = (
                np.float64(sent[row, column].real),
                np.float64(sent[row, column].imag),
                grid[row, column],
            )
            sums[0, column] += value.real * real + value.imag * imag
            sums[1, column] += value.imag * real - value.real * imag
            sums[2, column] += real * real + imag * imag
    for column, energy in enumerate(sums[2]):
        values[column] = complex(sums[0, column] / energy, sums[1, column] / energy) if energy > 0 else 0j
        error_var[column] = noise_var / energy
    return values, error_var


def least_squares_each(grids: Complex, sent: Complex, noise_vars: Real) -> tuple[Complex, Real]:
    """`least_squares` for `grids` (n, n_rows, n_used) that all sent the same. Both results are (n, n_used)."""
    side_by_side = grids.transpose(1, 0, 2).reshape(len(sent), -1)
    values, error_var = least_squares(np.ascontiguousarray(side_by_side), np.tile(sent, len(grids)), 1.0)
    return values.reshape(len(grids), -1), error_var.reshape(len(grids), -1) * noise_vars[:, None]


def fit_cells(observation: Observation, sent: Complex, rows: slice = slice(None)) -> tuple[Complex, Real]:
    """`least_squares` on these rows of a burst, which sent `sent`, with each carrier's own noise."""
    values, error_var = least_squares(observation.grid[rows], sent, observation.noise_var)
    return values, observation.coloured(error_var)


def pilot_cells(observation: Observation) -> Complex:
    """(n_rows, n_used) what the pilots sent; 0 in other cells, training included."""
    return observation.layout.without_training.known


def at_pilots(observation: Observation) -> tuple[Complex, Real]:
    """`least_squares` on all the pilots of the burst."""
    return fit_cells(observation, pilot_cells(observation))
