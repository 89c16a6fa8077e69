"""A Wiener filter across the carriers, whose delay profile is learnt from the values that it filters.

The profile is the one of a fixed bank, moved to any delay, under which the values are likeliest.
"""

import math
from functools import lru_cache

import numpy as np

from testbed.common.arrays import Complex, Ints, Real
from testbed.common.jit import kernel, short_kernel
from testbed.estimators.delay_profiles import Bank, bank_for
from testbed.estimators.profile_choice import advance, analyse, choose_profile, wiener_gains
from testbed.phy.waveform import Waveform

BLOCK = 96  # a wider band is filtered in overlapping blocks of this many seen carriers
MAX_SNR = 1e12  # beyond it the likelihoods are lost in rounding
EVEN = 1.5  # variances within this ratio count as equal
UNSEEN = 1e9  # a carrier whose variance is this many times the lowest counts as not seen


def smooth(waveform: Waveform, values: Complex, error_var: Real | float, sharp: bool = False) -> tuple[Complex, float]:
    """The filtered response (n_used,) and the mean variance of its error.

    `values` (n_used,) are unbiased estimates with independent errors. A carrier whose `error_var` is infinite was
    not seen, and is interpolated. With `sharp` the profiles without tails are tried too. That takes longer, and gains
    at the SNR that the data of a whole burst give.
    """
    variances = error_var if isinstance(error_var, np.ndarray) else np.full(len(values), error_var)
    responses, error_vars = smooth_each(waveform, values[None], variances[None], sharp)
    return responses[0], error_vars.item()


def smooth_each(waveform: Waveform, values: Complex, error_var: Real, sharp: bool = False) -> tuple[Complex, Real]:
    """`smooth` on each row of (n, n_used): the responses (n, n_used) and the variances (n,)."""
    values, error_var = np.ascontiguousarray(values, np.complex128), np.ascontiguousarray(error_var, float)
    if (is_seen := _seen_in_all(error_var)) is None:
        each = [smooth(waveform, row, variances, sharp) for row, variances in zip(values, error_var, strict=True)]
        return np.array([response for response, _ in each]), np.array([variance for _, variance in each])
    blocks = _blocks(waveform, is_seen, sharp)
    if not blocks:
        return np.zeros_like(values), np.full(len(values), math.inf)
    if len(blocks) == 1:
        return _filter_block(values, error_var, blocks[0][2])
    responses, error, total = np.zeros_like(values), np.zeros(values.shape), np.zeros(values.shape[1])
    for part, share, bank in blocks:
        pieces, piece_vars = _filter_block(values[:, part].copy(), error_var[:, part].copy(), bank)
        responses[:, part] += share * pieces
        error[:, part] += share * piece_vars[:, None]
        total[part] += share
    return responses / total, np.mean(error / total, axis=1)


def _seen_in_all(error_var: Real) -> bytes | None:
    """The mask (n_used,) of the carriers that were seen; None unless all rows of `error_var` agree on it."""
    n_rows, n_used = error_var.shape
    if _are_all_seen(error_var):
        return b"\1" * int(n_used)
    is_seen: bytes = (error_var < UNSEEN * (error_var.min(axis=1, keepdims=True) + 1e-300)).tobytes()
    return is_seen[:n_used] if is_seen == is_seen[:n_used] * n_rows else None


@short_kernel
def _are_all_seen(error_var: Real) -> bool:
    lowest, highest = math.inf, 0.0
    for variance in error_var.ravel():
        lowest, highest = min(lowest, float(variance)), max(highest, float(variance))
    return highest < UNSEEN * lowest


@lru_cache(16)
def _blocks(waveform: Waveform, seen_bytes: bytes, sharp: bool) -> list[tuple[slice, Real, Bank]]:
    """For each block its carriers, its share in each of them, and its bank."""
    is_seen = np.frombuffer(seen_bytes, bool)
    seen = np.flatnonzero(is_seen)
    if not len(seen):
        return []
    spare = max(len(seen) - BLOCK, 0)
    blocks: list[tuple[slice, Real, Bank]] = []
    for first in [*range(0, spare, BLOCK // 2), spare]:
        part = slice(seen[first] if first else 0, seen[first + BLOCK - 1] + 1 if first < spare else len(is_seen))
        offsets = (waveform.carriers[part] - waveform.carriers[part][0]).astype(np.int64)
        bank = bank_for(waveform.fft_size, waveform.guard, offsets.tobytes(), is_seen[part].tobytes(), sharp)
        blocks.append((part, np.hanning(len(offsets) + 2)[1:-1], bank))
    return blocks


def _filter_block(values: Complex, error_var: Real, bank: Bank) -> tuple[Complex, Real]:
    """`smooth_each` on the carriers of one bank."""
    responses, error_vars = np.empty(values.shape, complex), np.empty(len(values))
    _filter_rows(values, error_var, bank, responses, error_vars)
    return responses, error_vars


@kernel
def _filter_rows(values: Complex, error_var: Real, bank: Bank, responses: Complex, error_vars: Real) -> None:
    """Fill in the last two. Within, a vector is (2, n), as real and imaginary parts."""
    seen, count = bank.seen, len(bank.seen)
    measured, variances, response = np.empty((2, count)), np.empty(count), np.empty((2, values.shape[1]))
    for row in range(len(values)):
        energy = 0.0
        for index in range(count):
            value = values[row, seen[index]]
            measured[0, index], measured[1, index] = value.real, value.imag
            energy += value.real**2 + value.imag**2
        for index in range(count):
            variances[index] = max(error_var[row, seen[index]], max(energy / count / MAX_SNR, 1e-300))
        used = _filter(measured, variances, bank, response)
        error_vars[row] = _put_back(measured, variances, seen, used, response)
        for carrier in range(values.shape[1]):
            responses[row, carrier] = complex(response[0, carrier], response[1, carrier])


@kernel
def _filter(measured: Real, variances: Real, bank: Bank, response: Real) -> float:
    """Filter `measured` (2, n_seen) into `response` (2, n_carriers). Returns the degrees of freedom that this used."""
    count, lowest, highest, total, precision = len(variances), math.inf, 0.0, 0.0, 0.0
    for variance in variances:
        lowest, highest = min(lowest, variance), max(highest, variance)
        total, precision = total + variance, precision + 1 / variance
    is_even, white, used = not highest > EVEN * lowest, np.empty(measured.shape), 0.0
    # The bank knows only even noise, so choose again once the noisier carriers are drawn towards the first fit.
    for is_second in range(1 if is_even else 2):
        noise_var = count / precision if is_second else total / count
        for part in range(2):
            for index in range(count):
                value = measured[part, index]
                if is_second and variances[index] > noise_var:
                    fitted = response[part, bank.seen[index]]
                    value = fitted + (value - fitted) * math.sqrt(noise_var / variances[index])
                white[part, index] = value * (1 / math.sqrt(noise_var))
        choice = choose_profile(white, bank, len(bank.steps) if is_even or is_second else bank.n_coarse)
        used = _fit(measured, variances, is_even, choice, noise_var, bank, response)
    return used


@kernel
def _fit(
    measured: Real, variances: Real, is_even: bool, choice: tuple[int, float, float], noise_var: float, bank: Bank,
    response: Real,
) -> float:  # fmt: skip
    """`_filter` with what `choose_profile` chose for noise of `noise_var`."""
    profile, delay, power = choice
    shares, work, components = np.empty(len(variances)), np.empty(measured.shape), np.empty(measured.shape)
    first, synthesis = bank.edges[profile], bank.synthesis
    last, _ = wiener_gains(bank.eigenvalues, first, bank.edges[profile + 1], power, shares)
    advance(measured, bank.seen_offsets, bank.radians * delay, work)
    if is_even:
        analyse(work, bank.analysis, first, last, components)
    else:
        _weighted_components(work, variances, noise_var, bank.analysis[first:last], shares, components)
    used = 0.0
    for carrier in range(response.shape[1]):
        response[0, carrier] = response[1, carrier] = 0.0
    for row in range(first, last):
        share = shares[row - first]
        size = complex(components[0, row - first], components[1, row - first]) * (share if is_even else 1.0)
        used += share
        for carrier in range(response.shape[1]):
            term = size * complex(synthesis[row, 0, carrier], synthesis[row, 1, carrier])
            response[0, carrier] += term.real
            response[1, carrier] += term.imag
    advance(response, bank.offsets, -bank.radians * delay, response)
    return used


@kernel
def _put_back(measured: Real, variances: Real, seen: Ints, used: float, response: Real) -> float:
    """Return to `response` what neither the profile nor noise can explain, so that a wrong profile sets no floor.

    Returns the mean variance of the response's error.
    """
    misfit, precision = 0.0, 0.0
    for index, carrier in enumerate(seen):
        residual = (measured[0, index] - response[0, carrier]) ** 2 + (measured[1, index] - response[1, carrier]) ** 2
        misfit += residual / variances[index]
        precision += 1 / variances[index]
    spare = max(len(seen) - used, 1.0)
    returned = max(1 - (spare + 3 * math.sqrt(spare)) / misfit, 0.0)
    for part in range(2):
        for index, carrier in enumerate(seen):
            response[part, carrier] += returned * (measured[part, index] - response[part, carrier])
    return (used + returned * spare) / precision


@kernel
def _weighted_components(
    vector: Real, variances: Real, unit_var: float, analysis: Real, shares: Real, components: Real
) -> None:
    """Fill in the likeliest size of each eigenvector in `vector`, whose noise has these `variances`.

    `shares` are the Wiener gains in noise of `unit_var`. It solves the normal equations by Gaussian elimination, since
    numba's own solver would load all of SciPy's BLAS.
    """
    size, count = len(analysis), len(variances)
    system, weighted, weights = np.empty((size, size + 1), np.complex128), np.empty(vector.shape), np.empty(count)
    for index in range(count):
        weights[index] = unit_var / variances[index]
    for column in range(size + 1):
        source, sign = (analysis[column], -1.0) if column < size else (vector, 1.0)
        for index in range(count):
            weighted[0, index] = weights[index] * source[0, index]
            weighted[1, index] = weights[index] * source[1, index] * sign
        n_rows = min(column + 1, size)  # only the upper triangle is read
        analyse(weighted, analysis, 0, n_rows, components)
        for row in range(n_rows):
            system[row, column] = complex(components[0, row], components[1, row])
    for pivot in range(size):
        system[pivot, pivot] += 1 / max(shares[pivot], 1e-30) - 1
        for row in range(pivot + 1, size):
            factor = system[pivot, row].conjugate() * (1 / system[pivot, pivot].real)
            for column in range(row, size + 1):
                system[row, column] -= factor * system[pivot, column]
    for row in range(size - 1, -1, -1):
        value = system[row, size]
        for column in range(row + 1, size):
            value -= system[row, column] * complex(components[0, column], components[1, column])
        components[0, row], components[1, row] = value.real / system[row, row].real, value.imag / system[row, row].real
