"""From bits to the grid, and from the grid to samples and back."""

from itertools import pairwise

import numpy as np

from testbed.common.arrays import Bits, Complex, Ints, Real
from testbed.common.jit import short_kernel
from testbed.phy import framing, ht_signal
from testbed.phy.constellations import map_bits
from testbed.phy.fields import HtHeader, Samples
from testbed.phy.header import header_bits, header_points
from testbed.phy.layout import Layout, layout_for
from testbed.phy.pulse import shape
from testbed.phy.spreading import spread
from testbed.phy.waveform import Mode, Waveform


def encode(layout: Layout, bits: Bits) -> Complex:
    """Padded bits (n_padded_bits,) to the points (n_cells,) of the data cells, at unit power."""
    return map_bits(layout.waveform.code.encode(bits), layout.data.order, layout.data.alphabet)


def fill_grid(layout: Layout, points: Complex) -> Complex:
    """The whole sent grid (n_rows, n_used): training, pilots, header, and `points` (n_cells,) as the data."""
    waveform, data, header = layout.waveform, layout.data, layout.header
    grid = _copy(layout.known) if layout.known_samples is None else np.zeros_like(layout.known)
    sizes = layout.gains, waveform.amplitudes
    _place(points.astype(np.complex64, copy=False), data.rows, data.columns, *sizes, grid)
    if len(header.rows):
        _place(header_points(layout), header.rows, header.columns, *sizes, grid)
    if layout.known_samples is not None:
        return to_carriers(waveform, spread(waveform, grid, layout.known_samples)) + layout.known
    return grid


@short_kernel
def _copy(grid: Complex) -> Complex:
    """NumPy's own would release the GIL."""
    return grid.copy()


@short_kernel
def _place(points: Complex, rows: Ints, columns: Ints, gains: Complex, amplitudes: Real, grid: Complex) -> None:
    for cell in range(len(points)):
        row, column = rows[cell], columns[cell]
        point, amplitude = points[cell] * gains[row], np.float32(amplitudes[column])
        grid[row, column] = complex(point.real * amplitude, point.imag * amplitude)


def to_samples(waveform: Waveform, grid: Complex) -> Complex:
    """(n_rows, n_used) to (n_rows, fft_size), without guards."""
    bins = np.zeros((len(grid), waveform.fft_size), grid.dtype)
    bins[:, waveform.bins] = grid
    return np.fft.ifft(bins, norm="ortho")


def to_carriers(waveform: Waveform, windows: Complex) -> Complex:
    """(n_rows, fft_size) to (n_rows, n_used)."""
    return np.fft.fft(windows, norm="ortho").take(waveform.bins, axis=1)


def symbol_samples(layout: Layout, burst: Complex) -> Complex:
    """Cut a synchronised burst (n_samples,) into (n_rows, guard + fft_size): prefix first, or padding last."""
    waveform = layout.waveform
    first = -waveform.guard if waveform.guard_type == "cp" else 0
    places: Ints = layout.starts[:, None] + np.arange(first, first + waveform.symbol_samples)
    return burst.take(places, mode="clip")  # training at either end of a burst may have no guard of its own


def fft_windows(layout: Layout, symbols: Complex) -> Complex:
    """(n_rows, guard + fft_size) to (n_rows, fft_size): drop the prefix, or overlap and add the padding."""
    waveform = layout.waveform
    if waveform.guard_type == "cp":
        return symbols[:, waveform.guard :]
    windows = symbols[:, : waveform.fft_size].copy()
    windows[:, : waveform.guard] += symbols[:, waveform.fft_size :] * layout.is_padded[:, None]
    return windows


def modulate(layout: Layout, grid: Complex) -> Complex:
    """The burst (n_samples,) at the waveform's bandwidth, its symbols at unit power; one more sample if windowed."""
    waveform, size = layout.waveform, layout.waveform.fft_size
    bodies, burst = to_samples(waveform, grid) * waveform.scale, np.zeros(layout.n_samples + 1, np.complex64)
    firsts, ends = layout.starts - layout.prefixes, layout.schedule.ends[: layout.n_rows]
    # Rows of one shape that follow each other are written together.
    changes = (np.diff(ends - firsts) != 0) | (np.diff(layout.prefixes) != 0) | (firsts[1:] != ends[:-1])
    for start, stop in pairwise([0, *(np.flatnonzero(changes) + 1), layout.n_rows]):
        rows, prefix = burst[firsts[start] : ends[stop - 1]].reshape(stop - start, -1), layout.prefixes[start]
        rows[:, :prefix], rows[:, prefix : prefix + size] = bodies[start:stop, size - prefix :], bodies[start:stop]
    sample_fields = _sample_fields(layout)
    for first, field in sample_fields:
        burst[first : first + len(field.samples)] = field.samples
    if not waveform.window:
        return burst[:-1]
    # Each piece runs one sample into the next, and there both count half (802.11a, 17.3.2.4).
    burst[firsts] /= 2
    burst[[first for first, _ in sample_fields]] /= 2
    burst[ends] += bodies[:, 0] * ~layout.is_padded / 2
    for first, field in sample_fields:
        burst[first + len(field.samples)] += field.continuation / 2
    return burst


def _sample_fields(layout: Layout) -> list[tuple[int, Samples]]:
    """What makes no row, each piece with its first sample. An HT header is filled in, with a piece for each symbol."""
    waveform, sample_fields = layout.waveform, []
    for first, field in layout.schedule.sample_fields:
        if not isinstance(field, HtHeader):
            sample_fields.append((first, field))
            continue
        n_samples = layout.n_samples - first - len(field.samples)
        legacy = header_bits(ht_signal.LEGACY_SIGNAL, ht_signal.legacy_length(n_samples))
        for body in ht_signal.signal_symbols(
            legacy, ht_signal.HtSignal.of(waveform, layout.mode, layout.length).bits()
        ):
            sample_fields.append((first, Samples(np.r_[body[-ht_signal.LONG_GUARD :], body], body[0])))
            first += ht_signal.LONG_GUARD + len(body)
    return sample_fields


def mean_power(layout: Layout) -> float:
    """Of what `modulate` makes, over all data. Zero padding and silence count as part of the burst."""
    waveform = layout.waveform
    known = layout.known if layout.known_samples is None else layout.known + layout.known_samples
    energies = np.sum(np.abs(known.astype(complex)) ** 2, axis=1)
    for cells in (layout.header, layout.data):
        powers = np.bincount(cells.rows, waveform.amplitudes[cells.columns] ** 2, layout.n_rows)
        energies += powers * np.abs(layout.gains) ** 2
    energy = float(energies @ (1 + layout.prefixes / waveform.fft_size)) * waveform.scale**2
    energy += sum(float(np.vdot(field.samples, field.samples).real) for _, field in _sample_fields(layout))
    return energy / layout.n_samples


def transmit(
    waveform: Waveform, mode: Mode, psdu: bytes, scrambler_state: int = framing.DEFAULT_SCRAMBLER_STATE
) -> Complex:
    """One burst at the waveform's sample rate and about unit power. `psdu` includes its check sums."""
    layout = layout_for(waveform, mode, len(psdu))
    bits = framing.frame_bits(waveform, psdu, layout.n_padded_bits, scrambler_state)
    return shape(waveform, modulate(layout, fill_grid(layout, encode(layout, bits))))
