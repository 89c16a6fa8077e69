"""From equalised cells to the bits that they carry: as hard decisions, or as log-likelihood ratios."""

import numpy as np

from testbed.common.arrays import Bits, Complex, Ints, Real
from testbed.common.jit import kernel
from testbed.phy.constellations import (
    CONSTELLATIONS,
    HAS_AXES,
    LEVELS,
    LONGEST_RUN,
    POINT_WORDS,
    POINTS,
    SPACINGS,
    WIDTHS,
    nearest_label,
    run_end,
    squared_distance,
)

NOT_SENT = 2  # in place of a hard bit
SOFT_LIMIT = 170  # of a soft bit; the Viterbi decoder's 16-bit metrics rely on it
SOFT_UNIT = 32  # the weakest bit of a noiseless point on an average carrier

_LABEL_BITS = np.full((len(CONSTELLATIONS), 256, 8), NOT_SENT, np.uint8)  # by kind and label
for _bits, _width in zip(_LABEL_BITS, WIDTHS, strict=True):
    _bits[:, :_width] = np.arange(256)[:, None] >> np.arange(_width)[::-1] & 1
_SPACING_SQUARED = np.array([np.min(np.abs(c.points[1:] - c.points[0])) ** 2 for c in CONSTELLATIONS], np.float32)


@kernel
def hard_bits(values: Complex, alphabet: Ints, points: Complex, bits: Bits) -> None:
    """Fill in the nearest `points` (n_cells,), and their `bits` in the order of sending. Up to 7 NOT_SENT follow."""
    labels, start, at = np.empty(LONGEST_RUN, np.uint8), 0, 0
    while start < len(values):
        stop, kind = run_end(alphabet, start), alphabet[start]
        width, run, run_points, run_bits = WIDTHS[kind], values[start:stop], points[start:stop], bits[at:]
        if width == 1:  # BPSK has the most cells, and this loop vectorises
            for cell in range(len(run)):
                is_one = run[cell].real > 0
                run_bits[cell], run_points[cell] = is_one, np.float32(1) if is_one else np.float32(-1)
        else:
            _nearest_labels(run, kind, labels)
            words = run_points.view(np.uint64)
            for cell in range(len(run)):
                label = labels[cell]
                words[cell] = POINT_WORDS[kind, label]
                for bit in range(8):  # eight bytes are copied as one word
                    run_bits[np.uint64(cell * width + bit)] = _LABEL_BITS[kind, label, bit]
        start, at = stop, at + len(run) * width


@kernel
def _nearest_labels(values: Complex, kind: int, labels: Bits) -> None:
    """Fill in the labels of the nearest points, for any constellation but BPSK."""
    if not HAS_AXES[kind]:
        for cell in range(len(values)):
            labels[cell] = nearest_label(values[cell], kind)
        return
    levels, per_spacing = np.int32(LEVELS[kind]), np.float32(1 / SPACINGS[kind])
    within_axes = np.int32(~(levels // 2))  # no bit of the real axis shifts into the other
    bottom, middle, top = np.float32(0), np.float32(levels / 2), np.float32(levels - 1)
    for cell in range(len(values)):
        real = np.int32(min(top, max(bottom, values[cell].real * per_spacing + middle)))
        imag = np.int32(min(top, max(bottom, values[cell].imag * per_spacing + middle)))
        label = np.int32(real * levels + imag)
        labels[cell] = label ^ label >> 1 & within_axes  # Gray code


@kernel
def soft_bits(values: Complex, weights: Real, alphabet: Ints, order: Ints, length: int) -> Ints:
    """Scaled log-likelihood ratios (length,) of a codeword: positive for a one, zero where it was punctured.

    `values`, `weights` (the inverse noise variance) and `alphabet` are (n_cells,); the n-th bit sent goes to
    `order[n]`. For square QAM each ratio is the distance to the bit's nearest decision boundary, the usual
    simplification of the max-log rule.
    """
    soft, ratios = np.zeros(length, np.int16), np.empty((7, 2 * LONGEST_RUN), np.int16)
    scale = SOFT_UNIT / _mean_weight(weights, alphabet)
    start = at = 0
    while start < len(values):
        stop, kind = run_end(alphabet, start), alphabet[start]
        if not HAS_AXES[kind]:
            n_bits, n_groups = _searched_ratios(values[start:stop], weights[start:stop], scale, kind, ratios)
        else:
            n_bits, n_groups = _axis_ratios(values[start:stop], weights[start:stop], scale, kind, ratios)
        places = order[at:]
        for group in range(n_groups):
            for bit in range(7):  # a fixed count unrolls
                if bit == n_bits:
                    break
                soft[places[np.uint64(group * n_bits + bit)]] = ratios[bit, group]
        start, at = stop, at + n_bits * n_groups
    return soft


@kernel
def _mean_weight(weights: Real, alphabet: Ints) -> float:
    """The mean of each weight times the squared spacing of its cell's points."""
    total, start = 1e-300, 0
    while start < len(weights):
        stop = run_end(alphabet, start)
        run, subtotal = weights[start:stop], np.float32(0)
        for cell in range(len(run)):
            subtotal += run[cell]
        total += np.float64(subtotal) * _SPACING_SQUARED[alphabet[start]] / len(weights)
        start = stop
    return total


@kernel
def _axis_ratios(values: Complex, weights: Real, scale: float, kind: int, ratios: Ints) -> tuple[int, int]:
    """Fill `ratios` (bit, axis) for BPSK, or for a square constellation's two axes a cell. Returns that shape."""
    spacing, n_bits = np.sqrt(_SPACING_SQUARED[kind]), WIDTHS[kind] // 2
    gain = np.float32(2 * spacing * scale)
    if kind == 0:
        for cell in range(len(values)):
            ratios[0, cell] = _quantise(gain * weights[cell] * values[cell].real)
        return 1, len(values)
    # Each further bit folds the axis about the boundary of the one before.
    axes, gains = np.empty(2 * len(values), np.float32), np.empty(2 * len(values), np.float32)
    for cell in range(len(values)):
        axes[2 * cell], axes[2 * cell + 1] = values[cell].real, values[cell].imag
        gains[2 * cell] = gains[2 * cell + 1] = gain * weights[cell]
    for bit in range(n_bits):
        row, boundary = ratios[bit], np.float32(spacing * (1 << n_bits - bit) / 4)
        for axis in range(len(axes)):
            row[axis] = _quantise(gains[axis] * axes[axis])
            axes[axis] = boundary - abs(axes[axis])
    return n_bits, 2 * len(values)


@kernel
def _searched_ratios(values: Complex, weights: Real, scale: float, kind: int, ratios: Ints) -> tuple[int, int]:
    """Fill `ratios` (bit, cell) by the max-log rule. Returns that shape."""
    width = WIDTHS[kind]
    for cell in range(len(values)):
        for bit in range(width):
            zero = one = np.inf
            for label in range(1 << width):
                distance = squared_distance(values[cell], POINTS[kind, label])
                if label >> (width - 1 - bit) & 1:
                    one = min(one, distance)
                else:
                    zero = min(zero, distance)
            ratios[bit, cell] = _quantise(np.float32(weights[cell] * scale * (zero - one)))
    return width, len(values)


@kernel
def _quantise(ratio: np.float32) -> np.int16:
    """Round away from zero, so that the sign of the faintest bit survives."""
    size = min(np.float32(SOFT_LIMIT), abs(ratio) + np.float32(1))
    return np.int16(np.copysign(size, ratio))
