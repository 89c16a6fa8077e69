"""From received cells and a channel to the values that were sent."""

from typing import NamedTuple

import numpy as np

from testbed.common.arrays import Complex, Ints, Real
from testbed.common.jit import short_kernel
from testbed.phy.cdma import combine_chips
from testbed.phy.layout import Cells, Layout
from testbed.phy.modulation import to_carriers, to_samples
from testbed.phy.spreading import despread


class Equalised(NamedTuple):
    values: Complex  # (n_cells,) complex64, on the scale of the unit-power constellation
    weights: Real  # (n_cells,) float32, the inverse variance of each value's noise

    @classmethod
    def empty(cls, n_cells: int) -> "Equalised":
        return cls(np.empty(n_cells, np.complex64), np.empty(n_cells, np.float32))


def equalise(layout: Layout, cells: Cells, grid: Complex, response: Complex, noise_var: float) -> Equalised:
    """One tap per carrier. `grid` is (n_rows, n_used); `response` is the same, or (n_used,) for all rows."""
    waveform = layout.waveform
    response = np.asarray(response, np.complex64).reshape(-1, waveform.n_used)
    if waveform.spreading == "none":
        data = Equalised.empty(len(cells.rows))
        divide(grid, response, waveform.amplitudes, noise_var, cells.rows, cells.columns, *data)
        return _as_points(layout, cells, data)
    # A spread symbol meets every carrier, so a faded one must not be amplified without bound.
    grid, snr = _mmse(grid, response, noise_var)
    return gather(layout, cells, despread(waveform, to_samples(waveform, grid)), snr)


def equalise_gain(layout: Layout, cells: Cells, windows: Complex, gain: Complex, noise_var: float) -> Equalised:
    """One tap per sample, for fast flat fading. `windows` and `gain` are (n_rows, fft_size)."""
    waveform = layout.waveform
    samples, snr = _mmse(windows, gain, noise_var)
    symbols = to_carriers(waveform, samples) if waveform.spreading == "none" else despread(waveform, samples)
    return gather(layout, cells, symbols, snr)


def gather(layout: Layout, cells: Cells, symbols: Complex, snr: Real) -> Equalised:
    """The cells of equalised `symbols` (n_rows, n_used), given their SNR at unit power in a shape that broadcasts."""
    amplitudes = layout.waveform.amplitudes[cells.columns]
    weights = np.broadcast_to(snr, symbols.shape)[cells.rows, cells.columns] * amplitudes**2
    values = symbols[cells.rows, cells.columns] / amplitudes
    return _as_points(layout, cells, Equalised(values.astype(np.complex64), weights.astype(np.float32)))


def _as_points(layout: Layout, cells: Cells, data: Equalised) -> Equalised:
    """With the rows' gains taken out, and the chips of each symbol combined."""
    waveform = layout.waveform
    if waveform.has_gains:
        gains = layout.gains[cells.rows]
        data = Equalised(data.values / gains, data.weights * np.abs(gains) ** 2)
    if waveform.chips > 1:
        data = Equalised(*combine_chips(*data, waveform.n_used - len(waveform.pilots.places), waveform.chips))
    return data


def _mmse(received: Complex, channel: Complex, noise_var: float) -> tuple[Complex, Real]:
    """Each row equalised without bias, and the SNR (n_rows, 1) of a symbol that is spread along it."""
    power = np.abs(channel.astype(complex)) ** 2
    taps = channel.conj() / (power + noise_var)
    error = np.clip(np.mean(noise_var / (power + noise_var), axis=1, keepdims=True), 1e-12, 1 - 1e-12)
    return received * taps / (1 - error), (1 - error) / error


@short_kernel
def divide(
    grid: Complex,
    response: Complex,
    amplitudes: Real,
    noise_var: float,
    rows: Ints,
    columns: Ints,
    values: Complex,
    weights: Real,
) -> None:
    """Fill in the fields of Equalised, for the first of these cells. `response` has one row, or as many as `grid`."""
    inverse = np.empty(response.shape, np.complex64)
    snr = np.empty(response.shape, np.float32)
    for row in range(response.shape[0]):
        for column in range(response.shape[1]):
            gain = np.complex128(response[row, column]) * amplitudes[column]
            power = gain.real**2 + gain.imag**2
            inverse[row, column] = snr[row, column] = 0
            if power > 1e-20 * noise_var:
                inverse[row, column] = gain.conjugate() * (1 / power)
                snr[row, column] = min(power / noise_var, 1e20)
    per_row = np.uint32(len(response) > 1)
    for cell in range(len(values)):
        row, column = rows[cell], columns[cell]
        values[cell] = grid[row, column] * inverse[row * per_row, column]
        weights[cell] = snr[row * per_row, column]
