"""Equalise: from each burst's grid and its channel estimate to its data cells."""

from collections.abc import Sequence

import numpy as np

from testbed.common.arrays import Complex, Ints, Real
from testbed.common.jit import kernel
from testbed.estimators.model import Declined, Estimate, Observation, equalise_with
from testbed.phy.equaliser import Equalised, divide
from testbed.receiver.batch import Batch, BatchArrays


def equalise(batch: Batch, observations: Sequence[Observation], estimates: Sequence[Estimate | Declined]) -> Equalised:
    """All the bursts' cells, one burst after another. Without an estimate they are 0.

    It gives what `equalise_with` does. Where that comes down to `divide`, one kernel serves the whole batch.
    """
    waveform, cells = batch.waveform, batch.longest.data
    data = Equalised.empty(batch.cells(len(batch) - 1).stop)
    responses = np.zeros((len(batch), waveform.n_used), np.complex64)
    divided = []  # one tap for each carrier serves these bursts from start to end
    for number, estimate in enumerate(estimates):
        if isinstance(estimate, Declined):
            divided.append(number)
        elif waveform.has_plain_cells and estimate.track is None and estimate.gain is None:
            divided.append(number)
            responses[number] = estimate.response
        else:
            own = batch.cells(number)
            data.values[own], data.weights[own] = equalise_with(observations[number], estimate)
    _divide_each(batch.arrays, np.array(divided, int), responses, waveform.amplitudes, cells.rows, cells.columns, data)
    return data


@kernel
def _divide_each(
    batch: BatchArrays, which: Ints, responses: Complex, amplitudes: Real, rows: Ints, columns: Ints, data: Equalised
) -> None:
    for number in which:
        extent, noise_var = batch.extents[number], batch.sync[number].noise_var
        grid, own = batch.grid[extent.first_row :], slice(extent.first_cell, extent.first_cell + extent.n_cells)
        values, weights = data.values[own], data.weights[own]
        divide(grid, responses[number : number + 1], amplitudes, noise_var, rows, columns, values, weights)
