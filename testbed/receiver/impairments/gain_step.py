"""A step in the receiver's gain within a burst, as an AGC makes it: a change point in the tracked channel's level."""

import math
from typing import NamedTuple

import numpy as np

from testbed.common.arrays import Complex, Ints, Real
from testbed.phy.layout import Layout
from testbed.receiver.impairments.noise import median

SIDE_ROWS = 8  # over which the level is taken on either side of a step
NEAR_ROWS = 3  # on either side of that row, in whose samples the step is placed
NEAR = 10  # samples around the first guess, among which it is placed
LEAST_STEP = 0.04  # nepers, a third of a decibel
CLEAR_JUMP, CLEAR_OF_CURVE = 6.0, 4.0  # standard deviations by which it must stand out
LEAST_ABRUPT = 0.7  # the share of the jump that a smooth curve must leave unexplained
UNUSED_WEIGHT = 10.0


class GainStep(NamedTuple):
    at: float  # samples from the burst's start
    ratio: complex  # of the gain after it to the gain before

    def gain_at(self, times: Real | Ints) -> Complex:
        return np.where(times >= self.at, np.complex64(self.ratio), np.complex64(1))


def gain_by_row(layout: Layout, step: GainStep | None) -> Complex:
    """(n_rows,) the mean gain in each FFT window."""
    (at, ratio), size = step or (0, 1), layout.waveform.fft_size
    return np.asarray(1 + (ratio - 1) * np.clip((layout.starts + size - at) / size, 0, 1), complex)


def find_step(
    layout: Layout, cells: Complex, signal: Complex, channel: Complex, removed: GainStep | None
) -> GainStep | None:
    """`signal` is the part of `cells` (n_rows, fft_size) that came through `channel` (n_rows, n_used).

    All three are already free of the step that was `removed`.
    """
    if (found := _step_near(np.linalg.norm(channel, axis=1) * np.abs(gain_by_row(layout, removed)))) is None:
        return None
    row, size = found
    near = slice(max(row - NEAR_ROWS, 0), row + NEAR_ROWS)
    times = layout.starts[near, None] + np.arange(layout.waveform.fft_size)
    received = np.fft.ifft(cells[near]) * (removed.gain_at(times) if removed else 1)
    row_gains = channel[near] @ channel[near][0].conj()  # the tracked channel has followed a part of the step
    return _place_step(received, np.fft.ifft(signal[near] / row_gains[:, None]), times, size, layout.waveform.bins)


def _step_near(gains: Real) -> tuple[int, float] | None:
    """The row near which `gains` (n_rows,) step, and the ratio; None if they change only smoothly."""
    level, rows = np.log(gains + 1e-300), np.arange(1, len(gains))
    scatter = max(1.05 * median(np.abs(np.diff(level))), 1e-4)  # the standard deviation, were it normal
    sums, firsts = np.append(0, np.cumsum(level)), np.maximum(rows - SIDE_ROWS, 0)
    stops = np.minimum(rows + SIDE_ROWS, len(level))
    jumps = (sums[stops] - sums[rows]) / (stops - rows) - (sums[rows] - sums[firsts]) / (rows - firsts)
    scores = np.abs(jumps) / np.sqrt(1 / (stops - rows) + 1 / (rows - firsts))
    row = int(rows[best := int(np.argmax(scores))])
    if not (scores[best] > CLEAR_JUMP * scatter and abs(jumps[best]) > LEAST_STEP):
        return None

    # Fading and droop change the level too, so the step must stand out from a curve. It spoils one of two rows.
    near = np.arange(max(row - 3 * SIDE_ROWS, 0), min(row + 3 * SIDE_ROWS, len(level)))
    near = near[((near != row - 1) | (row == 1)) & ((near != row) | (row == len(level) - 1))]
    times = (near - row) / SIDE_ROWS
    # The step, and a polynomial whose degree grows with the rows at hand.
    terms = np.array([times >= 0, *(times**order for order in range(1 + min(len(near) // 8, 3)))])
    inverse = np.linalg.inv(terms @ terms.T)
    sizes = inverse @ terms @ level[near]
    misfit = math.sqrt(np.sum((level[near] - sizes @ terms) ** 2) / max(len(near) - len(terms), 1))
    error = max(misfit, scatter) * math.sqrt(inverse[0, 0])
    is_clear = abs(sizes[0]) > max(CLEAR_OF_CURVE * max(error, misfit), LEAST_STEP)
    return (row, math.exp(sizes[0])) if is_clear and sizes[0] / jumps[best] > LEAST_ABRUPT else None


def _place_step(received: Complex, expected: Complex, times: Ints, size: float, used: Ints) -> GainStep:
    """The step of about this size that best maps `expected` to `received`. All three are (n_rows, fft_size).

    With a free gain on either side, the likeliest place has the largest sum of |Σ received expected*|² / Σ |expected|².
    """
    products = np.cumsum(received * expected.conj(), dtype=complex)
    energies = np.cumsum(np.abs(expected) ** 2, dtype=float) + 1e-300
    before, after = products[:-NEAR], products[-1] - products[:-NEAR]
    early, late = energies[:-NEAR], energies[-1] - energies[:-NEAR] + 1e-300
    last = NEAR + int(np.argmax((np.abs(before) ** 2 / early + np.abs(after) ** 2 / late)[NEAR:]))
    gain, ratio = before[last] / early[last], after[last] / late[last] * early[last] / before[last]
    ratio *= size / abs(ratio)

    # Wrong decisions draw the step to where it was thought to be. The unused bins need none, so they count for more.
    places, weights = times.ravel()[last - NEAR : last + NEAR] + 0.5, np.full(received.shape[1], UNUSED_WEIGHT)
    weights[used], weights[0] = 1, 1  # the unused bin at DC holds the sender's leakage
    left = np.fft.fft(received / np.where(times >= places[:, None, None], ratio, 1) - gain * expected)
    misfits = np.sum(np.abs(left) ** 2 @ weights, axis=1)
    return GainStep(float(places[np.argmin(misfits)]), complex(ratio))
