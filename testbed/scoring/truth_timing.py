"""The receiver's timing and phase, which a simulation's true channel needs before estimates can be compared with it.

The receiver chooses where its FFT windows open and which phase is zero. Neither choice is an estimator's error, and the
simulator knows neither. So a delay τ and a phase ψ are fitted to the burst, and the truth G becomes

    H[i, k] = exp(j ψ[i]) Σ_a G[a, i, k] exp(-j ω[a, k] τ[i]).

The sum runs over the aliases a that fall on subcarrier k. There is only one, unless the pulse is shaped.

`known_data` cannot find τ and ψ. It leaves the channel free, so they are part of its R, and they show only against G.
Both functions here take `products` = grid · conj(sent) and `energies` = |sent|², which are (n_rows, n_used).
"""

import numpy as np

from testbed.common.arrays import Complex, Real
from testbed.common.phasor import phasors
from testbed.phy.waveform import Waveform
from testbed.scoring.polynomials import most_orders, orthonormal_basis, project

SEARCH_STEPS = 8  # to a sample; the peak is then near enough for Gauss-Newton
SEARCH_ROWS = 16  # enough to find the peak, and too few for the delay to drift
NEWTON_STEPS = 3  # each about squares the error
UNWRAP_ROWS = 9  # averaged before the phase is unwrapped, so that noise in a fade does not slip a turn
SIGNIFICANT_ENERGY = 20.0  # times its noise variance, or 4.5 standard deviations, for an order of ψ to be real


def rotated(values: Complex, radians: Real) -> Complex:
    """values · exp(j radians)."""
    return values * phasors(radians.ravel()).reshape(radians.shape)


def at_best_delay(
    waveform: Waveform, aliases: Complex, omegas: Real, products: Complex, energies: Real, times: Real
) -> Complex:
    """(n_rows, n_used) H without ψ, for G = `aliases` (n_aliases, n_rows, n_used) and ω (n_aliases, 1, n_used).

    τ is a straight line in time. It minimises Σ |grid - H sent|² with each row's complex gain left free.
    """
    line = np.array([np.ones(len(times)), times / max(times[-1], 1)])
    delays = np.full(len(times), _coarse_delay(waveform, products * aliases[0].conj()))
    for _ in range(NEWTON_STEPS):
        delayed = rotated(aliases, -omegas * delays[:, None])
        channel, derivative = delayed.sum(axis=0), np.sum(-1j * omegas * delayed, axis=0)  # H and dH/dτ
        # Only that part of the derivative counts which a row's own gain cannot mimic.
        weighted = energies * channel
        mimicked = np.vecdot(weighted, derivative) / (np.vecdot(weighted, channel).real + 1e-300)
        derivative -= channel * mimicked[:, None]
        gradients = (np.vecdot(derivative, products) * np.exp(-1j * np.angle(np.vecdot(channel, products)))).real
        curvatures = np.vecdot(derivative, energies * derivative).real
        delays += np.linalg.lstsq((line * curvatures) @ line.T, line @ gradients, rcond=1e-9)[0] @ line
    return np.asarray(rotated(aliases, -omegas * delays[:, None]).sum(axis=0))


def _coarse_delay(waveform: Waveform, matched: Complex) -> float:
    """In samples: the peak of the power delay profile of `matched` (n_rows, n_used)."""
    size = SEARCH_STEPS * waveform.fft_size
    spectrum = np.zeros((min(len(matched), SEARCH_ROWS), size), complex)
    spectrum[:, waveform.carriers] = matched[: len(spectrum)]
    peak = int(np.argmax(np.sum(np.abs(np.fft.ifft(spectrum)) ** 2, axis=0)))
    return (peak - size if peak > size / 2 else peak) / SEARCH_STEPS


def best_phases(channel: Complex, products: Complex, energies: Real, times: Real, noise_var: float) -> Real:
    """(n_rows,) ψ for H without it. Row i shows it as the phase of z[i] = Σ_k products · conj(channel).

    On a time-varying channel, ψ varies too: the receiver's tracking takes out some of the channel's own phase. It is
    smoothed by a polynomial, or else each row's noise would enter the truth.
    """
    z = np.vecdot(channel, products)
    if len(z) == 1:
        return np.asarray(np.angle(z))
    strengths = np.vecdot(energies, np.abs(channel) ** 2) + 1e-300  # the size that z has without noise
    coarse = np.unwrap(np.angle(np.convolve(z, np.ones(UNWRAP_ROWS))[UNWRAP_ROWS // 2 :][: len(z)]))
    measured = coarse - coarse.mean() + (z * np.exp(-1j * coarse)).imag / strengths

    # Weighted least squares, as for the channel of a single subcarrier.
    weights = strengths / strengths.mean()
    series = np.array([weights * measured, np.zeros(len(z)), weights], np.float32)[:, None]
    basis, _ = orthonormal_basis(series[2], times, np.full(len(z), 1 / len(z)), most_orders(len(z)))
    coefficients = project(series, basis)[0][:, 0].real
    is_significant = coefficients**2 > SIGNIFICANT_ENERGY * noise_var / (2 * strengths.mean())
    n_kept = np.flatnonzero(is_significant).max(initial=0) + 2  # one extra, as in `fit_polynomials`
    phases: Real = coarse.mean() + coefficients[:n_kept] @ basis[:n_kept, 0]
    return phases
