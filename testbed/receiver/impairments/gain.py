"""What is common to all carriers of a tracked channel: a step of the gain, the carrier's phase and the clock."""

import math
from typing import NamedTuple

import numpy as np

from testbed.common.arrays import Complex, Ints, Real
from testbed.common.phasor import phasors
from testbed.phy.layout import Layout
from testbed.receiver.impairments.noise import median

SIDE_ROWS = 8  # over which the level is taken on either side of a step
NEAR = 10  # samples around the first guess, among which a step is placed
LEAST_STEP = 0.04  # nepers, a third of a decibel
LEAST_DRIFT_RAD = 0.5  # by which the carrier's phase must leave a straight line to be followed within the symbols


class GainStep(NamedTuple):
    at: float  # samples from the burst's start
    ratio: complex  # of the gain after it to the gain before


class Gain(NamedTuple):
    """The receiver's step, which acts on all that it hears, and the sender's phase drift from a straight line."""

    layout: Layout
    step: GainStep | None = None
    drift_rad: Real | None = None  # (n_rows,)

    def step_at(self, times: Real | Ints) -> Complex | None:
        return self.step and np.where(times >= self.step.at, np.complex64(self.step.ratio), np.complex64(1))

    def derotation_at(self, times: Real | Ints) -> Complex | None:
        """The factor that takes the drift out."""
        if self.drift_rad is None:
            return None
        return phasors(-np.interp(times.ravel(), centres(self.layout), self.drift_rad)).reshape(times.shape)

    def step_by_row(self) -> Complex:
        """(n_rows,) its mean in each."""
        at, ratio = self.step or (0, 1)
        size = self.layout.waveform.fft_size
        return np.asarray(1 + (ratio - 1) * np.clip((self.layout.starts + size - at) / size, 0, 1), complex)

    def refitted(self, cells: Complex, expected: Complex, gains: Complex) -> tuple["Gain", float]:
        """A better one, and the carrier offset that is left, in radians per sample.

        `cells` (n_rows, fft_size) are free of this gain, and still show `gains` (n_rows,), as does `expected`.
        """
        total = gains * self.step_by_row() * np.exp(1j * (0 if self.drift_rad is None else self.drift_rad))
        better = Gain(self.layout)
        if found := _step_near(total):
            near = slice(max(found[0] - 3, 0), found[0] + 3)
            times = self.layout.starts[near, None] + np.arange(self.layout.waveform.fft_size)
            heard = times_if(np.fft.ifft(cells[near]), self.step_at(times))
            step = _place_step(
                heard, np.fft.ifft(expected[near] / gains[near, None]), times, found[1], self.layout.waveform.bins
            )
            better = better._replace(step=step)
        phases, times = (
            np.unwrap(np.angle(total / better.step_by_row())),
            self.layout.starts - self.layout.starts.mean(),
        )
        cfo = float(times @ phases / (times @ times))
        drift = phases - cfo * times - phases.mean()
        return better._replace(drift_rad=drift if np.ptp(drift) > LEAST_DRIFT_RAD else None), cfo

    def drift_rates(self) -> Real | float:
        """(n_rows - 1,) in radians per sample."""
        return 0.0 if self.drift_rad is None else np.diff(self.drift_rad) / np.diff(self.layout.starts)


def centres(layout: Layout) -> Real:
    """(n_rows,) of the FFT windows."""
    return layout.starts + (layout.waveform.fft_size - 1) / 2


def times_if(values: Complex, factor: Complex | None) -> Complex:
    return values if factor is None else values * factor


def common_gain(layout: Layout, channel: Complex) -> tuple[Complex, float]:
    """(n_rows,) the size of `channel` (n_rows, n_used) with its phase from row to row, and the clock offset in it."""
    products = channel[1:] * channel[:-1].conj()
    waveform, strengths = layout.waveform, np.mean(np.abs(channel) ** 2, axis=0, dtype=float)
    steps_rad = np.angle(products.sum(axis=1))
    spread = waveform.carriers - np.average(waveform.carriers, weights=strengths)
    advance = (np.exp(-1j * steps_rad) @ products).imag @ spread / (strengths @ spread**2 + 1e-300)
    sfo = advance / (layout.starts[-1] - layout.starts[0]) * waveform.fft_size / (2 * math.pi)
    # The clock rotates the strongest carriers too, and that is no part of the carrier's phase.
    centre = waveform.carriers[0] - spread[0]
    steps_rad -= sfo * 2 * math.pi / waveform.fft_size * centre * np.diff(layout.starts)
    return np.linalg.norm(channel, axis=1) * np.exp(1j * np.append(0, np.cumsum(steps_rad))), float(sfo)


def _step_near(gains: Complex) -> tuple[int, float] | None:
    """The row near which the size of `gains` (n_rows,) steps, and the ratio; None if it changes only smoothly."""
    level, rows = np.log(np.abs(gains) + 1e-300), np.arange(1, len(gains))
    scatter = max(1.05 * median(np.abs(np.diff(level))), 1e-4)
    sums, firsts = np.append(0, np.cumsum(level)), np.maximum(rows - SIDE_ROWS, 0)
    stops = np.minimum(rows + SIDE_ROWS, len(level))
    jumps = (sums[stops] - sums[rows]) / (stops - rows) - (sums[rows] - sums[firsts]) / (rows - firsts)
    scores = np.abs(jumps) / np.sqrt(1 / (stops - rows) + 1 / (rows - firsts))
    row = int(rows[best := int(np.argmax(scores))])
    if not (scores[best] > 6 * scatter and abs(jumps[best]) > LEAST_STEP):
        return None

    # Fading and droop change the level too, so the step must stand out from a curve. It spoils one of two rows.
    near = np.arange(max(row - 3 * SIDE_ROWS, 0), min(row + 3 * SIDE_ROWS, len(level)))
    near = near[((near != row - 1) | (row == 1)) & ((near != row) | (row == len(level) - 1))]
    times = (near - row) / SIDE_ROWS
    terms = np.array([times >= 0, *(times**order for order in range(1 + min(len(near) // 8, 3)))])
    inverse = np.linalg.inv(terms @ terms.T)
    sizes = inverse @ terms @ level[near]
    misfit = math.sqrt(np.sum((level[near] - sizes @ terms) ** 2) / max(len(near) - len(terms), 1))
    error = max(misfit, scatter) * math.sqrt(inverse[0, 0])
    if not (sizes[0] / jumps[best] > 0.7 and abs(sizes[0]) > max(4 * error, 4 * misfit, LEAST_STEP)):
        return None
    return row, math.exp(sizes[0])


def _place_step(heard: Complex, expected: Complex, times: Ints, size: float, used: Ints) -> GainStep:
    """The step of about this size that best maps `expected` to `heard`. All three are (n_rows, fft_size)."""
    products = np.cumsum(heard * expected.conj(), dtype=complex)
    energies = np.cumsum(np.abs(expected) ** 2, dtype=float) + 1e-300
    before, after = products[:-NEAR], products[-1] - products[:-NEAR]
    early, late = energies[:-NEAR], energies[-1] - energies[:-NEAR] + 1e-300
    last = NEAR + int(np.argmax((np.abs(before) ** 2 / early + np.abs(after) ** 2 / late)[NEAR:]))
    gain, ratio = before[last] / early[last], after[last] / late[last] * early[last] / before[last]
    ratio *= size / abs(ratio)

    # Wrong decisions draw the step to where it was thought to be. The unused bins need none, so they count for more.
    places, weights = times.ravel()[last - NEAR : last + NEAR] + 0.5, np.full(heard.shape[1], 10.0)
    weights[used], weights[0] = 1, 1
    left = np.fft.fft(heard / np.where(times >= places[:, None, None], ratio, 1) - gain * expected)
    misfits = np.sum(np.abs(left) ** 2 @ weights, axis=1)
    return GainStep(float(places[np.argmin(misfits)]), complex(ratio))
