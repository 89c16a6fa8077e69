"""One smooth fit of carrier and clock offset over a whole burst.

    grid[i, k] = H[k] sent[i, k] exp(j (cfo + sfo omega[k]) t[i] + j common_phase[i]) + noise

This is the model of Speth et al. (IEEE Trans. Commun. 47(11), 1999), in the terms of `products`. The offsets come from
Gauss-Newton steps over ever more rows, each span short enough for the one before to predict its phase. The common phase
error is the oscillators' phase noise, taken as a random walk; it is followed only where the burst shows some.
"""

import math
from typing import NamedTuple

import numpy as np

from testbed.common.arrays import Complex, Real
from testbed.common.jit import kernel
from testbed.common.phasor import phasor
from testbed.common.power import abs2
from testbed.receiver.tracking.products import Prior, derotated, newton_step

PREDICTION_RAD = 0.3  # standard deviation allowed at the end of a span
PHASE_NOISE_RATIOS = np.array([0.0, 1e-3, 1e-2, 0.1, 1.0, 10.0])  # its variance per row, over a measured phase's
PHASE_NOISE_EVIDENCE = 3.0  # nats by which phase noise must explain the burst better than none


class OffsetFit(NamedTuple):
    cfo: float
    sfo: float
    sfo_std: float
    noise_var: float  # that neighbouring cells show
    n_pairs: int  # of such cells


@kernel
def fit_offsets(products: Real, omegas: Real, t: Real, prior: Prior, common_phase_rad: Real) -> OffsetFit:
    """`t` (n_rows,) is in samples. Fills in `common_phase_rad` (n_rows,)."""
    responses, no_phase = np.empty(len(omegas), np.complex128), common_phase_rad[:0]
    cfo, sfo = _fit_spans(products, omegas, t, prior, no_phase, responses)
    rest = derotated(products, omegas, t, cfo, sfo, no_phase)
    better = newton_step(rest, omegas, t, cfo, sfo, prior, responses)
    # Phase noise is looked for at the end. If there is so much that it may have misled the fit, then in every span.
    range_rad = _follow_common_phase(rest, responses, common_phase_rad)
    if range_rad:
        if range_rad > PREDICTION_RAD:
            cfo, sfo = _fit_spans(products, omegas, t, prior, common_phase_rad, responses)
        rest = derotated(products, omegas, t, cfo, sfo, common_phase_rad)
        better = newton_step(rest, omegas, t, cfo, sfo, prior, responses)
    cfo, sfo, sfo_std, _ = better
    if range_rad > PREDICTION_RAD:  # a steady rise of the common phase belongs to the carrier offset
        trend = (common_phase_rad[len(t) - 1] - common_phase_rad[0]) / (t[len(t) - 1] - t[0])
        cfo += trend
        for row in range(len(t)):
            common_phase_rad[row] -= trend * t[row]
    noise_var, n_pairs = _scatter(rest)
    return OffsetFit(cfo, sfo, sfo_std, noise_var, n_pairs)


@kernel
def _fit_spans(
    products: Real, omegas: Real, t: Real, prior: Prior, common_phase_rad: Real, responses: Complex
) -> tuple[float, float]:
    """The offsets from ever longer spans. Unless `common_phase_rad` is empty, it is followed in each."""
    cfo, sfo, stop, is_noisy = prior.cfo, prior.sfo, min(2, len(t)), len(common_phase_rad) > 0
    while True:
        rest = derotated(products, omegas, t[:stop], cfo, sfo, common_phase_rad[:0])
        if is_noisy and stop > 2:
            _follow_common_phase(rest, responses, common_phase_rad[:stop])
            rest = derotated(products, omegas, t[:stop], cfo, sfo, common_phase_rad)
        cfo, sfo, _, spread = newton_step(rest, omegas, t[:stop], cfo, sfo, prior, responses)
        if stop == len(t):
            return cfo, sfo
        safe_until, most = 0.5 * (t[0] + t[stop - 1]) + PREDICTION_RAD / spread, (2 if is_noisy else 4) * stop
        stop = min(stop + 1 + stop // 4, len(t))
        while stop < min(most, len(t)) and t[stop] < safe_until:
            stop += 1


@kernel
def _follow_common_phase(products: Real, responses: Complex, common_phase_rad: Real) -> float:
    """Fill it in by a Kalman smoother, for the likeliest of PHASE_NOISE_RATIOS. Returns the range that it covers."""
    n_rows, n_ratios = len(common_phase_rad), len(PHASE_NOISE_RATIOS)
    common, strength, total = np.empty(n_rows, np.complex128), np.empty(n_rows), 0.0
    for row in range(n_rows):
        common[row], strength[row] = 0, 1e-9
    for index in range(len(responses)):
        response = responses[index]
        for row in range(n_rows):
            common[row] += complex(products[0, index, row], products[1, index, row]) * response.conjugate()
            strength[row] += products[2, index, row] * abs2(response)
    for row in range(n_rows):
        total += strength[row]
    typical_var = 0.5 * n_rows / total

    # All ratios run side by side, which hides the delay of each one's recursion. Each one's likelihood has a misfit,
    # from the innovations, and the determinant of their covariance, which is the inverse of the product `shrinkage`.
    phases, variances = np.empty((n_rows + 1, n_ratios)), np.empty((n_rows + 1, n_ratios))
    misfit, shrinkage, log_determinant = np.empty(n_ratios), np.empty(n_ratios), np.empty(n_ratios)
    for ratio in range(n_ratios):
        phases[0, ratio], variances[0, ratio], misfit[ratio], shrinkage[ratio], log_determinant[ratio] = 0, 1, 0, 1, 0
    for row in range(n_rows):
        measured, measured_var = common[row] * (1 / strength[row]), 0.5 / strength[row]
        for ratio in range(n_ratios):
            predicted_var = variances[row, ratio] + PHASE_NOISE_RATIOS[ratio] * typical_var
            innovation = (measured * phasor(-phases[row, ratio])).imag
            precision = 1 / (predicted_var + measured_var)
            phases[row + 1, ratio] = phases[row, ratio] + predicted_var * precision * innovation
            variances[row + 1, ratio] = predicted_var * precision * measured_var
            misfit[ratio] += innovation**2 * precision
            shrinkage[ratio] *= measured_var * precision
        if row % 16 == 15 or row == n_rows - 1:  # a logarithm is slow, but a longer product would underflow
            for ratio in range(n_ratios):
                log_determinant[ratio] -= math.log(shrinkage[ratio])
                shrinkage[ratio] = 1

    best, least = 0, math.inf
    for ratio in range(n_ratios):
        # Noise above the stated level must not pass for phase noise, so its scale is fitted too.
        scale = max(misfit[ratio] / n_rows, 1.0)
        cost = 0.5 * (log_determinant[ratio] + n_rows * math.log(scale) + misfit[ratio] / scale)
        cost += PHASE_NOISE_EVIDENCE if ratio else 0.0
        if cost < least:
            best, least = ratio, cost
    low = high = phase = phases[n_rows, best] if best else 0.0
    for row in range(n_rows - 1, -1, -1):
        common_phase_rad[row], low, high = phase, min(low, phase), max(high, phase)
        if best:
            trust = variances[row, best] / (variances[row, best] + PHASE_NOISE_RATIOS[best] * typical_var)
            phase = phases[row, best] + trust * (phase - phases[row, best])
    return high - low


@kernel
def _scatter(products: Real) -> tuple[float, int]:
    """Noise variance from the differences of successive known cells, which a moving channel hardly enters."""
    total, n_pairs = 0.0, 0
    for index in range(products.shape[1]):
        last, last_var = 0j, 0.0
        for row in range(products.shape[2]):
            if products[2, index, row] > 1e-6:
                variance = 1.0 / products[2, index, row]
                value = complex(products[0, index, row], products[1, index, row]) * variance
                if last_var:
                    total += ((value - last).real ** 2 + (value - last).imag ** 2) / (variance + last_var)
                    n_pairs += 1
                last, last_var = value, variance
    return total / max(n_pairs, 1), n_pairs
