"""Demodulate: from samples to the grid, given how the two radios' carriers and clocks differ."""

from functools import partial

import numpy as np

from testbed.common.arrays import Complex, Ints, Mask, Real, Records
from testbed.common.jit import kernel
from testbed.common.phasor import cycles_of, phasor, phasor_of_cycles
from testbed.estimators.model import Observation
from testbed.phy.layout import Layout
from testbed.phy.modulation import fft_windows, symbol_samples
from testbed.phy.preambles import preamble_samples
from testbed.receiver.batch import Batch
from testbed.receiver.resampling import Offsets, resample


def sample_at_peak(batch: Batch) -> None:
    """If the stream is oversampled, choose the instant between its samples at which the strongest path peaks."""
    if (factor := batch.waveform.oversampling) == 1 or not batch.waveform.preamble:
        return
    preamble, shifts = preamble_samples(batch.waveform), np.linspace(-0.75, 0.75, 7)
    for number, (found, offsets) in enumerate(zip(batch.acquisitions, batch.offsets(), strict=True)):
        peak = offsets.origin + found.early + found.strongest - found.start
        head = batch.received(number)[: (int(peak + offsets.origin) + len(preamble)) * factor]
        heard = [resample(head, factor, offsets._replace(origin=peak + shift), len(preamble)) for shift in shifts]
        sizes = np.abs(heard @ preamble.conj())
        best = int(np.argmax(sizes[1:-1])) + 1
        below, top, above = sizes[best - 1 : best + 2]
        vertex = np.nan_to_num(0.5 * (above - below) / max(2 * top - above - below, 1e-6 * top))
        batch.sync["origin"][number] += shifts[best] + np.clip(vertex, -1, 1) * (shifts[1] - shifts[0])


def demodulate(batch: Batch, which: Ints) -> None:
    """Fill in the grid of these bursts. A window starts at the nearest sample, and a phase slope does the rest."""
    bins, carriers = batch.waveform.bins, batch.waveform.carriers
    _pick_carriers(*_transform(batch, which), bins, carriers, batch.extents, which, batch.common_phase_rad, batch.grid)


def spectra(batch: Batch) -> Complex:
    """(n_rows, fft_size) what the grid would be, were every bin of the FFT a used carrier."""
    (cells, slopes_rad), size = _transform(batch, batch.all), batch.waveform.fft_size
    derotate(cells, (np.arange(size) + size // 2) % size - size // 2, batch.common_phase_rad, slopes_rad)
    return cells


def _transform(batch: Batch, which: Ints) -> tuple[Complex, Real]:
    """The FFT of each window, and the phase slope that is still in it."""
    waveform, extents, sync = batch.waveform, batch.extents, batch.sync
    edges = np.cumsum(extents["n_rows"][which])
    windows, slopes_rad = np.empty((edges[-1], waveform.fft_size), np.complex64), np.zeros(edges[-1])
    padding = waveform.guard if waveform.guard_type == "zp" else 0
    starts, is_padded = batch.longest.starts, batch.longest.is_padded
    _cut_windows(batch.samples, extents, sync, which, starts, padding, is_padded, windows, slopes_rad)
    if places := np.flatnonzero(sync["needs_resampling"][which]).tolist():
        offsets = batch.offsets()
        for place in places:
            number = which[place]
            layout = batch.layouts[number]
            symbols = _symbols(layout, batch.received(number), offsets[number], np.zeros(0))
            windows[edges[place] - layout.n_rows : edges[place]] = fft_windows(layout, symbols)
    np.fft.fft(windows, norm="ortho", out=windows)
    return windows, slopes_rad


def observations(batch: Batch) -> list[Observation]:
    """What estimators see of each burst. They share the batch's grid, and hold only until it is tracked again."""
    offsets, noise_vars = batch.offsets(), batch.sync["noise_var"].tolist()
    return [
        Observation(
            layout,
            batch.grid[rows],
            noise_vars[number],
            partial(_symbols, layout, batch.received(number), offsets[number], batch.common_phase_rad[rows]),
        )
        for number, (layout, rows) in enumerate(zip(batch.layouts, batch.rows, strict=True))
    ]


def _symbols(layout: Layout, received: Complex, offsets: Offsets, common_phase_rad: Real) -> Complex:
    """(n_rows, guard + fft_size) on the transmitter's own clock and carrier."""
    symbols = symbol_samples(layout, resample(received, layout.waveform.oversampling, offsets, layout.n_samples))
    return symbols * np.exp(-1j * common_phase_rad).astype(np.complex64)[:, None] if common_phase_rad.any() else symbols


@kernel
def _cut_windows(
    samples: Complex,
    extents: Records,
    sync: Records,
    which: Ints,
    starts: Ints,
    padding: int,
    is_padded: Mask,
    windows: Complex,
    slopes_rad: Real,
) -> None:
    """Each row without DC and carrier offset. Any padding is added to its start."""
    size, first_row = windows.shape[1], 0
    rotation = np.empty(size + padding, np.complex64)
    for number in which:
        extent, burst = extents[number], sync[number]
        cfo, sfo, dc = burst.cfo_rad_per_sample, burst.sfo, np.complex64(burst.dc)
        burst.window_cfo_rad_per_sample, burst.window_sfo = cfo, sfo
        for index in range(len(rotation)):
            rotation[index] = phasor(-cfo * index)
        for row in range(0 if burst.needs_resampling else extent.n_rows):
            place = burst.origin + starts[row] * (1 - sfo)
            first, window = int(place + 0.5), windows[first_row + row]
            slopes_rad[first_row + row] = (first - place) * (2 * np.pi / size)
            heard, back = samples[extent.first_sample + first :], phasor(-cfo * (first - burst.origin))
            for index in range(size):
                window[index] = (heard[index] - dc) * (rotation[index] * back)
            for index in range(padding if is_padded[row] else 0):
                window[index] += (heard[size + index] - dc) * (rotation[size + index] * back)
        first_row += extent.n_rows


@kernel
def _pick_carriers(
    spectra: Complex,
    slopes_rad: Real,
    bins: Ints,
    carriers: Ints,
    extents: Records,
    which: Ints,
    common_phase_rad: Real,
    grid: Complex,
) -> None:
    source = 0
    for number in which:
        first, n_rows, has_phase = extents[number].first_row, extents[number].n_rows, False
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
