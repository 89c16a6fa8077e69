"""The true channel of a simulated burst, in the form in which its estimators see it.

The simulator gives the taps h[l] of the air, at D times the bandwidth. With P the response of the pulse filters,

    G[i, k] = P(ω[k]) Σ_l h[l] exp(-j ω[k] l / D),   with h taken in the middle of symbol i.
"""

import math

import numpy as np

from testbed.channel.truth import TrueChannel
from testbed.common.arrays import Complex, Real
from testbed.estimators.model import Observation
from testbed.estimators.score import ChannelGrid, Reference
from testbed.phy.layout import Layout
from testbed.phy.modulation import fft_windows, to_samples
from testbed.phy.pulse import pulse_reach, pulse_taps
from testbed.phy.waveform import Waveform
from testbed.receiver.results.burst import Burst
from testbed.receiver.results.sent import Sent
from testbed.scoring.known_data import fit_response
from testbed.scoring.polynomials import SIGNIFICANT
from testbed.scoring.reference import reference_of
from testbed.scoring.sync_errors import row_times, with_sync_errors, without_sync_errors
from testbed.scoring.truth_timing import at_best_delay, best_phases, rotated

MOST_MISFIT = 0.05  # of the channel's power; clipping and echoes beyond the guard stay below it


def ideal_truth(layout: Layout, air: TrueChannel, delay: int) -> Reference:
    """Of a burst that no receiver has synchronised. Its windows were cut so that the first tap lies at `delay`."""
    waveform = layout.waveform
    if _is_flat_fading(waveform, air):
        channel = ChannelGrid(_gains(layout, air), is_gain=True)
    else:
        channel = ChannelGrid(_responses(layout, air, waveform.omegas) * waveform.steering(np.array([delay])).T)
    return reference_of(channel, layout, None, "pattern", is_true=True)


def received_truth(burst: Burst, sent: Sent, air: TrueChannel) -> Reference:
    """Of a burst that the receiver has synchronised, so that its timing and phase must be fitted.

    Each real unknown of that fit brings half a cell's noise into the truth, and that is the reference's error.
    """
    observation = burst.observation
    assert observation
    layout, waveform = observation.layout, observation.waveform
    # The offsets as simulated, less those that the receiver removed. It takes some of the fading for offsets too.
    cfo_rad_per_sample = 2 * np.pi * (air.cfo_hz - burst.cfo_hz) / waveform.bandwidth_hz
    sfo = 1e-6 * (air.clock_ppm - (burst.clock_ppm or 0))
    if _is_flat_fading(waveform, air):
        channel, n_unknowns = _received_gain(observation, sent.grid, air, cfo_rad_per_sample), layout.n_rows
    else:
        channel, n_unknowns = _received_response(observation, sent.grid, air, cfo_rad_per_sample, sfo), 2
    error_var = n_unknowns / 2 * observation.noise_var / float(np.vdot(sent.grid, sent.grid).real)
    return reference_of(channel, layout, error_var, sent.origin, is_true=True)


def _received_gain(observation: Observation, sent: Complex, air: TrueChannel, cfo_rad_per_sample: float) -> ChannelGrid:
    """g[i, n] = h[i, n] exp(j (cfo n + ψ[i])) at sample n of symbol i, with each ψ[i] fitted."""
    layout, waveform = observation.layout, observation.waveform
    gains = _gains(layout, air) * np.exp(1j * cfo_rad_per_sample * np.arange(waveform.fft_size))
    phases = np.angle(np.vecdot(gains * to_samples(waveform, sent), fft_windows(layout, observation.samples)))
    return ChannelGrid(gains * np.exp(1j * phases)[:, None], is_gain=True)


def _received_response(
    observation: Observation, sent: Complex, air: TrueChannel, cfo_rad_per_sample: float, sfo: float
) -> ChannelGrid:
    """H as in `truth_timing`. θ is that of the known-data fit, so that the NMSE is the same without the truth."""
    layout, waveform, times = observation.layout, observation.waveform, row_times(observation.layout)
    errors = fit_response(observation, sent).channel.sync_errors
    assert errors
    products = (without_sync_errors(observation.grid, errors, layout) * sent.conj()).astype(complex)
    energies = np.abs(sent).astype(float) ** 2

    omegas = waveform.omegas[None]
    if waveform.oversampling > 1:  # a shaped pulse reaches beyond the band's edge, and sampling folds that back
        omegas = np.r_[omegas, omegas - np.copysign(2 * np.pi, omegas)]
    aliases = np.array([_responses(layout, air, each) * _pulse_response(waveform, each) for each in omegas])
    if air.moves:
        # G rotates with the offsets that the receiver left, less those that have just been taken out of the grid.
        removed = errors.cfo_rad_per_sample + errors.sfo * waveform.omegas
        aliases = rotated(aliases, (cfo_rad_per_sample + sfo * omegas - removed)[:, None] * times[:, None])
    else:  # all rows then count as one
        products, energies, times = products.sum(0, keepdims=True), energies.sum(0, keepdims=True), np.zeros(1)
    values = at_best_delay(waveform, aliases, omegas[:, None], products, energies, times)
    phases = best_phases(values, products, energies, times, observation.noise_var)
    return ChannelGrid(values * np.exp(1j * phases)[:, None], sync_errors=errors)


def explains(truth: Reference, observation: Observation, sent: Sent) -> bool:
    """Whether the burst can have come through that channel. Its samples may have been scaled or filtered since.

    A wrong channel leaves a residual that is alike at successive times, and noise does not. So the mean product of
    successive residuals estimates the squared error of the channel, whatever the SNR.
    """
    layout, channel = observation.layout, truth.channel
    if channel.is_gain:
        received, known = fft_windows(layout, observation.samples).T, to_samples(layout.waveform, sent.grid).T
        values = channel.values.T
    else:
        received, known = observation.grid, sent.grid
        values = with_sync_errors(channel.values, channel.sync_errors, layout)
    residual, energies = ((received - known * values) * known.conj()).astype(complex), np.abs(known) ** 2
    misfit = np.vdot(residual[:-1], residual[1:]).real / (np.vdot(energies[:-1], energies[1:]) + 1e-12)
    misfit_std = np.vdot(residual, residual).real / np.vdot(energies, energies) / math.sqrt(residual.size)
    return bool(misfit < MOST_MISFIT * truth.power + SIGNIFICANT * misfit_std)


def _is_flat_fading(waveform: Waveform, air: TrueChannel) -> bool:
    return waveform.flat and air.moves and air.taps.shape[1] == 1


def _responses(layout: Layout, air: TrueChannel, omegas: Real) -> Complex:
    """(n_rows, n_omegas) G without P; one row if the channel is static."""
    waveform = layout.waveform
    delays = np.arange(air.taps.shape[1]) / waveform.oversampling
    middles = _instants(layout, np.array([(waveform.fft_size - 1) / 2]))[:, 0]
    taps = air.taps_at(middles) if air.moves else air.taps
    responses: Complex = taps @ np.exp(-1j * np.outer(delays, omegas)) * waveform.scale
    return responses


def _gains(layout: Layout, air: TrueChannel) -> Complex:
    """(n_rows, fft_size) the one tap of flat fading, at each sample."""
    waveform = layout.waveform
    return air.taps_at(_instants(layout, np.arange(float(waveform.fft_size))))[..., 0] * waveform.scale


def _instants(layout: Layout, offsets: Real) -> Real:
    """(n_rows, n_offsets) in samples of the air from the burst's start, from offsets into each symbol."""
    waveform = layout.waveform
    instants: Real = (pulse_reach(waveform) + layout.starts[:, None] + offsets) * waveform.oversampling
    return instants


def _pulse_response(waveform: Waveform, omegas: Real) -> Real | float:
    """P: the transmitter's pulse and the receiver's matched filter together."""
    if waveform.oversampling == 1:
        return 1.0
    taps = pulse_taps(waveform)
    times = (np.arange(len(taps)) - len(taps) // 2) / waveform.oversampling
    response: Real = (np.cos(np.outer(omegas, times)) @ taps) ** 2
    return response
