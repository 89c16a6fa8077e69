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
from testbed.common.units import decibels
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
PHASE_STEP = 0.25  # of the loop that predicts each row's phase from those before it
CHANCE = 2.5  # variances by which the known cells move a row's gain by chance
SETTLED, MOST_PASSES = 10.0, 4  # variances by which it may still move when its decisions are final; and the limit
MISFIT_STEP = 0.3  # of the running mean of the rows' misfit
LOUD_ROW, LOUD_CELL = 2.0, 4.0  # times that mean, beyond which an error counts for ever less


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


class _Cells(NamedTuple):
    """What the loop is given, for a burst (n_rows, n_used) or for one row (n_used,)."""

    received: Complex
    noise: Real
    image: Complex
    known: Complex  # 0 where a decision is needed
    alphabet: Ints  # of those decisions
    sizes: Complex  # by which their points were multiplied


class _Loop(NamedTuple):
    smoothing: Complex
    step: float
    usual_noise: float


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
    cells = _Cells(grid, noise, image, known, alphabet, layout.data_sizes.astype(np.complex64))
    usual_noise = median(noise[:: len(noise) // 8 + 1])
    snr_db = decibels(float(np.mean(np.abs(start) ** 2)) / usual_noise)
    step = float(np.interp(snr_db, [*STEPS], [*STEPS.values()])) * loop_gain
    loop, anchor = _Loop(_smoothing(layout.waveform, start), step, usual_noise), int(layout.is_training.argmax())

    forward, backward = np.empty_like(grid), np.empty_like(grid)
    _track(cells, loop, np.arange(anchor, len(grid)), start.astype(np.complex64), forward)
    _track(cells, loop, np.arange(len(grid) - 1, -1, -1), forward[-1].copy(), backward)
    forward[:anchor] = backward[:anchor]
    channel, channel_var = (forward + backward) / 2, np.abs(forward - backward) ** 2 / 4
    if sent is not None:
        return TrackedChannel(channel, channel_var, sent, np.zeros_like(channel_var))
    return TrackedChannel(channel, channel_var, *decide(layout, grid - channel * image, channel, noise))


def decide(layout: Layout, grid: Complex, channel: Complex, noise: Real) -> tuple[Complex, Real]:
    """The posterior mean and variance of what each cell sent. All are (n_rows, n_used)."""
    sizes = (layout.known + layout.data_sizes).astype(np.complex64)
    scales, noise_vars = (channel * sizes).astype(np.complex64), noise.astype(np.float32)
    means, variances, _ = soft_decisions(grid.ravel(), scales.ravel(), noise_vars.ravel(), layout.alphabet.ravel())
    return sizes * means.reshape(grid.shape), np.abs(sizes) ** 2 * variances.reshape(grid.shape)


def _smoothing(waveform: Waveform, response: Complex) -> Complex:
    """(n_used, width) for each carrier, a filter over its nearest `width` that passes the delays in `response`.

    It is the Wiener filter R (R + FAINT I)⁻¹, where R is the correlation across the carriers that those delays give.
    """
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
def _track(cells: _Cells, loop: _Loop, order: Ints, response: Complex, channel: Complex) -> None:
    """Fill in `channel` for the rows in `order`. It is `gain * response`, and the response moves by `slope` a row."""
    (n_used, width), smoothing = loop.smoothing.shape, loop.smoothing
    slope, errors = np.zeros(n_used, np.complex64), np.empty(n_used, np.complex64)
    sent, sent_var = np.empty(n_used, np.complex64), np.empty(n_used, np.float32)
    gain, rad_per_row, usual_misfit = 1 + 0j, 0.0, 1.0
    for at in order:
        received, noise, image, own = cells.received[at], cells.noise[at], cells.image[at], channel[at]
        row = _Cells(received, noise, image, cells.known[at], cells.alphabet[at], cells.sizes[at])
        gain *= complex(phasor(rad_per_row))
        for column in range(n_used):
            response[column] += slope[column]
            own[column] = response[column] * gain
        change = _decide_with_gain(row, own, sent, sent_var)
        gain *= change
        rad_per_row += PHASE_STEP * math.atan2(change.imag, change.real)

        misfit = 0.0
        for column in range(n_used):
            own[column] *= change
            errors[column] = received[column] - own[column] * (sent[column] + image[column])
            misfit += abs2(errors[column]) / (noise[column] * n_used)
        # Neither a row that an impulse has hit nor a cell that an interferer has may pull the channel away.
        per_gain = gain.conjugate() * (min(LOUD_ROW * usual_misfit / misfit, 1.0) / abs2(gain))
        usual_misfit = max(usual_misfit + MISFIT_STEP * (misfit - usual_misfit), 1.0)
        for column in range(n_used):
            level = max(loop.usual_noise, noise[column], abs2(errors[column]) / (LOUD_CELL * usual_misfit))
            gradient = errors[column] * sent[column].conjugate() - own[column] * sent_var[column]
            errors[column] = gradient * per_gain * (loop.usual_noise / (level * max(abs2(sent[column]), 1.0)))

        for column in range(n_used):
            near, filtered = errors[min(column // width * width, n_used - width) :], np.complex64(0)
            for index in range(width):
                filtered += smoothing[column, index] * near[index]
            response[column] += loop.step * filtered + UNFILTERED_STEP * errors[column]
            slope[column] += SLOPE_STEP * loop.step * loop.step * filtered


@kernel
def _decide_with_gain(row: _Cells, channel: Complex, sent: Complex, sent_var: Real) -> complex:
    """Fill in the last two with the row's soft decisions. Returns the gain by which it differs from `channel`."""
    plain, scales = np.empty(len(sent), np.complex64), np.empty(len(sent), np.complex64)
    noise_vars = np.empty(len(sent), np.float32)
    for column in range(len(sent)):
        sent[column], sent_var[column] = row.known[column], 0
    # The known cells move the gain only by what noise cannot explain, since they are few.
    gain, precision = _common_gain(row, channel, sent, sent_var, 1 + 0j)
    excess = max(abs2(gain - 1) * precision - CHANCE, 0.0)
    gain, gain_var = 1 + (gain - 1) * (excess / (excess + 1)), min(excess, 1.0) / precision
    for _ in range(MOST_PASSES):
        for column in range(len(sent)):
            through = channel[column] * gain
            plain[column] = row.received[column] - through * row.image[column]
            scales[column] = through * row.sizes[column]
            noise_vars[column] = row.noise[column] + gain_var * abs2(through)
        points, point_vars, _ = soft_decisions(plain, scales, noise_vars, row.alphabet)
        for column, size in enumerate(row.sizes):
            if row.alphabet[column] >= 0:
                sent[column], sent_var[column] = size * points[column], abs2(size) * point_vars[column]
        before, gain_var = gain, 0.0
        gain, precision = _common_gain(row, channel, sent, sent_var, gain)
        if not abs2(gain - before) * precision > SETTLED:
            break
    return gain


@kernel
def _common_gain(row: _Cells, channel: Complex, sent: Complex, sent_var: Real, guess: complex) -> tuple[complex, float]:
    """By which one row differs from `channel * sent`, and the inverse of its variance. An empty row keeps `guess`."""
    product, precision = guess, 1.0
    for column in range(len(sent)):
        if sent[column] != 0:
            expected, weight = channel[column] * (sent[column] + row.image[column]), 1 / row.noise[column]
            product += row.received[column] * expected.conjugate() * weight
            precision += (abs2(expected) + abs2(channel[column]) * sent_var[column]) * weight
    return product * (1 / precision), precision
