"""The noise in each cell and on each carrier, from the energy that the fitted model leaves there."""

import math

import numpy as np

from testbed.common.arrays import Complex, Ints, Real
from testbed.estimators.least_squares import least_squares
from testbed.phy.layout import Layout

SPAN_ROWS = 17  # over which an interferer is taken as steady
LOUD_ROW = 1.8  # times the usual level
COLOURED = 2.5  # the carriers' levels vary this many times more than chance lets them
PEAK, PEAK_BY_CHANCE = 2.5, 16.0  # times the floor for an interferer; the second, over the rows, comes on top
NARROW_SHARE = 0.6  # of all that stands above the floor, which must lie near that peak
JAMMED_TRAINING = 4.0  # times the usual noise; chance alone puts few carriers of two symbols above it


def median(values: Real) -> float:
    """The upper of two middle values will do, and on few values this is many times as fast as NumPy's."""
    return float(np.sort(values, axis=None)[values.size // 2])


def least_noise(grid: Complex) -> float:
    """What rounding leaves in a noiseless burst. It keeps every variance above zero."""
    return 1e-10 * float(np.mean(np.abs(grid) ** 2)) + 1e-36


def first_noise(layout: Layout, grid: Complex, noise_var: float) -> Real:
    """(n_rows, n_used) before any decision, from known cells. The receiver's `noise_var` still holds any tones."""
    count, pilots = layout.waveform.training.symbols, layout.without_training.known
    levels: Real | float = noise_var
    if count > 1 and (known := layout.known[:count]).any():
        residual = grid[:count] - least_squares(grid[:count], known, 1.0)[0] * known
        levels = np.convolve(np.sum(np.abs(residual) ** 2, axis=0) / (count - 1), [0.25, 0.5, 0.25], "same")
        usual = 1.2 * median(levels)  # the mean of such levels lies that far above their median
        levels = np.where(levels > JAMMED_TRAINING * usual, levels, usual)
    elif (is_pair := (pilots[1:] != 0) & (pilots[:-1] != 0)).any():  # from one pilot to the next
        late, early = pilots[1:][is_pair], pilots[:-1][is_pair]
        steps = np.abs(grid[1:][is_pair] * early - grid[:-1][is_pair] * late) ** 2
        levels = min(median(steps / (np.abs(early) ** 2 + np.abs(late) ** 2)) / math.log(2), noise_var)
    return np.full(grid.shape, np.maximum(levels, least_noise(grid)), np.float32)


def noise_per_cell(energies: Real, used: Ints) -> Real:
    """(n_rows, n_bins) from the same: a floor, raised on some carriers for a while and in some rows on all carriers.

    Only the `used` bins tell the floor and the rows, since a filter may have emptied the others.
    """
    rows = np.sort((energies / energies.mean(axis=0)).take(used, axis=1))[:, len(used) // 2]
    rows /= median(rows)
    rows[rows < LOUD_ROW] = 1
    sums = np.zeros((len(energies) + 1, energies.shape[1]))
    np.cumsum(energies / rows[:, None], axis=0, out=sums[1:])
    span = min(SPAN_ROWS, len(energies))
    firsts = np.clip(np.arange(len(energies)) - span // 2, 0, len(energies) - span)
    local = (sums[firsts + span] - sums[firsts]) / span
    # The lower quartile holds even where most carriers are disturbed. Chance puts it this far below the mean.
    some = local[:: span // 4 + 1, used]
    floor = np.partition(some, some.size // 4, axis=None)[some.size // 4] * (1 + 0.9 / np.sqrt(span))
    noise: Real = (np.maximum(local, floor) * rows[:, None]).astype(np.float32)
    return noise


def noise_shape(energies: Real) -> Real | None:
    """(n_used,) each carrier's noise over the mean of all, from `energies` (n_rows, n_used); None if it is white."""
    shape: Real = energies.mean(axis=0, dtype=float) / energies.mean(dtype=float)
    # Rows that are louder than others count for more, and so leave more to chance.
    rows = energies.mean(axis=1, dtype=float)
    chance = np.sum(rows**2) / np.sum(rows) ** 2
    if not shape.var() > COLOURED * chance:
        return None
    # A carrier that was quiet by chance must not outweigh the others.
    shape = np.maximum(shape, np.sort(shape)[len(shape) // 10])
    shape /= float(shape.mean())
    return np.asarray(shape)


def narrow_peak(levels: Real, n_rows: int) -> tuple[float, float] | None:
    """Where an interferer stands out of the noise `levels` (n_bins,), in bins from the first, and its summed level."""
    floor, peak = median(levels), int(np.argmax(levels))
    excess, reach = np.maximum(levels - floor, 0), max(len(levels) // 20, 2)
    near = np.arange(max(peak - reach, 0), min(peak + reach + 1, len(levels)))
    if levels[peak] < floor * (PEAK + PEAK_BY_CHANCE / n_rows) or excess[near].sum() < NARROW_SHARE * excess.sum():
        return None
    return float(np.average(near, weights=excess[near])), float(excess.sum())
