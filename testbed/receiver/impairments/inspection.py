"""The one test that every burst passes: do the errors of its hard decisions look like white noise?

It reads only a few rows of a burst that decoded, so that a clean one costs a few microseconds.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from testbed.common.arrays import Complex, Ints, Mask, Real, Records
from testbed.common.jit import kernel
from testbed.common.phasor import phasor
from testbed.phy.constellations import nearest_point
from testbed.phy.equaliser import Equalised
from testbed.receiver.batch import Batch
from testbed.receiver.impairments.imbalance import mirror_columns

FEWEST_ROWS = 6  # of data; a shorter burst is looked into only if it fails
SAMPLED_ROWS = 8  # at the least, and one in ROW_STRIDE of a long burst
ROW_STRIDE = 40
# Errors below these shares of the signal are not worth a remedy: for estimators, and for decoding alone.
FAINTEST_FOR_ESTIMATORS, FAINTEST = 3e-5, 1e-3

MISFIT = 2.6  # between the noise on the data, on the pilots and in the preamble
HIDDEN = 1.6  # the most by which wrong decisions lessen the errors
# These are in standard deviations, of statistics that are far from normal.
UNEVEN_CARRIERS, LOUD_ROW, UNEVEN_GAIN, DRIFT, IMAGE, MOVED = 12.0, 7.0, 8.0, 9.0, 12.0, 6.0
LEAST_IMAGE, LEAK = 0.03, 0.2  # of the noise

# Sums over a burst's sampled cells, with errors e and decided points p in units of the noise.
_SUMS = np.dtype(
    [
        *((name, float) for name in ("n_rows", "n_cells", "error", "signal", "loudest_row", "gain", "gain_by_row")),
        *((name, complex) for name in ("tx_image", "rx_image")),
        *((name, float) for name in ("tx_image_var", "rx_image_var")),
    ]
)
# The rows of an array (n, n_used) that holds the same for each carrier.
_COUNT, _ERROR, _DRIFT_REAL, _DRIFT_IMAG, _DRIFT_VAR = range(5)


def impaired_bursts(
    batch: Batch, data: Equalised, edges: Sequence[int], has_failed: Sequence[bool], for_estimators: bool
) -> list[int]:
    """The numbers of the bursts that hold more than a steady channel and white noise. `data` is from `equalise`."""
    waveform, cells, is_rough = batch.waveform, batch.longest.data, np.zeros(len(batch), bool)
    # `np.concatenate` would hand over the GIL once for each burst.
    alphabet = np.frombuffer(bytearray().join([layout.data.alphabet.data for layout in batch.layouts]), np.uint8)
    bursts = batch.grid, batch.common_phase_rad, batch.extents, batch.sync, batch.acquired, np.array(has_failed)
    numerology = (
        batch.longest.starts,
        waveform.fft_size,
        waveform.noise_gain,
        mirror_columns(waveform),
        cells.rows,
        cells.columns,
    )
    work = np.zeros(len(batch), _SUMS), np.zeros((len(batch), 5, waveform.n_used), np.float32)
    points = np.empty((3, waveform.n_used + 1), np.complex64)
    faintest = FAINTEST_FOR_ESTIMATORS if for_estimators else FAINTEST
    _inspect(*bursts, *numerology, *data, alphabet, np.array(edges), faintest, *work, points, is_rough)
    return [*is_rough.nonzero()[0].tolist()]


@kernel
def _inspect(
    grid: Complex,
    common_phase_rad: Real,
    extents: Records,
    sync: Records,
    acquired: Records,
    has_failed: Mask,
    starts: Ints,
    fft_size: int,
    noise_gain: float,
    mirrors: Ints,
    rows: Ints,
    columns: Ints,
    values: Complex,
    weights: Real,
    alphabet: Ints,
    edges: Ints,
    faintest: float,
    sums: Records,
    by_carrier: Real,
    work: Complex,
    is_rough: Mask,
) -> None:
    n_used, errors, points, heard = grid.shape[1], work[0], work[1], work[2]
    for number in range(len(is_rough)):
        first, n_cells, burst = edges[number], edges[number + 1] - edges[number], sync[number]
        n_rows = int(rows[n_cells - 1]) + 1 - int(rows[0])
        if n_rows < FEWEST_ROWS and not has_failed[number]:
            continue
        n_sampled = n_rows if has_failed[number] else min(n_rows, max(SAMPLED_ROWS, n_rows // ROW_STRIDE))
        # The receiver's image is mirrored about its own carrier, and so lies twice the offset away.
        shift = round(-burst.cfo_rad_per_sample * fft_size / math.pi) % len(mirrors)
        counts, per_noise = by_carrier[number, _COUNT], np.float32(burst.noise_var**-0.5)
        for sample in range(n_sampled):
            cell = sample * (n_rows - 1) // max(n_sampled - 1, 1) * n_cells // n_rows
            while cell and rows[cell - 1] == rows[cell]:
                cell -= 1
            row, stop = rows[cell], min(cell + n_used, n_cells)
            while rows[stop - 1] != row:
                stop -= 1
            cells = grid[extents[number].first_row + row]
            for column in range(n_used):
                errors[column], points[column], heard[column] = 0, 0, _scaled(cells[column], per_noise)
            points[n_used] = heard[n_used] = 0  # the mirror of a carrier that has none
            for index in range(cell, stop):
                at, column = np.uint64(first + index), columns[np.uint64(index)]
                point, unit = nearest_point(values[at], alphabet[at]), np.sqrt(weights[at])
                errors[column], points[column] = _scaled(values[at] - point, unit), _scaled(point, unit)
                counts[column] += np.float32(1)
            side = int(2 * sample + 1 > n_sampled) - int(2 * sample + 1 < n_sampled)
            _add_row(errors, points, stop - cell, np.float32(side), sums[number], by_carrier[number])
            phase_rad = burst.cfo_rad_per_sample * starts[row] + common_phase_rad[extents[number].first_row + row]
            _add_images(errors, points, heard, mirrors[0], mirrors[shift], phasor(2 * phase_rad), sums[number])
        if sums[number].error > faintest * sums[number].signal or (has_failed[number] and sums[number].signal):
            has_changed = _has_changed(burst, acquired[number], fft_size, noise_gain)
            is_rough[number] = has_changed or _is_not_white(sums[number], by_carrier[number])


@kernel
def _add_row(errors: Complex, points: Complex, n_cells: int, side: np.float32, sums: Any, by_carrier: Real) -> None:
    """`side` is -1 in the first half of the burst, and 1 in the second."""
    error = signal = gain = np.float32(0)
    for column in range(by_carrier.shape[1]):
        gradient = errors[column] * points[column].conjugate()
        by_carrier[_ERROR, column] += _power(errors[column])
        by_carrier[_DRIFT_REAL, column] += side * gradient.real
        by_carrier[_DRIFT_IMAG, column] += side * gradient.imag
        by_carrier[_DRIFT_VAR, column] += _power(gradient)
        error, signal, gain = error + _power(errors[column]), signal + _power(points[column]), gain + gradient.real
    sums.n_rows, sums.n_cells = sums.n_rows + 1, sums.n_cells + n_cells
    sums.error, sums.signal, sums.gain = sums.error + error, sums.signal + signal, sums.gain + gain
    sums.gain_by_row += gain * (gain / (signal + 1e-30))
    sums.loudest_row = max(sums.loudest_row, error / math.sqrt(n_cells))


@kernel
def _add_images(
    errors: Complex,
    points: Complex,
    heard: Complex,
    tx_mirror: Ints,
    rx_mirror: Ints,
    rotation: np.complex64,
    sums: Any,
) -> None:
    """Correlate the errors with what each end's image would hold."""
    tx = rx = np.complex64(0)
    tx_var = rx_var = np.float32(0)
    for column in range(len(tx_mirror)):
        sent = errors[column] * points[tx_mirror[column]]
        received = errors[column] * points[column].conjugate() * heard[column] * heard[rx_mirror[column]]
        tx, tx_var, rx, rx_var = tx + sent, tx_var + _power(sent), rx + received, rx_var + _power(received)
    sums.tx_image, sums.tx_image_var = sums.tx_image + tx, sums.tx_image_var + tx_var
    sums.rx_image, sums.rx_image_var = sums.rx_image + rx * rotation, sums.rx_image_var + rx_var


@kernel
def _has_changed(burst: Any, preamble: Any, fft_size: int, noise_gain: float) -> bool:
    """Whether the noise has grown since the preamble, or the carrier has moved so far that carriers leak."""
    moved = (burst.cfo_rad_per_sample - preamble.cfo_rad_per_sample) ** 2
    has_leaked = moved * fft_size**2 / 12 * preamble.power > LEAK * burst.noise_var
    return bool(
        burst.noise_var > MISFIT * preamble.noise_var * noise_gain
        or (has_leaked and moved > MOVED**2 * preamble.cfo_var)
    )


@kernel
def _is_not_white(sums: Any, by_carrier: Real) -> bool:
    misfit = sums.error / sums.n_cells
    # Wrong decisions hide some of the noise, so the errors may be held against what the pilots show.
    level, excess, drift, n_carriers = max(misfit, min(HIDDEN * misfit, 1.0)), 0.0, 0.0, 0
    for column in range(by_carrier.shape[1]):
        count = by_carrier[_COUNT, column]
        if count:
            excess += max(by_carrier[_ERROR, column] / level - count, 0.0) ** 2 / count - 0.6
            change = by_carrier[_DRIFT_REAL, column] ** 2 + by_carrier[_DRIFT_IMAG, column] ** 2
            drift += change / (by_carrier[_DRIFT_VAR, column] + 1e-30) - 1
            n_carriers += 1
    uneven_gain = 2 * (sums.gain_by_row - sums.gain**2 / sums.signal) / level - sums.n_rows
    tx_image, rx_image = abs(sums.tx_image) ** 2 / sums.tx_image_var, abs(sums.rx_image) ** 2 / sums.rx_image_var
    least_image = max(IMAGE, LEAST_IMAGE * sums.n_cells)
    return bool(
        not 1 / MISFIT < misfit < MISFIT
        or excess > UNEVEN_CARRIERS * math.sqrt(n_carriers)
        or sums.loudest_row / level > math.sqrt(sums.n_cells / sums.n_rows) + LOUD_ROW
        or uneven_gain > UNEVEN_GAIN * math.sqrt(2 * sums.n_rows)
        or drift > DRIFT * math.sqrt(n_carriers)
        or tx_image > least_image
        or rx_image > least_image
    )


@kernel
def _scaled(value: np.complex64, factor: np.float32) -> np.complex64:
    return np.complex64(complex(value.real * factor, value.imag * factor))


@kernel
def _power(value: np.complex64) -> np.float32:
    return value.real * value.real + value.imag * value.imag
