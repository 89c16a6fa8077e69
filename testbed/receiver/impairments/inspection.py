"""Which bursts are impaired: do the errors of their hard decisions look like white noise?

With the decided points p and the errors e, both in units of the noise that the pilots show, white noise gives |e|² a
mean of 1 in every row and on every carrier, and correlates with nothing. Each impairment breaks that in its own way;
`_is_not_white` lists them. Only a few rows of a good frame are read, so that a clean burst costs a few microseconds.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from testbed.common.arrays import Complex, Ints, Mask, Real, Records
from testbed.common.jit import kernel
from testbed.common.phasor import phasor
from testbed.common.power import abs2
from testbed.phy.constellations import nearest_point
from testbed.phy.equaliser import Equalised
from testbed.receiver.batch import Batch, BatchArrays, Numerology
from testbed.receiver.impairments.imbalance import mirror_columns
from testbed.receiver.tracking.known_cells import leakage

FEWEST_ROWS = 6  # of data; a shorter burst is looked into only if it fails
SAMPLED_ROWS = 8  # at the least, and one in ROW_STRIDE of a long burst
ROW_STRIDE = 40
# Errors below these shares of the signal are not worth a remedy: for estimators, and for decoding alone.
FAINTEST_FOR_ESTIMATORS, FAINTEST = 3e-5, 1e-3

MISFIT = 2.6  # between the noise on the data, on the pilots and in the preamble
HIDDEN = 1.6  # the most by which wrong decisions lessen the errors
MEAN_EXCESS = 0.6  # about what a carrier adds to the excess by chance
# These are in standard deviations. The statistics have heavy tails, so they are set where clean bursts stay below.
UNEVEN_CARRIERS, LOUD_ROW, UNEVEN_GAIN, MOVING_CHANNEL, MOVED_CFO = 12.0, 7.0, 8.0, 9.0, 6.0
IMAGE = 12.0  # times its variance; chance reaches that in one burst of exp(IMAGE)
LEAST_IMAGE, LEAST_LEAKAGE = 0.03, 0.2  # of the noise

# Sums over a burst's sampled cells.
_TOTALS = np.dtype(
    [
        *((name, float) for name in ("n_rows", "n_cells")),
        *((name, float) for name in ("error", "signal", "loudest_row")),  # |e|², |p|², a row's most |e|² over √n
        *((name, float) for name in ("gain", "gain_by_row")),  # Re e p*, and what each row's own gain would explain
        *((name, complex) for name in ("tx_image", "rx_image")),  # e times the conjugate of each end's image
        *((name, float) for name in ("tx_image_var", "rx_image_var")),
    ]
)


class _ByCarrier(NamedTuple):
    """Sums over a burst's sampled rows, each (n_used,)."""

    n_cells: Real
    error: Real  # |e|²
    change: Complex  # e p*, which is the channel's relative error, in the second half less in the first
    change_var: Real


class _Row(NamedTuple):
    """One row in units of the noise, each (n_used + 1,). The last column is 0, for carriers that have no mirror."""

    errors: Complex  # 0 outside the data, as are the points
    points: Complex
    received: Complex


class _Data(NamedTuple):
    """The data cells of a batch."""

    values: Complex
    weights: Real
    alphabet: Ints
    rows: Ints  # these two are of the longest burst, and hold for each
    columns: Ints


def impaired_bursts(batch: Batch, data: Equalised, has_failed: Sequence[bool], for_estimators: bool) -> list[int]:
    """The numbers of the bursts that hold more than a steady channel and white noise. `data` is from `equalise`."""
    # `np.concatenate` would hand over the GIL once for each burst.
    alphabet = np.frombuffer(bytearray().join([layout.data.alphabet.data for layout in batch.layouts]), np.uint8)
    cells = _Data(*data, alphabet, batch.longest.data.rows, batch.longest.data.columns)
    totals, mirrors = np.zeros(len(batch), _TOTALS), mirror_columns(batch.waveform)
    faintest = FAINTEST_FOR_ESTIMATORS if for_estimators else FAINTEST
    is_impaired = _inspect(batch.arrays, batch.numerology, cells, mirrors, np.array(has_failed), faintest, totals)
    return [*is_impaired.nonzero()[0].tolist()]


@kernel
def _inspect(
    batch: BatchArrays,
    numerology: Numerology,
    data: _Data,
    mirrors: Ints,
    has_failed: Mask,
    faintest: float,
    sums: Records,
) -> Mask:
    n_used, is_impaired = len(numerology.carriers), np.empty(len(sums), np.bool_)
    real, complex_ = np.empty((3, n_used), np.float32), np.empty((4, n_used + 1), np.complex64)
    row, by_carrier = _Row(complex_[0], complex_[1], complex_[2]), _ByCarrier(real[0], real[1], complex_[3], real[2])
    for number, totals in enumerate(sums):
        extent, burst, is_impaired[number] = batch.extents[number], batch.sync[number], False
        n_rows = int(data.rows[extent.n_cells - 1]) + 1 - int(data.rows[0])
        if n_rows < FEWEST_ROWS and not has_failed[number]:
            continue
        for column in range(n_used):
            by_carrier.n_cells[column] = by_carrier.error[column] = by_carrier.change_var[column] = 0
            by_carrier.change[column] = 0
        # The receiver's image is mirrored about its own carrier, and so lies twice the offset away.
        shift = round(-burst.cfo_rad_per_sample * numerology.fft_size / math.pi) % len(mirrors)
        n_sampled = n_rows if has_failed[number] else min(n_rows, max(SAMPLED_ROWS, n_rows // ROW_STRIDE))
        for sample in range(n_sampled):
            cell = sample * (n_rows - 1) // max(n_sampled - 1, 1) * extent.n_cells // n_rows  # any of that row's
            at = data.rows[cell]
            n_cells = _read_row(data, extent, cell, batch.grid[extent.first_row + at], burst.noise_var, row)
            half = int(2 * sample + 1 > n_sampled) - int(2 * sample + 1 < n_sampled)
            _add_row(row, n_cells, np.float32(half), totals, by_carrier)
            phase_rad = burst.cfo_rad_per_sample * numerology.starts[at]
            phase_rad += batch.common_phase_rad[extent.first_row + at]
            _add_images(row, mirrors[0], mirrors[shift], phasor(2 * phase_rad), totals)
        if totals.error > faintest * totals.signal or (has_failed[number] and totals.signal):
            has_changed = _has_changed(burst, batch.acquired[number], numerology)
            is_impaired[number] = has_changed or _is_not_white(totals, by_carrier)
    return is_impaired


@kernel
def _read_row(data: _Data, extent: Any, cell: int, received: Complex, noise_var: float, row: _Row) -> int:
    """Fill in the `row` of a burst that holds this data cell. Returns how many such cells it has."""
    (values, weights, alphabet, rows, columns), per_noise = data, np.float32(noise_var**-0.5)
    while cell and rows[cell - 1] == rows[cell]:
        cell -= 1
    stop = min(cell + len(received), extent.n_cells)
    while rows[stop - 1] != rows[cell]:
        stop -= 1
    for column in range(len(received)):
        row.errors[column], row.points[column], row.received[column] = 0, 0, _scaled(received[column], per_noise)
    row.points[len(received)] = row.received[len(received)] = 0
    for index in range(cell, stop):
        at, column = np.uint64(extent.first_cell + index), columns[np.uint64(index)]
        point, unit = nearest_point(values[at], alphabet[at]), np.sqrt(weights[at])
        row.errors[column], row.points[column] = _scaled(values[at] - point, unit), _scaled(point, unit)
    return int(stop - cell)


@kernel
def _add_row(row: _Row, n_cells: int, half: np.float32, totals: Any, by_carrier: _ByCarrier) -> None:
    """`half` is -1 in the first half of the burst, and 1 in the second."""
    error = signal = gain = np.float32(0)
    for column in range(len(by_carrier.n_cells)):
        e, p = row.errors[column], row.points[column]
        relative = e * p.conjugate()
        by_carrier.n_cells[column] += np.float32(abs2(p) > 0)
        by_carrier.error[column] += abs2(e)
        by_carrier.change[column] += _scaled(relative, half)
        by_carrier.change_var[column] += abs2(relative)
        error, signal, gain = error + abs2(e), signal + abs2(p), gain + relative.real
    totals.n_rows, totals.n_cells = totals.n_rows + 1, totals.n_cells + n_cells
    totals.error, totals.signal, totals.gain = totals.error + error, totals.signal + signal, totals.gain + gain
    totals.gain_by_row += gain * (gain / (signal + 1e-30))
    totals.loudest_row = max(totals.loudest_row, error / math.sqrt(n_cells))


@kernel
def _add_images(row: _Row, tx_mirror: Ints, rx_mirror: Ints, rotation: np.complex64, totals: Any) -> None:
    """The sender's image is the mirror of what it sent, through the channel; the receiver's that of what it heard."""
    errors, points, received = row
    tx = rx = np.complex64(0)
    tx_var = rx_var = np.float32(0)
    for column in range(len(tx_mirror)):
        by_tx = errors[column] * points[tx_mirror[column]]
        by_rx = errors[column] * points[column].conjugate() * received[column] * received[rx_mirror[column]]
        tx, tx_var, rx, rx_var = tx + by_tx, tx_var + abs2(by_tx), rx + by_rx, rx_var + abs2(by_rx)
    totals.tx_image, totals.tx_image_var = totals.tx_image + tx, totals.tx_image_var + tx_var
    totals.rx_image, totals.rx_image_var = totals.rx_image + rx * rotation, totals.rx_image_var + rx_var


@kernel
def _has_changed(burst: Any, preamble: Any, numerology: Numerology) -> bool:
    """Whether the noise has grown since the preamble, or the carrier has moved so far that carriers leak."""
    moved = burst.cfo_rad_per_sample - preamble.cfo_rad_per_sample
    has_leaked = leakage(moved, numerology.fft_size) * preamble.power > LEAST_LEAKAGE * burst.noise_var
    has_grown = burst.noise_var > MISFIT * preamble.noise_var * numerology.noise_gain
    return bool(has_grown or (has_leaked and moved**2 > MOVED_CFO**2 * preamble.cfo_var))


@kernel
def _is_not_white(totals: Any, by_carrier: _ByCarrier) -> bool:
    """Each statistic is about χ² under white noise, and is held against its mean and standard deviation."""
    misfit = totals.error / totals.n_cells
    # Wrong decisions hide some of the noise, so the errors may be held against what the pilots show.
    level, excess, change, n_carriers = max(misfit, min(HIDDEN * misfit, 1.0)), 0.0, 0.0, 0
    for column, count in enumerate(by_carrier.n_cells):
        if count:
            excess += max(by_carrier.error[column] / level - count, 0.0) ** 2 / count - MEAN_EXCESS
            change += abs2(by_carrier.change[column]) / (by_carrier.change_var[column] + 1e-30) - 1
            n_carriers += 1
    uneven_gain = 2 * (totals.gain_by_row - totals.gain**2 / totals.signal) / level - totals.n_rows
    least_image = max(IMAGE, LEAST_IMAGE * totals.n_cells)
    return bool(
        not 1 / MISFIT < misfit < MISFIT  # something hit the data and spared the pilots, or the reverse
        or excess > UNEVEN_CARRIERS * math.sqrt(n_carriers)  # a tone or a narrow band
        or totals.loudest_row / level > math.sqrt(totals.n_cells / totals.n_rows) + LOUD_ROW  # an impulse
        or uneven_gain > UNEVEN_GAIN * math.sqrt(2 * totals.n_rows)  # a gain step
        or change > MOVING_CHANNEL * math.sqrt(n_carriers)
        or abs(totals.tx_image) ** 2 / totals.tx_image_var > least_image  # IQ imbalance at either end
        or abs(totals.rx_image) ** 2 / totals.rx_image_var > least_image
    )


@kernel
def _scaled(value: np.complex64, factor: np.float32) -> np.complex64:
    """Twice as fast as `*`, which first makes the factor complex."""
    return np.complex64(complex(value.real * factor, value.imag * factor))
