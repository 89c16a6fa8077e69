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
from testbed.common.power import abs2
from testbed.estimators.model import Estimate, Observation
from testbed.estimators.needs import ALPHABET
from testbed.estimators.options import TAPS, Option
from testbed.estimators.projection import denoise
from testbed.estimators.refiners.tracking import Tracking, tracking_options
from testbed.estimators.registry import estimator
from testbed.phy.soft_decisions import MEAN, SNR, VALUE, VARIANCE, WORK_ROWS, decide_run

STEPS = 10
SETTLED = 0.01  # stop when a step moves the estimate by less than this part of the variance of one carrier's fit
PASSED = 0.4  # about this much of a change in the fit gets through the filter
LEAST_KEPT = 0.05  # of a carrier's information
DAMPING = 0.75  # doubt costs the phase more than the size, so the full correction, an exponent of 1, overshoots

_EVEN = np.ones(1)  # a factor that is the same on all carriers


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
    leverage: Real  # (n_used,) how much of a change in the response would reach the fit; small if decisions are sure


def soft_fit(observation: Observation, rows: slice, response: Complex, noise_var: float) -> SoftFit:
    """One step of EM on these rows from `response` (n_used,), before the filter."""
    layout, amplitudes = observation.layout, observation.waveform.amplitudes
    cells = observation.grid[rows], layout.known[rows], layout.alphabet[rows], layout.gains[rows], amplitudes
    noise_shape = _EVEN if observation.noise_shape is None else observation.noise_shape
    return SoftFit(*_soft_fit(*cells, response.astype(complex, copy=False), noise_var, noise_shape))


def iterate(
    observation: Observation, rows: slice, start: Complex, steps: int = STEPS, taps: int = 0
) -> tuple[Complex, SoftFit]:
    """The response at which EM settles on these rows, and its last fit. The steps between use the quicker filter."""
    fit = soft_fit(observation, rows, start, observation.noise_var)
    response = denoise(observation.waveform, fit.values, fit.error_var, taps)
    if _squared_distance(response, start.astype(complex, copy=False), fit.error_var, fit.leverage) < SETTLED:
        return response, fit
    for step in range(2, steps + 1):
        before, fit = fit, soft_fit(observation, rows, response, fit.noise_var)
        is_steady = fit.noise_var > 0.8 * before.noise_var
        moved = _squared_distance(fit.values, before.values, fit.error_var, _EVEN) if is_steady else math.inf
        if step == 2 and moved < SETTLED:  # the fit has repeated itself, and need not be filtered again
            break
        is_last = moved * PASSED < SETTLED or step == steps
        response = denoise(observation.waveform, fit.values, fit.error_var, taps, sharp=is_last)
        if is_last:
            break
    return response, fit


@short_kernel
def _squared_distance(first: Complex, second: Complex, error_var: Real, shares: Real) -> float:
    """Of these `shares` of the difference, in units of a fit's variance, as a mean over the carriers."""
    total = 0.0
    for carrier in range(len(first)):
        total += abs2(first[carrier] - second[carrier]) * shares[carrier % len(shares)] ** 2 / error_var[carrier]
    return total / len(first)


@kernel
def _soft_fit(
    grid: Complex, known: Complex, alphabet: Ints, gains: Complex, amplitudes: Real, response: Complex,
    noise_var: float, noise_shape: Real,
) -> tuple[Complex, Real, float, Real]:  # fmt: skip
    """The fields of SoftFit."""
    n_used, sums, work = len(response), np.empty(6), np.empty((WORK_ROWS, len(grid)), np.float32)
    values, error_var, leverage = np.empty(n_used, np.complex128), np.empty(n_used), np.empty(n_used)
    misfit, received, freedom, strongest = 0.0, 0.0, 0, noise_var
    for channel in response:
        strongest = max(strongest, abs2(channel))
    noise_var = max(noise_var, 1e-14 * strongest)  # the rounding of the cells
    for column, channel in enumerate(response):
        if not abs2(channel) > 1e-12 * noise_var:
            channel = complex(math.sqrt(1e-12 * noise_var))  # small, but one can divide by it
        own_var = noise_var * noise_shape[column % len(noise_shape)]
        cells = grid, known, alphabet, gains, np.uint64(column)
        count = _sum_carrier(*cells, amplitudes[column], channel, own_var, work, sums)
        values[column], error_var[column], leverage[column] = 0, math.inf, 1
        if count:
            real, imag, residual, energy, variance, doubt = sums[0], sums[1], sums[2], sums[3], sums[4], sums[5]
            step = complex(real - variance, imag) * (1 / (energy + variance))  # as a share of the channel
            kept = min(max(1 - doubt / (energy + variance), LEAST_KEPT), 1.0) ** DAMPING
            # The doubt holds only as far as the noise reaches. A step lengthened by more would make EM diverge.
            stretch = min(1 / kept, 1 + math.sqrt(own_var / abs2(step * channel)))
            values[column] = channel * (1 + step * stretch)
            error_var[column] = abs2(channel) / (kept * (energy + variance))
            # Decisions that seem sure may be wrong, if the step or the misfit is more than the noise explains.
            if abs2(step * channel) < 4 * own_var and residual < 3 * count:
                leverage[column] = min(doubt / (energy + variance) + 1 / count, 1.0)  # one cell may yet turn
            misfit += residual + variance - abs2(step) * (energy + variance)
            received, freedom = received + residual + 2 * real + energy, freedom + count - 1
    # The noise that was assumed counts as one more symbol, for a window too short to measure it.
    noise_ratio = (max(misfit, 1e-14 * received) + n_used) / (freedom + n_used)
    for column in range(n_used):
        error_var[column] *= noise_ratio
    return values, error_var, noise_var * noise_ratio, leverage


@kernel
def _sum_carrier(
    grid: Complex, known: Complex, alphabet: Ints, gains: Complex, column: np.uint64, amplitude: float,
    channel: complex, noise_var: float, work: Real, sums: Real,
) -> int:  # fmt: skip
    """Fill in the `sums` over one carrier's cells, and return how many of these send something.

    With x for a symbol's mean as it arrives through `channel`, v for its variance and y for its cell, all in units of
    the noise, they are: (y - x) x* as real and imaginary part, |y - x|², |x|², v and |y|² v.
    """
    power, inverse = abs2(channel) / noise_var, channel.conjugate() * (1 / abs2(channel))
    for place in range(len(sums)):
        sums[place] = 0.0
    start = n_cells = 0
    gain_words = gains.view(np.uint64)  # which compare faster
    while start < len(grid):
        kind, count = alphabet[start, column], 0
        if kind >= 0:
            size = np.complex128(gains[start]) * amplitude
            scale, gain_word = np.complex64(inverse * size.conjugate() * (1 / abs2(size))), gain_words[start]
            for row in range(np.uint64(start), np.uint64(len(grid))):  # a run of one constellation and gain
                if alphabet[row, column] != kind or gain_words[row] != gain_word:
                    break
                value = grid[row, column] * scale
                work[VALUE, np.uint64(count)], work[VALUE + 1, np.uint64(count)] = value.real, value.imag
                count += 1
            _add_soft_symbols(work, count, kind, power * abs2(size), sums)
        elif known[start, column]:
            sent = np.complex128(known[start, column])
            miss, count = grid[start, column] * inverse - sent, 1
            sums[0] += power * (miss * sent.conjugate()).real
            sums[1] += power * (miss * sent.conjugate()).imag
            sums[2] += power * abs2(miss)
            sums[3] += power * abs2(sent)
        start, n_cells = start + max(count, 1), n_cells + count
    return n_cells


@kernel
def _add_soft_symbols(work: Real, count: int, kind: int, snr: float, sums: Real) -> None:
    """Decide `count` cells whose equalised values are in `work`, and add them to a carrier's `sums`."""
    for cell in range(count):
        work[SNR, cell] = snr
    decide_run(work, 0, count, kind, snr)
    real = imag = residual = energy = variance = doubt = np.float32(0)
    for cell in range(count):
        y, x = complex(work[VALUE, cell], work[VALUE + 1, cell]), complex(work[MEAN, cell], work[MEAN + 1, cell])
        match, v = (y - x) * x.conjugate(), work[VARIANCE, cell] + work[VARIANCE + 1, cell]
        real, imag, residual = real + match.real, imag + match.imag, residual + abs2(y - x)
        energy, variance, doubt = energy + abs2(x), variance + v, doubt + abs2(y) * v
    for place, total in enumerate((real, imag, residual, energy, variance, doubt * np.float32(snr))):
        sums[place] += snr * total
