"""Demodulate: from samples to the grid, given how the two radios' carriers and clocks differ."""

from functools import partial

import numpy as np

from testbed.common.arrays import Complex, Ints, Real
from testbed.common.jit import kernel
from testbed.common.phasor import cycles_of, phasor, phasor_of_cycles
from testbed.common.power import mean_power
from testbed.estimators.model import Observation
from testbed.phy.modulation import fft_windows, symbol_samples
from testbed.phy.preambles import preamble_samples
from testbed.receiver.batch import Batch, BatchArrays, Numerology
from testbed.receiver.resampling import resample


def sample_at_peak(batch: Batch) -> None:
    """If the stream is oversampled, choose the instant between its samples at which the strongest path peaks."""
    if (factor := batch.waveform.oversampling) == 1 or not batch.waveform.preamble:
        return
    preamble, shifts = preamble_samples(batch.waveform), np.linspace(-0.75, 0.75, 7)
    for number, found in enumerate(batch.acquired):
        offsets = batch.offsets(number)
        peak = offsets.origin + found["early"] + found["strongest"] - found["start"]
        head = batch.received(number)[: (int(peak + offsets.origin) + len(preamble)) * factor]
        trials = [resample(head, factor, offsets._replace(origin=peak + shift), len(preamble)) for shift in shifts]
        sizes = np.abs(trials @ preamble.conj())
        best = int(np.argmax(sizes[1:-1])) + 1
        below, top, above = sizes[best - 1 : best + 2]
        vertex = np.nan_to_num(0.5 * (above - below) / max(2 * top - above - below, 1e-6 * top))  # of their parabola
        batch.sync["origin"][number] += shifts[best] + np.clip(vertex, -1, 1) * (shifts[1] - shifts[0])


def demodulate(batch: Batch, which: Ints) -> None:
    """Fill in the grid of these bursts. A window starts at the nearest sample, and a phase slope does the rest."""
    spectra, slopes_rad = _transform(batch, which)
    _pick_carriers(batch.arrays, batch.waveform.carriers, batch.waveform.bins, which, spectra, slopes_rad)


def spectra(batch: Batch) -> Complex:
    """(n_rows, fft_size) what the grid would be, were every bin of the FFT a used carrier."""
    (cells, slopes_rad), size = _transform(batch, batch.all), batch.waveform.fft_size
    derotate(cells, (np.arange(size) + size // 2) % size - size // 2, batch.common_phase_rad, slopes_rad)
    return cells


def _transform(batch: Batch, which: Ints) -> tuple[Complex, Real]:
    """The FFT of each window, and the phase slope that is still in it."""
    waveform, edges = batch.waveform, np.cumsum(batch.extents["n_rows"][which])
    windows, slopes_rad = np.empty((edges[-1], waveform.fft_size), np.complex64), np.zeros(edges[-1])
    padding = batch.longest.is_padded * waveform.guard
    _cut_windows(batch.arrays, batch.numerology, padding, which, windows, slopes_rad)
    for place in np.flatnonzero(batch.sync["needs_resampling"][which]).tolist():
        layout = batch.layouts[which[place]]
        windows[edges[place] - layout.n_rows : edges[place]] = fft_windows(layout, _symbols(batch, which[place]))
    np.fft.fft(windows, norm="ortho", out=windows)
    return windows, slopes_rad


def observations(batch: Batch) -> list[Observation]:
    """What estimators see of each burst. They share the batch's arrays, and hold only until it is tracked again."""
    each = enumerate(zip(batch.layouts, batch.rows, batch.sync["noise_var"].tolist(), strict=True))
    return [
        Observation(layout, batch.grid[rows], noise_var, partial(_symbols_without_phase, batch, number))
        for number, (layout, rows, noise_var) in each
    ]


def _symbols(batch: Batch, number: int) -> Complex:
    """(n_rows, guard + fft_size) one burst on the transmitter's own clock and carrier."""
    layout, oversampling = batch.layouts[number], batch.waveform.oversampling
    return symbol_samples(
        layout, resample(batch.received(number), oversampling, batch.offsets(number), layout.n_samples)
    )


def _symbols_without_phase(batch: Batch, number: int) -> Complex:
    symbols, phases_rad = _symbols(batch, number), batch.common_phase_rad[batch.rows[number]]
    return symbols * np.exp(-1j * phases_rad).astype(np.complex64)[:, None] if phases_rad.any() else symbols


@kernel
def _cut_windows(
    batch: BatchArrays, numerology: Numerology, padding: Ints, which: Ints, windows: Complex, slopes_rad: Real
) -> None:
    """Fill in the last two: each row without DC and carrier offset, with its `padding` added to its start.

    It measures each burst's power too, which costs nothing while the samples are being fetched anyway.
    """
    samples, starts, factor = batch.samples, numerology.starts, numerology.oversampling
    size, first_row, longest = windows.shape[1], 0, 0
    for n_padded in padding:
        longest = max(longest, n_padded)
    rotation = np.empty(size + longest, np.complex64)
    for number in which:
        extent, burst = batch.extents[number], batch.sync[number]
        cfo, sfo, dc = burst.cfo_rad_per_sample, burst.sfo, np.complex64(burst.dc)
        burst.window_cfo_rad_per_sample, burst.window_sfo = cfo, sfo
        start = (extent.first_sample + extent.margin + batch.acquired[number].early) * factor
        burst.power = mean_power(samples[start : start + extent.n_samples * factor], burst.dc)
        for index in range(len(rotation)):
            rotation[index] = phasor(-cfo * index)
        for row in range(0 if burst.needs_resampling else extent.n_rows):
            place = burst.origin + starts[row] * (1 - sfo)
            first, window = int(place + 0.5), windows[first_row + row]
            slopes_rad[first_row + row] = (first - place) * (2 * np.pi / size)
            received, back = samples[extent.first_sample + first :], phasor(-cfo * (first - burst.origin))
            for index in range(size):
                window[index] = (received[index] - dc) * (rotation[index] * back)
            for index in range(padding[row]):
                window[index] += (received[size + index] - dc) * (rotation[size + index] * back)
        first_row += extent.n_rows


@kernel
def _pick_carriers(
    batch: BatchArrays, carriers: Ints, bins: Ints, which: Ints, spectra: Complex, slopes_rad: Real
) -> None:
    grid, common_phase_rad, source = batch.grid, batch.common_phase_rad, 0
    for number in which:
        first, n_rows, has_phase = batch.extents[number].first_row, batch.extents[number].n_rows, False
        for row in range(n_rows):
            cells, spectrum = grid[first + row], spectra[source + row]
            for column in range(len(bins)):
                cells[column] = spectrum[np.uint64(bins[column])]
            has_phase |= slopes_rad[source + row] != 0 or common_phase_rad[first + row] != 0
        if has_phase:
            derotate(grid[first : first + n_rows], carriers, common_phase_rad[first:], slopes_rad[source:])
        source += n_rows


@kernel
def derotate(grid: Complex, carriers: Ints, phases_rad: Real, slopes_rad: Real) -> None:
    """Take `phases_rad[row] + slopes_rad[row] * carrier` out of each cell of `grid` (n_rows, n_used)."""
    cycles = np.empty(grid.size, np.float32)
    for row in range(len(grid)):
        phase, slope, own = cycles_of(-phases_rad[row]), cycles_of(-slopes_rad[row]), cycles[row * len(carriers) :]
        for column in range(len(carriers)):
            own[column] = phase + slope * np.float32(np.int32(carriers[column]))
    cells = grid.ravel()  # one long loop is twice as fast as one for each row
    for cell in range(len(cells)):
        cells[cell] *= phasor_of_cycles(cycles[cell])
