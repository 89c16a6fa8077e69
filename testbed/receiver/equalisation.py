"""Equalise: from each burst's grid and its channel estimate to its data cells."""

from collections.abc import Sequence
from itertools import accumulate

import numpy as np

from testbed.common.arrays import Complex, Ints, Real, Records
from testbed.common.jit import kernel
from testbed.estimators.model import Declined, Estimate, Observation, equalise_with
from testbed.phy.equaliser import Equalised, divide
from testbed.receiver.batch import Batch


def equalise(
    batch: Batch, observations: Sequence[Observation], estimates: Sequence[Estimate | Declined]
) -> tuple[Equalised, list[int]]:
    """All the bursts' cells, one burst after another, and the edges between them. Without an estimate they are 0.

    It gives what `equalise_with` does. Where that comes down to `divide`, one kernel serves the whole batch.
    """
    waveform, cells = batch.waveform, batch.longest.data
    edges = [0, *accumulate(len(layout.data.rows) for layout in batch.layouts)]
    data, responses = Equalised.empty(edges[-1]), np.zeros((len(batch), waveform.n_used), np.complex64)
    divided = []  # one tap for each carrier serves these bursts from start to end
    for number, estimate in enumerate(estimates):
        if isinstance(estimate, Declined):
            divided.append(number)
        elif waveform.has_plain_cells and estimate.track is None and estimate.gain is None:
            divided.append(number)
            responses[number] = estimate.response
        else:
            own = slice(edges[number], edges[number + 1])
            data.values[own], data.weights[own] = equalise_with(observations[number], estimate)
    bursts = batch.grid, batch.extents, batch.sync, responses, np.array(edges), np.array(divided, int)
    _divide_each(*bursts, waveform.amplitudes, cells.rows, cells.columns, *data)
    return data, edges


@kernel
def _divide_each(
    grid: Complex,
    extents: Records,
    sync: Records,
    responses: Complex,
    edges: Ints,
    which: Ints,
    amplitudes: Real,
    rows: Ints,
    columns: Ints,
    values: Complex,
    weights: Real,
) -> None:
    for number in which:
        cells, response = grid[extents[number].first_row :], responses[number : number + 1]
        first, stop, noise_var = edges[number], edges[number + 1], sync[number].noise_var
        divide(cells, response, amplitudes, noise_var, rows, columns, values[first:stop], weights[first:stop])
