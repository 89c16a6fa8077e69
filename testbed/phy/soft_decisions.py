"""Soft decisions: the posterior mean and variance of the constellation point behind a noisy cell.

All points are equally likely beforehand, so each weighs exp(-|cell - scale * point|² / noise_var). The sums are of
distances from the nearest point, so that a sure decision comes out exact in single precision.
"""

import numpy as np

from testbed.common.arrays import Complex, Ints, Real
from testbed.common.jit import kernel
from testbed.common.power import abs2
from testbed.phy.constellations import HAS_AXES, LEVELS, POINTS, SPACINGS, WIDTHS, nearest_point

NEGLIGIBLE = np.float32(9)  # a point this many nepers less likely than the nearest is ignored
SURE_SNR = np.float32(1e20)  # stands for that of a known cell

# The rows of a `work` array, which has a float32 column for each cell so that loops over the cells vectorise.
SNR, VALUE = 0, 1  # given. VALUE and the next three are two rows each, for the real and the imaginary axis.
MEAN, VARIANCE, CONFIDENCE = 3, 5, 7  # found. The axes' variances add up, and their confidences multiply.
_NEAREST, _SIDE, WORK_ROWS = 9, 10, 11


@kernel
def soft_decisions(cells: Complex, scales: Complex, noise_vars: Real, alphabet: Ints) -> tuple[Complex, Real, Real]:
    """For `cells = scales * points + noise`: each point's mean, its variance, and the probability of the nearest point.

    All are (n_cells,). `alphabet` indexes CONSTELLATIONS. Where it is negative the cell is known: its point is 1, and
    what it sent belongs in its scale.
    """
    count = len(cells)
    work = np.empty((WORK_ROWS, count), np.float32)
    for cell in range(count):
        matched, power = cells[cell] * scales[cell].conjugate(), abs2(scales[cell])
        divisor, snr = power if power else np.float32(1), power / noise_vars[cell]
        work[VALUE, cell], work[VALUE + 1, cell] = matched.real / divisor, matched.imag / divisor
        work[SNR, cell] = snr if alphabet[cell] >= 0 else SURE_SNR
    start = 0
    while start < count:  # in runs of one constellation, which may have known cells among them
        kind, stop, least_snr = alphabet[start], start, SURE_SNR
        while stop < count and (alphabet[stop] == kind or alphabet[stop] < 0):
            stop, least_snr = stop + 1, min(least_snr, work[SNR, stop])
        if kind >= 0:
            decide_run(work, start, stop, kind, np.float64(least_snr))
        start = stop
    means, variances = np.empty(count, np.complex64), np.empty(count, np.float32)
    confidences = np.empty(count, np.float32)
    for cell in range(count):
        means[cell], variances[cell], confidences[cell] = 1, 0, 1
        if alphabet[cell] >= 0:
            means[cell] = complex(work[MEAN, cell], work[MEAN + 1, cell])
            variances[cell] = work[VARIANCE, cell] + work[VARIANCE + 1, cell]
            confidences[cell] = work[CONFIDENCE, cell] * work[CONFIDENCE + 1, cell]
    return means, variances, confidences


@kernel
def decide_run(work: Real, start: int, stop: int, kind: int, least_snr: float) -> None:
    """Decide the cells `start:stop` of `work`, which share a constellation. None has an SNR below `least_snr`."""
    run = range(np.uint64(start), np.uint64(stop))
    if HAS_AXES[kind]:
        _decide_axis(work, run, 0, LEVELS[kind], SPACINGS[kind], least_snr)
        _decide_axis(work, run, 1, LEVELS[kind] if WIDTHS[kind] > 1 else 1, SPACINGS[kind], least_snr)
    else:
        _decide_points(work, run, kind)


@kernel
def _decide_axis(work: Real, run: range, axis: int, n_levels: int, spacing: float, least_snr: float) -> None:
    """One axis of a square constellation, which is independent of the other."""
    value, mean, variance, total = VALUE + axis, MEAN + axis, VARIANCE + axis, CONFIDENCE + axis
    one, step, top = np.float32(1), np.float32(spacing), np.float32(spacing * (n_levels - 1) / 2)
    n_doubtful = np.int32(0)
    for cell in run:  # hard decisions, which at a high SNR are the answer
        level = min(max((np.floor(work[value, cell] / step) + np.float32(0.5)) * step, -top), top)
        work[mean, cell], work[variance, cell], work[total, cell] = level, 0, one
        next_excess = work[SNR, cell] * step * (step - np.float32(2) * abs(work[value, cell] - level))
        n_doubtful = np.int32(n_doubtful + np.int32(next_excess < NEGLIGIBLE))
    if not n_doubtful or n_levels == 1:
        return
    edge = top + step / np.float32(2)
    for cell in run:  # the side on which the second nearest level lies
        level = work[mean, cell]
        side = -level if abs(level) + step > edge else work[value, cell] - level
        work[_NEAREST, cell], work[_SIDE, cell], work[mean, cell] = level, step if side > 0 else -step, 0
    for rungs in range(2 - n_levels, n_levels):  # the other levels, counted towards that side
        if rungs and least_snr * spacing**2 * rungs * (rungs - 1 if rungs > 0 else rungs) < NEGLIGIBLE:
            for cell in run:
                away, miss = np.float32(rungs) * work[_SIDE, cell], work[value, cell] - work[_NEAREST, cell]
                weight = _weight(work[SNR, cell] * away * (away - miss - miss))
                weight = weight if abs(work[_NEAREST, cell] + away) < edge else np.float32(0)
                work[total, cell] += weight
                work[mean, cell] += weight * away
                work[variance, cell] += weight * away * away
    for cell in run:
        share = one / work[total, cell]
        pull = work[mean, cell] * share
        work[mean, cell], work[total, cell] = work[_NEAREST, cell] + pull, share
        work[variance, cell] = work[variance, cell] * share - pull * pull


@kernel
def _decide_points(work: Real, run: range, kind: int) -> None:
    """Any constellation, by a sum over all its points."""
    for cell in run:
        value = np.complex64(complex(work[VALUE, cell], work[VALUE + 1, cell]))
        nearest = nearest_point(value, kind)
        total = real = imag = energy = np.float32(0)
        for label in range(1 << WIDTHS[kind]):
            away, miss = POINTS[kind, label] - nearest, value - nearest
            weight = _weight(work[SNR, cell] * (away * (away - miss - miss).conjugate()).real)
            total, energy = total + weight, energy + weight * abs2(away)
            real, imag = real + weight * away.real, imag + weight * away.imag
        pull = complex(real / total, imag / total)
        work[MEAN, cell], work[MEAN + 1, cell] = nearest.real + pull.real, nearest.imag + pull.imag
        work[VARIANCE, cell], work[VARIANCE + 1, cell] = energy / total - abs2(pull), 0
        work[CONFIDENCE, cell], work[CONFIDENCE + 1, cell] = 1 / total, 1


@kernel
def _weight(excess: np.float32) -> np.float32:
    """exp(-excess), or 0 where that is negligible. Unlike exp itself, this compiles to vector instructions."""
    one, x = np.float32(1), max(excess, np.float32(0)) * np.float32(1 / 16)
    weight = one - x * (one - x * (np.float32(1 / 2) - x * (np.float32(1 / 6) - x * np.float32(1 / 24))))
    for _ in range(4):
        weight *= weight
    return weight if excess < NEGLIGIBLE else np.float32(0)
