"""Find the symbols, read what they hold, describe that, and check the description by rebuilding the samples."""

import tomllib
from dataclasses import dataclass

import numpy as np

from testbed.common.arrays import Complex
from testbed.common.errors import TestbedError, UsageError
from testbed.common.plurals import counted
from testbed.common.units import decibels
from testbed.learning.alphabets import Alphabet
from testbed.learning.bursts import MOST_BURSTS, find_bursts
from testbed.learning.cells import EMPTY, Hints, main_alphabet, read_contents, without_leakage
from testbed.learning.fields import Frame, describe
from testbed.learning.filters import advanced, before_interpolation, flattened
from testbed.learning.stretches import Entries
from testbed.learning.symbols import QUIET, Numerology, Symbol, find_symbols
from testbed.learning.writing import as_toml
from testbed.phy.catalogue import load_waveform
from testbed.phy.constellations import BY_NAME, nearest_points
from testbed.phy.field_tables import MAX_BURST_SAMPLES
from testbed.phy.layout import Layout, default_length, layout_for
from testbed.phy.modulation import fill_grid, modulate
from testbed.phy.waveform import Waveform

MAX_SAMPLES = MAX_BURST_SAMPLES
GOOD_DB, WORST_DB = -40.0, -6.0  # errors of the rebuilt samples
WORST_CELLS_DB = -20.0
LEAKAGE = 0.15  # of a typical cell's size, on the empty carriers of filtered or clipped samples


@dataclass(frozen=True, eq=False)
class Learnt:
    text: str  # TOML
    layout: Layout  # of the burst that it was learnt from
    n_bursts: int  # that were compared
    error_db: float  # of the samples, rebuilt from the description and the data
    notes: list[str]  # what was assumed, and what is not explained


def learn(samples: Complex, sample_rate_hz: float | None = None, hints: Hints | None = None) -> Learnt:
    """From the (n,) samples of one burst or several, as they were sent."""
    check_size(len(samples))
    hints, samples = hints or Hints(), _normalised(samples)
    samples, numerology, factor = _numerology(samples, hints)
    bursts, n_found = find_bursts(samples, numerology)
    symbols = find_symbols(bursts[0], numerology)
    if symbols and not numerology.is_exact:
        bursts = flattened(bursts, without_leakage(_transformed(bursts, numerology, symbols), LEAKAGE)[0])
    delay, grids, main = _spectra(bursts, numerology, symbols, hints)
    symbols = [symbol._replace(start=symbol.start + round(delay)) for symbol in symbols]
    if abs(delay - round(delay)) > 0.01:
        bursts = advanced(bursts, delay - round(delay))
    contents = read_contents(grids, main, hints)
    description, begin = describe(Frame(bursts, numerology, symbols, contents))
    if sample_rate_hz or factor > 1:
        description = {"bandwidth": (sample_rate_hz or 20e6) / factor} | description
    description = {"version": 1} | ({"oversampling": factor} if factor > 1 else {}) | description
    scale = _waveform(description).scale
    for field in description["fields"]:
        if field["kind"] == "samples":
            field["values"] = field["values"] * scale

    burst = bursts[0, begin:] if begin >= 0 else np.pad(bursts[0], (-begin, 0))
    cells = contents.cells[[kind in ("training", "data") for kind in contents.kinds]]
    choices = [description, {"version": 1, "window": True} | description]
    errors = [_rebuilding_errors(_waveform(choice), burst, cells) for choice in choices]
    best = int(errors[1][0] < errors[0][0] - 1)
    description, (error_db, cells_db) = choices[best], errors[best]
    if error_db > WORST_DB or cells_db > WORST_CELLS_DB:
        raise TestbedError(
            f"the best description (FFT size {numerology.fft_size}, {main.constellation.name}) rebuilds the samples "
            f"only to {max(error_db, cells_db):.0f} dB; give them as they were sent, before any channel or clipping. "
            "Carriers with constellations or levels of their own need a description that you write yourself"
        )
    notes = [*contents.notes, *_remarks(description, len(bursts), n_found, factor, error_db, cells_db)]
    layout = _layout(_waveform(description))
    trained = np.nonzero(layout.known[layout.is_training])[1]
    if len(trained) and (n_untrained := len(np.setdiff1d(layout.data.columns, trained))):
        notes.append(
            f"The training leaves out {counted(n_untrained, 'carrier')} with data, where trained estimates will be "
            "poor. If a later symbol is training too, name it with --training."
        )
    opening = "Written by `testbed learn`; the manual's page on waveforms explains each key."
    text = as_toml(description, [opening, *notes])
    return Learnt(text, layout, len(bursts), error_db, notes)


def check_size(n_samples: int) -> None:
    if n_samples > MAX_SAMPLES:
        raise UsageError(f"it holds over {MAX_SAMPLES:,} samples, the most that learn reads; give a few bursts of it")


def _normalised(samples: Complex) -> Complex:
    """From the first sample that is not silent on, at unit power where it is not."""
    samples = samples.astype(complex)
    for idle in (samples[:16], samples[-16:]):  # unsigned integers have no zero
        if len(samples) > 16 and np.all(idle == idle[0]) and np.any(samples != idle[0]):
            samples = samples - idle[0]
            break
    sizes = np.abs(samples)
    if not np.isfinite(sizes).all() or not sizes.any():
        raise TestbedError("it holds no signal: its samples are all zero, or not all numbers")
    samples /= np.sqrt(np.mean(sizes[sizes > QUIET * sizes.max()] ** 2))
    loud: Complex = samples[np.argmax(np.abs(samples) > QUIET) :]
    return loud


def _numerology(samples: Complex, hints: Hints) -> tuple[Complex, Numerology, int]:
    """The samples before any interpolation, their numerology, and the factor of the interpolation."""
    if _is_tone(samples):
        raise TestbedError("it holds a steady tone and no OFDM symbols; give the samples that your transmitter sends")
    if hints.has_no_guard and hints.fft_size:
        return samples, Numerology(hints.fft_size, 0, False), 1
    samples, numerology, factor = before_interpolation(samples, hints.fft_size)
    if numerology:
        return samples, numerology, factor
    size = f" of {hints.fft_size} samples" if hints.fft_size else ""
    raise TestbedError(
        f"it holds no OFDM symbols{size} with a cyclic prefix or zero padding: it may be noise, or a received signal. "
        "Give the samples as they were sent, at the transmitter's own rate; for symbols with no guard, "
        "add --fft-size and --no-guard"
    )


def _is_tone(samples: Complex) -> bool:
    samples = samples[: 1 << 17]
    powers = np.sort(np.abs(np.fft.fft(samples * np.hanning(len(samples)))) ** 2)
    return len(samples) > 64 and bool(powers[-16:].sum() > 0.98 * powers.sum())


def _early(numerology: Numerology) -> int:
    """A window that starts well within the prefix avoids what a filter has smeared."""
    return 0 if numerology.is_exact else numerology.guard // 2


def _transformed(bursts: Complex, numerology: Numerology, symbols: list[Symbol]) -> Complex:
    """(n_bursts, n_symbols, fft_size) from the lowest carrier up."""
    size = numerology.fft_size
    places = np.array([symbol.start - _early(numerology) for symbol in symbols], int)[:, None] + np.arange(size)
    windows = np.pad(bursts, ((0, 0), (0, size + numerology.guard)))[:, places]
    return np.fft.fftshift(np.fft.fft(windows, norm="ortho"), axes=2)


def _spectra(
    bursts: Complex, numerology: Numerology, symbols: list[Symbol], hints: Hints
) -> tuple[float, Complex, Alphabet]:
    """How much later the symbols truly start, their cells (n_bursts, n_symbols, fft_size), and the data's alphabet."""
    size, early, spectra = numerology.fft_size, _early(numerology), _transformed(bursts, numerology, symbols)
    carriers = np.arange(size) - size // 2
    for floor in (EMPTY, LEAKAGE) if numerology.is_exact else (LEAKAGE,):
        grids, best, most = without_leakage(spectra, floor), None, 0.25
        for delay in _delays(grids[0], early) if symbols else ():
            delay = round(delay) if numerology.is_exact and abs(delay - round(delay)) < 0.1 else delay
            aligned = grids * np.exp(2j * np.pi * carriers * delay / size)
            main = main_alphabet(aligned[0], hints)
            if main and (share := main.holds(aligned[0]).sum() / np.count_nonzero(grids[0])) > 1.05 * most:
                best, most = (delay - early, aligned, main), share
            if most > 0.7:
                break
        if best:
            return best
    names = hints.constellation.name if hints.constellation else ", ".join(BY_NAME)
    raise TestbedError(
        f"it holds no symbols whose cells fit a constellation ({names}); the likeliest had {size} samples. "
        "Give the samples as they were sent, not as received; other constellations cannot be learnt"
    )


def _delays(grid: Complex, early: int) -> list[float]:
    """Where the symbols may begin in their windows: at the prefix's end, or where a power of the cells is steady."""
    size, delays = grid.shape[1], [float(early)]
    later = grid[len(grid) // 3 :]
    for order in (4, 8):
        sums, fine = np.sum(later**4 * np.exp(1j * (order - 4) * np.angle(later)), axis=0), 64 * size
        powers = np.abs(np.fft.ifft(sums, fine))
        peak = int(powers.argmax())
        before, at, after = powers[np.arange(peak - 1, peak + 2) % fine]
        delay, period = (peak + (before - after) / (2 * (before - 2 * at + after) - 1e-30)) / 64 / order, size / order
        delays.append(early + (delay - early + period / 2) % period - period / 2)
    return delays if not early else delays[1:]


def _waveform(description: Entries) -> Waveform:
    try:
        return load_waveform(tomllib.loads(as_toml(description)))
    except UsageError as error:
        raise TestbedError(
            f"what was found makes no frame that can be received ({error}); "
            "give the samples as they were sent, or see --training and --pilots"
        ) from None


def _layout(waveform: Waveform) -> Layout:
    return layout_for(waveform, waveform.mode(), default_length(waveform, waveform.mode()))


def _rebuilding_errors(waveform: Waveform, burst: Complex, cells: Complex) -> tuple[float, float]:
    """In dB, of the samples and of the cells (n_rows, n_used), when only the data are taken from the recording."""
    layout = _layout(waveform)
    data, cells = layout.data, cells[: layout.n_rows]
    cells = cells / (np.vdot(layout.known, cells) / np.vdot(layout.known, layout.known))
    values = cells[data.rows, data.columns] / waveform.amplitudes[data.columns] / layout.gains[data.rows]
    grid = fill_grid(layout, nearest_points(values.astype(np.complex64), data.alphabet))
    rebuilt = modulate(layout, grid).astype(complex)
    size = max(len(rebuilt), len(burst))
    rebuilt, burst = (np.pad(each, (0, size - len(each))) for each in (rebuilt, burst))
    for first, field in layout.schedule.sample_fields:
        burst[first : first + len(field.samples)] *= field.is_known
    left = burst - rebuilt * np.vdot(rebuilt, burst) / np.vdot(rebuilt, rebuilt)
    errors = np.vdot(left, left) / np.vdot(burst, burst), np.sum(np.abs(cells - grid) ** 2) / np.vdot(grid, grid)
    return decibels(errors[0].real), decibels(errors[1].real)


def _remarks(
    description: Entries, n_used: int, n_found: int, factor: int, error_db: float, cells_db: float
) -> list[str]:
    notes = []
    if n_used < min(n_found, MOST_BURSTS):
        notes.append(
            f"The {n_found} bursts differ in length. This describes the most common one, and only such bursts fit it."
        )
    if factor > 1:
        notes.append(f"The samples were interpolated by {factor}. The description is of those before the filter.")
    if unknown := sum(field["length"] for field in description["fields"] if field["kind"] == "unknown"):
        notes.append(f"{counted(unknown, 'sample')} of the burst are not explained, and will be skipped.")
    if error_db > GOOD_DB:
        cause = (
            "a window, a suffix or a filter between the symbols"
            if cells_db < error_db - 10
            else "a filter, rounding or clipping"
        )
        notes.append(f"An error of {error_db:.0f} dB is not explained. It may come from {cause}.")
    return notes
