"""The true channel of a simulated burst, as its observation shows it."""

import math

import numpy as np

from testbed.channel.truth import TrueChannel
from testbed.common.arrays import Complex, Ints, Real
from testbed.estimators.model import Observation
from testbed.estimators.score import Course, Reference
from testbed.phy.layout import Layout
from testbed.phy.modulation import fft_windows, to_samples
from testbed.phy.pulse import pulse_reach, pulse_taps
from testbed.phy.waveform import Waveform
from testbed.receiver.results.burst import Burst
from testbed.receiver.results.sent import Sent
from testbed.receiver.tracking.products import products_of
from testbed.scoring.common_phase import fit_without_offsets
from testbed.scoring.nmse import as_received, reference_of, without_offsets
from testbed.scoring.polynomials import EVIDENCE, expand, most_orders
from testbed.scoring.ramps import row_times, with_ramp

DELAY_GRID = 8  # steps to a sample in the first search for the delay
DELAY_GRID_ROWS = 16
DELAY_STEPS = 3  # of Gauss-Newton from there
PHASE_ROWS = 9  # over which the common phase is averaged before it is unwrapped
PHASE_EVIDENCE = 10.0  # times the noise, from which on an order of the common phase counts as real
MOST_MISFIT = 0.05  # of the channel's power; clipping and echoes beyond the guard stay below it


def ideal_truth(layout: Layout, channel: TrueChannel, delay: int) -> Reference:
    """Of a burst whose windows were cut by hand, so that the first of the taps lies at `delay` samples."""
    waveform = layout.waveform
    if _is_flat_fading(waveform, channel):
        course = Course(_gains(layout, channel), True)
    else:
        course = Course(_responses(layout, channel, waveform.carriers) * waveform.steering(np.array([delay])).T, False)
    return reference_of(course, layout, None, "pattern", is_true=True)


def received_truth(burst: Burst, sent: Sent, channel: TrueChannel) -> Reference:
    """Of a burst that the receiver has synchronised.

    Its choice of delay and phase is no error of an estimator, so both are fitted to what was sent. That fit shares
    a little noise with the estimators, which is the reference's floor.
    """
    observation = burst.observation
    assert observation
    layout, waveform = observation.layout, observation.waveform
    # The receiver takes some of a channel's motion for carrier and clock offset, and removes that.
    cfo_rad_per_sample = 2 * np.pi * (channel.cfo_hz - burst.cfo_hz) / waveform.bandwidth_hz
    sfo = 1e-6 * (channel.clock_ppm - (burst.clock_ppm or 0))
    per_unknown = observation.noise_var / float(np.vdot(sent.grid, sent.grid).real)
    if _is_flat_fading(waveform, channel):
        gains = _gains(layout, channel) * np.exp(1j * cfo_rad_per_sample * np.arange(waveform.fft_size))
        matches = np.vecdot(gains * to_samples(waveform, sent.grid), fft_windows(layout, observation.samples))
        course = Course(gains * np.exp(1j * np.angle(matches))[:, None], True)
        return reference_of(course, layout, per_unknown * layout.n_rows / 2, sent.origin, is_true=True)

    times = row_times(layout)
    fitted = fit_without_offsets(observation, sent.grid).course
    steady, ramp = without_offsets(observation.grid, fitted, layout), fitted.ramp
    assert ramp is not None
    products, energies = (steady * sent.grid.conj()).astype(complex), np.abs(sent.grid).astype(float) ** 2
    # Sampling a shaped pulse folds each carrier's image from beyond the band's edge onto it.
    images = waveform.carriers - np.where(waveform.carriers < 0, -1, 1) * waveform.fft_size
    carriers = np.array([waveform.carriers, images][: min(waveform.oversampling, 2)])
    parts = np.array([_responses(layout, channel, each) * _pulses(waveform, each) for each in carriers])
    if channel.moves:
        rates = cfo_rad_per_sample + 2 * np.pi * sfo * carriers / waveform.fft_size - ramp
        parts = np.array([with_ramp(part, rate, times) for part, rate in zip(parts, rates, strict=True)])
        responses = _delayed(waveform, parts, carriers, products, energies, times)
        strengths = np.vecdot(energies, np.abs(responses) ** 2) + 1e-300
        phases = _common_phase(np.vecdot(responses, products), strengths, times, observation.noise_var)
    else:
        products, energies = products.sum(axis=0, keepdims=True), energies.sum(axis=0, keepdims=True)
        responses = _delayed(waveform, parts, carriers, products, energies, np.zeros(1))
        phases = np.angle(np.vecdot(responses, products))
    course = fitted._replace(values=responses * np.exp(1j * phases)[:, None])
    return reference_of(course, layout, per_unknown, sent.origin, is_true=True)


def explains(truth: Reference, observation: Observation, sent: Sent) -> bool:
    """Whether the burst can have come through that channel. Its samples may have been scaled or filtered since."""
    layout, course = observation.layout, truth.course
    if course.is_gain:
        received, known = fft_windows(layout, observation.samples).T, to_samples(layout.waveform, sent.grid).T
        residual = received - known * course.values.T
    else:
        residual, known = observation.grid - sent.grid * as_received(course, layout), sent.grid
    # Neighbours share a wrong channel, and do not share noise.
    errors, energies = (residual * known.conj()).astype(complex), np.abs(known) ** 2
    misfit = np.vdot(errors[:-1], errors[1:]).real / (np.vdot(energies[:-1], energies[1:]) + 1e-12)
    chance = EVIDENCE * np.vdot(errors, errors).real / np.vdot(energies, energies) / math.sqrt(errors.size)
    return bool(misfit < MOST_MISFIT * truth.power + chance)


def _delayed(
    waveform: Waveform, parts: Complex, carriers: Ints, products: Complex, energies: Real, times: Real
) -> Complex:
    """(n_rows, n_used) the sum of `parts` (n_parts, n_rows, n_used) at the delay, and its ramp, that fit best.

    `products` are the cells times the conjugate of what they sent. Each row's phase is left free.
    """
    size = DELAY_GRID * waveform.fft_size
    spectrum = np.zeros((min(len(times), DELAY_GRID_ROWS), size), complex)
    spectrum[:, waveform.carriers] = (products * parts[0].conj())[: len(spectrum)]
    peak = int(np.argmax(np.sum(np.abs(np.fft.ifft(spectrum)) ** 2, axis=0)))
    delay, drift = (peak - size * (peak > size / 2)) / DELAY_GRID, 0.0
    per_sample = -2 * np.pi * carriers / waveform.fft_size  # (n_parts, n_used) radians for a sample of delay
    line = np.array([np.ones(len(times)), times / max(times[-1], 1)])

    def shifted() -> Complex:
        moved = parts * np.exp(1j * delay * per_sample)[:, None]
        if not drift:
            return moved
        return np.array([with_ramp(part, drift * rates, times) for part, rates in zip(moved, per_sample, strict=True)])

    for _ in range(DELAY_STEPS):
        moved = shifted()
        responses, slopes = moved.sum(axis=0), np.sum(moved * (1j * per_sample[:, None]), axis=0)
        weighted = energies * responses
        strengths = np.vecdot(responses, weighted).real + 1e-300
        # The part of a change of delay that a row's own phase and size cannot mimic.
        slopes = slopes - responses * (np.vecdot(weighted, slopes) / strengths)[:, None]
        pulls = np.vecdot(slopes, products) * np.exp(-1j * np.angle(np.vecdot(responses, products)))
        information = np.vecdot(slopes, energies * slopes).real
        step = np.linalg.lstsq((line * information) @ line.T, line @ pulls.real, rcond=1e-9)[0]
        delay, drift = delay + float(step[0]), drift + float(step[1]) / max(times[-1], 1)
    return np.asarray(shifted().sum(axis=0))


def _common_phase(matches: Complex, strengths: Real, times: Real, noise_var: float) -> Real:
    """(n_rows,) from each row's match with a moving channel, whose common phase the receiver has partly taken out."""
    rough = np.unwrap(np.angle(np.convolve(matches, np.ones(PHASE_ROWS))[PHASE_ROWS // 2 :][: len(times)]))
    middle = float(rough.mean())
    measured = rough - middle + (matches * np.exp(-1j * rough)).imag / strengths
    sizes = np.sqrt(strengths / strengths.mean())[:, None]
    phase_var = noise_var / float(strengths.mean())  # twice that of a real value
    shares = np.full(len(times), 1 / len(times))
    received, sent = (measured[:, None] * sizes).astype(np.complex64), sizes.astype(np.complex64)
    found = expand(products_of(received, sent, np.arange(1), 1.0), times, shares, most_orders(len(times)))
    orders = found.coefficients[:, 0].real
    above = np.flatnonzero(orders[1:] ** 2 > PHASE_EVIDENCE * phase_var)
    kept = above[-1] + 3 if len(above) else 2
    phases: Real = middle + orders[:kept] @ found.basis[:kept, 0]
    return phases


def _is_flat_fading(waveform: Waveform, channel: TrueChannel) -> bool:
    return waveform.flat and channel.moves and channel.taps.shape[1] == 1


def _instants(layout: Layout, offsets: Real) -> Real:
    """(n_rows, n_offsets) in samples of the air from the burst's start, from offsets into each symbol."""
    waveform = layout.waveform
    instants: Real = (pulse_reach(waveform) + layout.starts[:, None] + offsets) * waveform.oversampling
    return instants


def _responses(layout: Layout, channel: TrueChannel, carriers: Ints) -> Complex:
    """(n_rows, n_carriers) in the middle of each symbol; one row if the channel stands still."""
    waveform = layout.waveform
    delays = np.arange(channel.taps.shape[1]) / waveform.oversampling
    steering = np.exp(-2j * np.pi / waveform.fft_size * np.outer(delays, carriers))
    middles = _instants(layout, np.array([(waveform.fft_size - 1) / 2]))[:, 0]
    responses: Complex = (channel.taps_at(middles) if channel.moves else channel.taps) @ steering * waveform.scale
    return responses


def _gains(layout: Layout, channel: TrueChannel) -> Complex:
    """(n_rows, fft_size)."""
    waveform = layout.waveform
    return channel.taps_at(_instants(layout, np.arange(float(waveform.fft_size))))[..., 0] * waveform.scale


def _pulses(waveform: Waveform, carriers: Ints) -> Real | float:
    """The response of the transmitter's pulse and the receiver's matched filter together."""
    if waveform.oversampling == 1:
        return 1.0
    taps = pulse_taps(waveform)
    times = (np.arange(len(taps)) - len(taps) // 2) / waveform.oversampling
    response: Real = (np.cos(2 * np.pi * np.outer(carriers, times) / waveform.fft_size) @ taps) ** 2
    return response
