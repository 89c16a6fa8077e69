"""Expectation maximisation: every symbol is training, as far as it can be trusted.

The E step finds each symbol's posterior mean and energy. The M step is least squares on those, then the Wiener filter,
which makes the fixed point the most probable channel under the learnt delay profile.

Plain EM creeps on weak carriers, because it counts doubtful symbols as if they were known. So each carrier's step is
lengthened, and its weight lowered, by the share of the information that the doubt takes away.
"""

import math
from typing import NamedTuple

import numpy as np

from testbed.common.arrays import Complex, Ints, Real
from testbed.common.jit import kernel, short_kernel
from testbed.estimators.model import Estimate, Observation
from testbed.estimators.needs import ALPHABET
from testbed.estimators.options import TAPS, Option
from testbed.estimators.projection import denoise
from testbed.estimators.refiners.tracking import Tracking, tracking_options
from testbed.estimators.registry import estimator
from testbed.phy.constellations import BPSK, HAS_AXES, LEVELS, POINTS, SPACINGS, WIDTHS

STEPS = 10
SETTLED = 0.01  # stop when a step moves the estimate by less than this part of the variance of one carrier's fit
PASSED = 0.4  # about this much of a change in the fit gets through the filter
LEAST_KEPT = 0.05  # of a carrier's information
DAMPING = 0.75  # doubt costs the phase more than the size, so the full correction, an exponent of 1, overshoots
NEGLIGIBLE = 9.0  # a point this many nepers less likely than the nearest is ignored

_SPACINGS = np.where(HAS_AXES, SPACINGS, 1.0)  # the others are no ladders
_BPSK = BPSK.index
_WHITE = np.ones(1)  # the shape of noise that is the same on all carriers
# The rows of a `work` array (9, n), each with an entry for every cell. The first six are a real and an imaginary part.
_VALUE, _MEAN, _VARIANCE, _NEAREST, _SIDE, _TOTAL = 0, 2, 4, 6, 7, 8


@estimator(
    "em",
    source="Ours",
    refiner=True,
    needs=[ALPHABET],
    options={
        "steps": Option(STEPS, "most repetitions", low=1, high=1000),
        "taps": TAPS,
        **tracking_options(causal=False),
    },
)
def em(
    observation: Observation, start: Estimate, steps: int, taps: int, window: int, every: int, causal: bool
) -> Estimate:
    """Soft decisions as training, then the learnt Wiener filter, until it settles."""

    def update(rows: slice, response: Complex) -> Complex:
        return iterate(observation, rows, response, steps, taps)[0]

    return Tracking(window, every, causal).run(observation, start, update)


class SoftFit(NamedTuple):
    """Each carrier by itself, fitted to the soft symbols."""

    values: Complex  # (n_used,)
    error_var: Real  # (n_used,)
    noise_var: float  # that the fit leaves in one cell


def soft_fit(observation: Observation, rows: slice, response: Complex, noise_var: float) -> SoftFit:
    """One step of EM on these rows from `response` (n_used,), before the filter."""
    layout, amplitudes = observation.layout, observation.waveform.amplitudes
    cells = observation.grid[rows], layout.known[rows], layout.alphabet[rows], layout.gains[rows], amplitudes
    noise_shape = _WHITE if observation.noise_shape is None else observation.noise_shape
    return SoftFit(*_soft_fit(*cells, response.astype(complex, copy=False), noise_var, noise_shape))


def iterate(
    observation: Observation, rows: slice, start: Complex, steps: int = STEPS, taps: int = 0
) -> tuple[Complex, SoftFit]:
    """The response at which EM settles on these rows, and its last fit. The steps between use the quicker filter."""
    fit = soft_fit(observation, rows, start, observation.noise_var)
    response = denoise(observation.waveform, fit.values, fit.error_var, taps)
    if _squared_distance(response, start.astype(complex, copy=False), fit.error_var) < SETTLED:
        return response, fit
    for step in range(2, steps + 1):
        before, fit = fit, soft_fit(observation, rows, response, fit.noise_var)
        is_steady = fit.noise_var > 0.8 * before.noise_var
        moved = _squared_distance(fit.values, before.values, fit.error_var) if is_steady else math.inf
        if step == 2 and moved < SETTLED:  # with sure decisions the fit repeats itself, and need not be filtered again
            break
        is_last = moved * PASSED < SETTLED or step == steps
        response = denoise(observation.waveform, fit.values, fit.error_var, taps, sharp=is_last)
        if is_last:
            break
    return response, fit


@short_kernel
def _squared_distance(first: Complex, second: Complex, error_var: Real) -> float:
    """In units of a fit's variance, as a mean over the carriers."""
    total = 0.0
    for carrier in range(len(first)):
        step = first[carrier] - second[carrier]
        total += (step.real**2 + step.imag**2) / error_var[carrier]
    return total / len(first)


@kernel
def _weight(excess: np.float32) -> np.float32:
    """exp(-excess), or 0 where that is negligible. Unlike exp itself, this compiles to vector instructions."""
    one, x = np.float32(1), excess * np.float32(1 / 16)
    weight = one - x * (one - x * (np.float32(1 / 2) - x * (np.float32(1 / 6) - x * np.float32(1 / 24))))
    for _ in range(4):
        weight *= weight
    return weight if excess < np.float32(NEGLIGIBLE) else np.float32(0)


@kernel
def _ladder(work: Real, axis: int, count: int, snr: float, levels: int) -> None:
    """Fill in the posterior means and variances on one axis of a square constellation.

    All is in units of the levels' spacing, and `snr` is 1 / the complex noise variance. The sums are of distances
    from the nearest level, so that a sure symbol comes out exact in single precision.
    """
    values, means, variances = work[_VALUE + axis], work[_MEAN + axis], work[_VARIANCE + axis]
    nearest, sides, totals = work[_NEAREST], work[_SIDE], work[_TOTAL]
    one, top, sharpness = np.float32(1), np.float32((levels - 1) / 2), np.float32(snr)
    for index in range(count):
        level = min(max(np.floor(values[index]) + np.float32(0.5), -top), top)
        side = -level if abs(level) == top else values[index] - level  # on which the second nearest lies
        nearest[index], sides[index] = level, one if side > 0 else -one
        means[index], variances[index], totals[index] = 0, 0, 1
    for rungs in range(2 - levels, levels):
        least_excess = snr * rungs * (rungs - 1 if rungs > 0 else rungs)
        for index in range(count if rungs and least_excess < NEGLIGIBLE else 0):
            away, miss = np.float32(rungs) * sides[index], values[index] - nearest[index]
            weight = _weight(sharpness * away * (away - miss - miss))
            weight = weight if abs(nearest[index] + away) <= top else np.float32(0)
            totals[index] += weight
            means[index] += weight * away
            variances[index] += weight * away * away
    for index in range(count):
        pull = means[index] / totals[index]
        means[index], variances[index] = nearest[index] + pull, variances[index] / totals[index] - pull * pull


@kernel
def _search_points(work: Real, count: int, kind: int, snr: float) -> None:
    """Fill in the posterior means and variances for a constellation that is no pair of ladders."""
    n_points = 1 << WIDTHS[kind]
    for index in range(count):
        value, least = complex(work[_VALUE, index], work[_VALUE + 1, index]), math.inf
        for label in range(n_points):
            miss = value - POINTS[kind, label]
            least = min(least, miss.real**2 + miss.imag**2)
        total, mean, energy = 0.0, 0j, 0.0
        for label in range(n_points):
            point = np.complex128(POINTS[kind, label])
            excess = snr * ((value.real - point.real) ** 2 + (value.imag - point.imag) ** 2 - least)
            if not excess > NEGLIGIBLE:
                weight = math.exp(-max(excess, 0.0))
                total, mean = total + weight, mean + weight * point
                energy += weight * (point.real**2 + point.imag**2)
        mean *= 1 / total
        work[_MEAN, index], work[_MEAN + 1, index] = mean.real, mean.imag
        work[_VARIANCE, index], work[_VARIANCE + 1, index] = max(energy / total - mean.real**2 - mean.imag**2, 0.0), 0


@kernel
def _add_soft_symbols(work: Real, count: int, kind: int, snr: float, sums: Real) -> None:
    """Add to a carrier's `sums` its cells of one constellation. Their values are in `work`, in units of its spacing."""
    if not HAS_AXES[kind]:
        _search_points(work, count, kind, snr)
    else:
        _ladder(work, 0, count, snr, LEVELS[kind])
        if kind == _BPSK:
            for index in range(count):
                work[_MEAN + 1, index] = work[_VARIANCE + 1, index] = 0
        else:
            _ladder(work, 1, count, snr, LEVELS[kind])
    real = imag = residual = energy = variance = doubt = np.float32(0)
    for index in range(count):
        x, y, mean_x, mean_y = work[_VALUE, index], work[_VALUE + 1, index], work[_MEAN, index], work[_MEAN + 1, index]
        miss_x, miss_y, spread = x - mean_x, y - mean_y, work[_VARIANCE, index] + work[_VARIANCE + 1, index]
        real, imag = real + miss_x * mean_x + miss_y * mean_y, imag + miss_y * mean_x - miss_x * mean_y
        residual, energy = residual + miss_x * miss_x + miss_y * miss_y, energy + mean_x * mean_x + mean_y * mean_y
        variance, doubt = variance + spread, doubt + (x * x + y * y) * spread
    for place, total in enumerate((real, imag, residual, energy, variance, doubt * np.float32(snr))):
        sums[place] += snr * total


@kernel
def _sum_carrier(
    grid: Complex,
    known: Complex,
    alphabet: Ints,
    gains: Complex,
    column: np.uint64,
    amplitude: float,
    channel: complex,
    noise_var: float,
    work: Real,
    sums: Real,
) -> int:
    """Fill in the `sums` over one carrier's cells, and return how many of these send something.

    With x for a symbol's mean as it arrives through `channel`, v for its variance and y for its cell, all in units of
    the noise, they are: (y - x) x* as real and imaginary part, |y - x|², |x|², v and |y|² v.
    """
    power = (channel.real**2 + channel.imag**2) / noise_var
    inverse = channel.conjugate() * (1 / (power * noise_var))
    for place in range(len(sums)):
        sums[place] = 0.0
    start = n_cells = 0
    gain_words = gains.view(np.uint64)  # which compare faster
    while start < len(grid):
        kind, gain, gain_word, count = alphabet[start, column], gains[start], gain_words[start], 0
        unit = np.complex128(gain) * (amplitude * _SPACINGS[kind]) if kind >= 0 else 1 + 0j
        unit_power = unit.real**2 + unit.imag**2
        scale = inverse * unit.conjugate() * (1 / unit_power)
        first, start = start, len(grid)
        for row in range(np.uint64(first), np.uint64(len(grid))):  # a run of one constellation and gain
            if alphabet[row, column] == kind >= 0 and gain_words[row] == gain_word:
                value = grid[row, column] * scale
                work[_VALUE, np.uint64(count)], work[_VALUE + 1, np.uint64(count)] = value.real, value.imag
                count += 1
            elif alphabet[row, column] >= 0:
                start = int(np.int64(row))
                break
            elif known[row, column] != 0:
                sent = np.complex128(known[row, column])
                miss, n_cells = grid[row, column] * inverse - sent, n_cells + 1
                sums[0] += power * (miss * sent.conjugate()).real
                sums[1] += power * (miss * sent.conjugate()).imag
                sums[2] += power * (miss.real**2 + miss.imag**2)
                sums[3] += power * (sent.real**2 + sent.imag**2)
        if count:
            _add_soft_symbols(work, count, kind, power * unit_power, sums)
        n_cells += count
    return n_cells


@kernel
def _soft_fit(
    grid: Complex,
    known: Complex,
    alphabet: Ints,
    gains: Complex,
    amplitudes: Real,
    response: Complex,
    noise_var: float,
    noise_shape: Real,
) -> tuple[Complex, Real, float]:
    """Each carrier's fit (n_used,) to the soft symbols, the variance of its error, and the noise that is left."""
    n_used, sums, work = len(response), np.empty(6), np.empty((9, len(grid)), np.float32)
    values, error_var = np.empty(n_used, np.complex128), np.empty(n_used)
    misfit, received, freedom, strongest = 0.0, 0.0, 0, noise_var
    for channel in response:
        strongest = max(strongest, channel.real**2 + channel.imag**2)
    noise_var = max(noise_var, 1e-14 * strongest)  # the rounding of the cells
    for column, channel in enumerate(response):
        if not channel.real**2 + channel.imag**2 > 1e-12 * noise_var:
            channel = complex(math.sqrt(1e-12 * noise_var))  # small, but one can divide by it
        own_var = noise_var * noise_shape[column % len(noise_shape)]
        cells = grid, known, alphabet, gains, np.uint64(column)
        count = _sum_carrier(*cells, amplitudes[column], channel, own_var, work, sums)
        values[column], error_var[column] = 0, math.inf
        if count:
            real, imag, residual, energy, variance, doubt = sums[0], sums[1], sums[2], sums[3], sums[4], sums[5]
            step = complex(real - variance, imag) * (1 / (energy + variance))  # as a share of the channel
            kept = min(max(1 - doubt / (energy + variance), LEAST_KEPT), 1.0) ** DAMPING
            values[column] = channel * (1 + step * (1 / kept))
            error_var[column] = (channel.real**2 + channel.imag**2) / (kept * (energy + variance))
            misfit += residual + variance - (step.real**2 + step.imag**2) * (energy + variance)
            received, freedom = received + residual + 2 * real + energy, freedom + count - 1
    # The noise that was assumed counts as one more symbol, for a window too short to measure it.
    noise_ratio = (max(misfit, 1e-14 * received) + n_used) / (freedom + n_used)
    for column in range(n_used):
        error_var[column] *= noise_ratio
    return values, error_var, noise_var * noise_ratio
