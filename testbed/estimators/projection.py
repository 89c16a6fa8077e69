"""Least-squares fits of a run of taps to a frequency response: V V⁺, the papers' denoising.

Null carriers make V ill-conditioned, so the fit uses Szegő's recursion for the polynomials that are orthonormal on the
seen carriers. Each step of it adds one tap, which gives the fit of every shorter run on the way.

A learnt run begins no later than half the guard. If the first path comes after that, `csc` and `cp-subspace` do worse.
"""

import math
from functools import lru_cache

import numpy as np

from testbed.common.arrays import Complex, Ints, Mask, Real
from testbed.common.jit import kernel
from testbed.estimators.model import Declined
from testbed.estimators.wiener import smooth
from testbed.phy.waveform import Waveform

# What a tap must explain, in units of the noise that it lets in. Mallows' Cp has 2; searching favours chance a little.
TAP_PENALTY = 2.5
MAX_FIRST_DELAYS = 16


def project(waveform: Waveform, values: Complex, error_var: Real | float, taps: int = 0) -> Complex:
    """`values` (n_used,) fitted with delays 0 … taps - 1, or with learnt ones if `taps` is 0.

    A carrier whose `error_var` is infinite was not seen, and is interpolated. The others count alike.
    """
    delays = range(taps) if taps else learn_delays(waveform, values, error_var)
    return fit_delays(waveform, values, delays, np.isfinite(np.broadcast_to(error_var, values.shape)))


def denoise(waveform: Waveform, values: Complex, error_var: Real, taps: int, sharp: bool = True) -> Complex:
    """The learnt Wiener filter, unless the user has fixed the taps."""
    return project(waveform, values, error_var, taps) if taps else smooth(waveform, values, error_var, sharp)[0]


def fit_delays(waveform: Waveform, values: Complex, delays: range, seen: Mask) -> Complex:
    """The response with these delays that lies nearest `values` (…, n_used) on the `seen` carriers."""
    n_seen = np.count_nonzero(seen)
    if len(delays) > n_seen:
        raise Declined(f"{len(delays)} taps cannot be fitted to {n_seen} carriers; give at most taps={n_seen}")
    if len(delays) == len(seen):
        return values
    step = _unit_delay(waveform)
    shift = step**delays.start
    residuals = np.atleast_2d(values / shift)
    _remove_taps(residuals, seen, seen, step, len(delays))
    return values - residuals.reshape(values.shape) * shift


def learn_delays(
    waveform: Waveform, values: Complex, error_var: Real | float, most: int | None = None, fitted: Mask | None = None
) -> range:
    """The run of at most `most` taps whose fit promises the least error. One tap per carrier means no denoising.

    If the fit is to use only the `fitted` carriers, it must still match all that were seen.
    """
    variances = np.broadcast_to(error_var, values.shape)
    seen = np.isfinite(variances)
    n_seen = int(np.count_nonzero(seen))
    if not n_seen:
        raise Declined("no carrier holds a symbol to estimate from")
    # Below the rounding error of single precision, more taps would fit nothing but that.
    noise_var = max(float(variances[seen].mean()), 1e-13 * float(np.mean(np.abs(values[seen]) ** 2)))
    # An interpolation needs spare carriers, or every run would fit perfectly and the wrong one be as good as any.
    longest = min(n_seen if seen.all() else max(n_seen - 2, 1), 3 * waveform.guard // 2 + 12, most or n_seen)
    firsts, advances = _first_delays(waveform)
    fitted = seen if fitted is None else fitted
    misfits, noise_gains = _remove_taps(values * advances, fitted, seen, _unit_delay(waveform), longest)
    risks = misfits + TAP_PENALTY * noise_var * np.cumsum(noise_gains)
    best, last = divmod(int(np.argmin(risks)), longest)
    if most is None and seen.all() and risks[best, last] > TAP_PENALTY * noise_var * n_seen:
        return range(n_seen)
    return range(firsts[best], firsts[best] + last + 1)


@lru_cache(16)
def _unit_delay(waveform: Waveform) -> Complex:
    return waveform.steering(np.array([1]))[:, 0]


@lru_cache(16)
def _first_delays(waveform: Waveform) -> tuple[Ints, Complex]:
    """Where a run may begin, nearest 0 first, and (n, n_used) what moves each to 0.

    Paths between the samples ring before they arrive.
    """
    early, late = waveform.guard // 4 + 4, waveform.guard // 2
    stride = max((early + late) // MAX_FIRST_DELAYS, 1)
    firsts = np.array(sorted({*range(-early, late + 1, stride), *range(-min(early, 4), 1)}, key=abs))
    return firsts, np.ascontiguousarray(waveform.steering(-firsts).T)


@kernel
def _next_polynomial(forward: Complex, backward: Complex, seen: Mask, step: Complex) -> None:
    """Raise the degree of an orthonormal polynomial and of its reverse, given by their values on the carriers."""
    reflection, energy = 0j, 0.0
    for index in range(len(step)):
        forward[index] *= step[index]
        if seen[index]:
            reflection += forward[index] * backward[index].conjugate()
    for index in range(len(step)):
        ahead = forward[index] - reflection * backward[index]
        backward[index] -= reflection.conjugate() * forward[index]
        forward[index] = ahead
        if seen[index]:
            energy += ahead.real**2 + ahead.imag**2
    for index in range(len(step)):
        forward[index] *= 1 / math.sqrt(energy)
        backward[index] *= 1 / math.sqrt(energy)


@kernel
def _remove(residual: Complex, basis: Complex, fitted: Mask, seen: Mask) -> float:
    """Take the `fitted` carriers' component along `basis` out of `residual`; return the energy left on the `seen`."""
    component, energy = 0j, 0.0
    for index in range(len(basis)):
        component += residual[index] * basis[index].conjugate() * fitted[index]
    for index in range(len(basis)):
        residual[index] -= component * basis[index]
        energy += (residual[index].real ** 2 + residual[index].imag ** 2) * seen[index]
    return energy


@kernel
def _remove_taps(residuals: Complex, fitted: Mask, seen: Mask, step: Complex, n_taps: int) -> tuple[Real, Real]:
    """Take the fit of `n_taps` out of each row of `residuals`.

    Returns (n_rows, n_taps) the energy left after each further tap, and (n_taps,) how much that tap amplifies noise.
    """
    n_used, n_fitted = len(step), 0
    forward, backward = np.empty(n_used, np.complex128), np.empty(n_used, np.complex128)
    misfits, noise_gains = np.empty((len(residuals), n_taps)), np.empty(n_taps)
    for is_fitted in fitted:
        n_fitted += is_fitted
    for index in range(n_used):
        forward[index] = backward[index] = 1 / math.sqrt(n_fitted)
    for tap in range(n_taps):
        energy = 0.0
        for value in forward:
            energy += value.real**2 + value.imag**2
        noise_gains[tap] = energy * n_fitted / n_used
        for row in range(len(residuals)):
            misfits[row, tap] = _remove(residuals[row], forward, fitted, seen)
        _next_polynomial(forward, backward, fitted, step)
    return misfits, noise_gains
