"""Track a channel that moves within the burst, by soft decisions, forwards and then backwards.

Each row has a complex gain of its own, which takes up a settling oscillator, phase noise and a gain step. The shape of
the response follows in a second-order loop (Benedict and Bordner, IRE Trans. Autom. Control 7(4), 1962) whose error is
filtered across the carriers. Either pass predicts a row from the rows on one side of it, so their mean has no lag, and
their difference shows its error.
"""

import math
from typing import NamedTuple

import numpy as np

from testbed.common.arrays import Complex, Ints, Real
from testbed.common.jit import kernel
from testbed.common.phasor import phasor
from testbed.common.power import abs2
from testbed.phy.layout import NO_ALPHABET, Layout
from testbed.phy.soft_decisions import soft_decisions
from testbed.phy.waveform import Waveform
from testbed.receiver.impairments.noise import median

STEPS = {10.0: 0.7, 30.0: 1.2}  # of the loop, by SNR in dB: with less noise, lag matters more
SLOPE_STEP = 0.33  # times the square of that
FAINT = 2.5  # a component of the response with this many times one carrier's power gets half the step
BLUR = 2.5  # samples by which each path is widened, since others may rise beside it
UNFILTERED_STEP = 0.04  # for each carrier by itself, so that an error which the filter holds back fades too
BLOCK = 64  # carriers that are filtered together


class TrackedChannel(NamedTuple):
    """Each is (n_rows, n_used)."""

    channel: Complex
    channel_var: Real  # of its error
    sent: Complex  # the posterior mean of each cell
    sent_var: Real

    @property
    def common_phase_rad(self) -> Real:
        """(n_rows,) of the channel, from each row to the next, so that a change of its shape does not count."""
        return np.append(0, np.cumsum(np.angle(np.vecdot(self.channel[:-1], self.channel[1:]))))


def track_channel(
    layout: Layout, grid: Complex, noise: Real, start: Complex, image: Complex, sent: Complex | None, loop_gain: float
) -> TrackedChannel:
    """`start` (n_used,) is the channel at the first training. `sent` takes the place of decisions.

    The model is `grid = channel * (sent + image) + noise`; `noise` is the variance in each cell. `loop_gain` scales the
    loop's step.
    """
    known, alphabet = layout.known, layout.alphabet
    if sent is not None:
        known, alphabet = sent, np.full_like(alphabet, NO_ALPHABET)
    sizes = layout.data_sizes.astype(np.complex64)
    floor, rows = median(noise[:: len(noise) // 8 + 1]), np.arange(layout.n_rows)
    snr = float(np.mean(np.abs(start) ** 2)) / floor
    step = float(np.interp(10 * math.log10(snr + 1e-9), [*STEPS], [*STEPS.values()])) * loop_gain
    smoothing = _smoothing(layout.waveform, start)
    means, variances = np.empty_like(grid), np.empty(grid.shape, np.float32)

    def run(order: Ints, first: Complex, channel: Complex) -> None:
        cells = grid, noise, known, alphabet, sizes, image
        _track(*cells, order.copy(), first.astype(np.complex64), smoothing, floor, step, channel, means, variances)

    anchor, forward, backward = int(layout.is_training.argmax()), np.empty_like(grid), np.empty_like(grid)
    run(rows[anchor:], start, forward)
    run(rows[::-1], forward[-1], backward)
    forward[:anchor] = backward[:anchor]
    channel = (forward + backward) / 2
    means, variances = decide(layout, grid - channel * image, channel, noise) if sent is None else (means, variances)
    return TrackedChannel(channel, np.abs(forward - backward) ** 2 / 4, means, variances)


def decide(layout: Layout, grid: Complex, channel: Complex, noise: Real) -> tuple[Complex, Real]:
    """The posterior mean and variance of what each cell sent. All are (n_rows, n_used)."""
    sizes = (layout.known + layout.data_sizes).astype(np.complex64)
    scales, noise_vars = (channel * sizes).astype(np.complex64), noise.astype(np.float32)
    means, variances, _ = soft_decisions(grid.ravel(), scales.ravel(), noise_vars.ravel(), layout.alphabet.ravel())
    return sizes * means.reshape(grid.shape), np.abs(sizes) ** 2 * variances.reshape(grid.shape)


def _smoothing(waveform: Waveform, response: Complex) -> Complex:
    """(n_used, width) for each carrier, a filter over its nearest `width` that passes the delays in `response`."""
    carriers, width = waveform.carriers - waveform.carriers[0], min(BLOCK, waveform.n_used)
    tapered = np.zeros(2 * carriers[-1] + 2, complex)
    tapered[carriers] = response * np.hanning(len(carriers) + 2)[1:-1]
    correlation = np.fft.ifft(np.abs(np.fft.fft(tapered)) ** 2 + 1e-300)
    smoothing = np.empty((len(carriers), width), np.complex64)
    for start in range(0, len(carriers), width):
        first = min(start, len(carriers) - width)
        lags = carriers[first : first + width, None] - carriers[first : first + width]
        covariance = correlation[lags] * np.exp(-((lags / waveform.fft_size * BLUR) ** 2)) / correlation[0]
        unexpected = np.linalg.inv(covariance / FAINT + np.eye(width))
        smoothing[start : start + width] = (np.eye(width) - unexpected)[start - first :]
    return smoothing


@kernel
def _track(
    grid: Complex,
    noise: Real,
    known: Complex,
    alphabet: Ints,
    sizes: Complex,
    image: Complex,
    order: Ints,
    response: Complex,
    smoothing: Complex,
    floor: float,
    step: float,
    channel: Complex,
    means: Complex,
    variances: Real,
) -> None:
    """Fill in the last three for the rows in `order`."""
    n_used, width = smoothing.shape
    slope, errors = np.zeros(n_used, np.complex64), np.empty(n_used, np.complex64)
    plain, scales = np.empty(n_used, np.complex64), np.empty(n_used, np.complex64)
    noise_vars = np.empty(n_used, np.float32)
    gain, rad_per_row, usual_misfit = 1 + 0j, 0.0, 1.0
    for row in order:
        cells, cell_noise, sent, sent_var, own = grid[row], noise[row], means[row], variances[row], channel[row]
        gain *= complex(phasor(rad_per_row))
        for column in range(n_used):
            response[column] += slope[column]
            own[column], sent[column], sent_var[column] = response[column] * gain, known[row, column], 0
        # The known cells move the gain only by what noise cannot explain, since they are few.
        change, precision = _common_gain(cells, cell_noise, own, sent, sent_var, image[row], 1 + 0j)
        surprise = max(abs2(change - 1) * precision - 2.5, 0.0)
        change, change_var = 1 + (change - 1) * (surprise / (surprise + 1)), min(surprise, 1.0) / precision
        for _ in range(4):
            for column in range(n_used):
                through = own[column] * change
                plain[column] = cells[column] - through * image[row, column]
                scales[column] = through * sizes[row, column]
                noise_vars[column] = cell_noise[column] + change_var * abs2(through)
            points, point_vars, _ = soft_decisions(plain, scales, noise_vars, alphabet[row])
            for column, size in enumerate(sizes[row]):
                if alphabet[row, column] >= 0:
                    sent[column], sent_var[column] = size * points[column], abs2(size) * point_vars[column]
            before, change_var = change, 0.0
            change, precision = _common_gain(cells, cell_noise, own, sent, sent_var, image[row], change)
            if not abs2(change - before) * precision > 10:
                break

        gain *= change
        rad_per_row += 0.25 * math.atan2(change.imag, change.real)
        misfit = 0.0
        for column in range(n_used):
            own[column] *= change
            errors[column] = cells[column] - own[column] * (sent[column] + image[row, column])
            misfit += abs2(errors[column]) / (cell_noise[column] * n_used)
        # Neither a row that an impulse has hit nor a cell that an interferer has may pull the channel away.
        undo = gain.conjugate() * (min(2 * usual_misfit / misfit, 1.0) / abs2(gain))
        usual_misfit = max(0.7 * usual_misfit + 0.3 * misfit, 1.0)
        for column in range(n_used):
            trust = floor / max(floor, cell_noise[column], abs2(errors[column]) / (4 * usual_misfit))
            gradient = errors[column] * sent[column].conjugate() - own[column] * sent_var[column]
            errors[column] = gradient * undo * (trust / max(abs2(sent[column]), 1.0))
        for column in range(n_used):
            near, total = errors[min(column // width * width, n_used - width) :], np.complex64(0)
            for index in range(width):
                total += smoothing[column, index] * near[index]
            response[column] += step * total + UNFILTERED_STEP * errors[column]
            slope[column] += SLOPE_STEP * step * step * total


@kernel
def _common_gain(
    cells: Complex, noise: Real, channel: Complex, sent: Complex, sent_var: Real, image: Complex, guess: complex
) -> tuple[complex, float]:
    """By which one row differs from `channel * sent`, and the inverse of its variance. An empty row keeps `guess`."""
    product, precision = guess, 1.0
    for column in range(len(cells)):
        if sent[column] != 0:
            expected, weight = channel[column] * (sent[column] + image[column]), 1 / noise[column]
            product += cells[column] * expected.conjugate() * weight
            precision += (abs2(expected) + abs2(channel[column]) * sent_var[column]) * weight
    return product * (1 / precision), precision
