"""Soft decisions, which turn each row of a burst into a measurement of its channel."""

import math
from typing import NamedTuple

import numpy as np

from testbed.common.arrays import Complex, Ints, Real
from testbed.common.jit import kernel
from testbed.common.power import abs2
from testbed.estimators.refiners.kalman.delays import Components
from testbed.estimators.refiners.kalman.motion import ORDER, Filter, transform
from testbed.phy.constellations import nearest_point
from testbed.phy.soft_decisions import soft_decisions


class BlockCells(NamedTuple):
    """Each is (n_rows, n_carriers)."""

    grid: Complex
    alphabet: Ints
    sizes: Complex  # what a known cell sends, or what a cell's point is multiplied by
    steps: Real  # 1 / the energy that the filter takes the cell to send; 0 in a row that sends nothing


@kernel
def _measure_row(
    cells: BlockCells, row: int, response: Complex, response_vars: Real, noise_vars: Real, measured: Complex
) -> tuple[float, float]:
    """Fill in `measured` (n_carriers,): `response`, moved by one step of EM on each cell.

    Returns the row's log likelihood, and its expected squared residual in units of the noise.
    """
    grid, alphabet, sizes = cells.grid[row], cells.alphabet[row], cells.sizes[row]
    scales, spreads = np.empty(len(grid), np.complex128), np.empty(len(grid))
    for column, size in enumerate(sizes):
        scales[column] = response[column] * size
        spreads[column] = noise_vars[column] + abs2(size) * response_vars[column]
    means, variances, confidences = soft_decisions(grid, scales, spreads, alphabet)
    likelihood = misfit = 0.0
    for column, channel in enumerate(response):
        value, size, kind = grid[column], sizes[column], alphabet[column]
        mean, doubt = size * means[column], abs2(size) * variances[column]
        miss = value - channel * mean
        measured[column] = channel + (miss * mean.conjugate() - channel * doubt) * cells.steps[row, column]
        if size:
            # By Bayes' rule, the cell's likelihood is that under any one point, over that point's probability.
            scale = channel * size
            equalised = np.complex64(value * scale.conjugate() * (1 / (abs2(scale) + 1e-300)))
            distance = abs2(value - (scale if kind < 0 else scale * nearest_point(equalised, kind)))
            likelihood -= distance / spreads[column] + math.log(spreads[column] * confidences[column])
            misfit += (abs2(miss) + doubt * abs2(channel)) / noise_vars[column]
    return likelihood, misfit


@kernel
def measure(cells: BlockCells, responses: Complex, noise_vars: Real, measured: Complex) -> tuple[float, float]:
    """`_measure_row` on all rows, with `responses` (n_rows, n_carriers) taken as sure."""
    likelihood, misfit, sure = 0.0, 0.0, np.zeros(len(noise_vars))
    for row in range(len(responses)):
        of_row = _measure_row(cells, row, responses[row], sure, noise_vars, measured[row])
        likelihood, misfit = likelihood + of_row[0], misfit + of_row[1]
    return likelihood, misfit


@kernel
def follow(
    cells: BlockCells, kalman: Filter, components: Components, opening: Complex, noise_vars: Real, measured: Complex
) -> float:
    """Fill in `measured` by deciding each row with the filter's prediction; the first with `opening` (n_carriers,).

    Returns the log likelihood of the rows, each given those before it.
    """
    analysis, synthesis, powers = components
    count, n_carriers, likelihood, is_first = len(powers), len(opening), 0.0, True
    states, ahead = np.zeros((ORDER, count), np.complex128), np.zeros((ORDER, count), np.complex128)
    response, response_vars = np.empty(n_carriers, np.complex128), np.empty(n_carriers)
    for row in range(len(measured)):
        transform(kalman.transitions[row], states, ahead)
        for column in range(n_carriers):
            value, variance = opening[column] if is_first else 0j, 0.0
            for part in range(0 if is_first else count):
                term = synthesis[column, part]
                value += term * ahead[0, part]
                variance += abs2(term) * kalman.covariances[row, 0, part]
            response[column], response_vars[column] = value, variance
        likelihood += _measure_row(cells, row, response, response_vars, noise_vars, measured[row])[0]
        is_first = is_first and not kalman.weights[row]
        for part in range(count):
            innovation = -ahead[0, part]
            for column in range(n_carriers):
                innovation += analysis[part, column] * measured[row, column]
            for i in range(ORDER):
                states[i, part] = ahead[i, part] + kalman.gains[row, i, part] * innovation
    return likelihood
