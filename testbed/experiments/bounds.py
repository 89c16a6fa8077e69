"""The benchmarks that a sweep scores beside its estimators, and the help from the truth that the papers allow."""

from dataclasses import replace

import numpy as np

from testbed.common.arrays import Complex
from testbed.estimators.finite_alphabet.roots import nearest_rotation
from testbed.estimators.least_squares import least_squares
from testbed.estimators.model import Estimate, Observation, Track
from testbed.estimators.projection import denoise
from testbed.estimators.score import Reference
from testbed.experiments.plan import Ambiguity
from testbed.phy.constellations import CONSTELLATIONS
from testbed.phy.layout import Layout
from testbed.phy.modulation import fft_windows, to_samples
from testbed.scoring.nmse import align, row_errors
from testbed.scoring.rows import burst_mean
from testbed.scoring.sync_errors import with_sync_errors

WINDOWS = (120, 48, 18, 7, 3, 1)  # symbols
MOST_GAIN_TERMS = 96


def as_estimate(reference: Reference, layout: Layout) -> Estimate:
    channel = reference.channel
    if channel.is_gain or len(channel.values) == 1:
        return Estimate(reference.response, gain=channel.values if channel.is_gain else None)
    rows = np.arange(layout.n_rows)
    responses = with_sync_errors(channel.values, channel.sync_errors, layout)
    return Estimate(reference.response, Track(rows, np.c_[rows, rows + 1], responses))


def known_data(observation: Observation, sent: Complex, truth: Reference, taps: int) -> Estimate:
    """Denoised least squares with every sent symbol known; on a moving channel, over the window that does best."""
    layout = observation.layout

    def fit(rows: slice) -> Complex:
        values, error_var = least_squares(observation.grid[rows], sent[rows], observation.noise_var)
        return denoise(observation.waveform, values, error_var, taps)

    def error(estimate: Estimate) -> float:
        return burst_mean(row_errors(align(estimate, truth.channel, layout), truth.channel), layout)

    best = Estimate(fit(slice(None)))
    if truth.channel.is_gain:
        return Estimate(best.response, gain=_fit_gain(observation, sent))
    for window in WINDOWS if len(truth.channel.values) > 1 else ():
        hop = max(window // 6, 1)
        rows = np.arange(0, len(sent), hop)
        firsts = rows + (hop - window) // 2
        spans = np.c_[firsts, firsts + window].clip(0, len(sent))
        tracked = Estimate(best.response, Track(rows, spans, np.array([fit(slice(*span)) for span in spans])))
        if error(tracked) < error(best):
            best = tracked
        elif window < len(sent):
            break
    return best


def settled(estimate: Estimate, truth: Reference, layout: Layout, ambiguity: Ambiguity) -> Estimate:
    """A blind estimate with its root of unity, or its complex scale, taken from the truth as the papers do."""
    if ambiguity == "pilots":
        return estimate
    found, wanted = np.broadcast_arrays(align(estimate, truth.channel, layout).values, truth.channel.values)
    factor = np.vdot(found, wanted) / (np.vdot(found, found).real + 1e-300)
    if ambiguity == "true-root":
        factor = nearest_rotation(factor, max(CONSTELLATIONS[index].symmetry for index in layout.constellations))
    track = estimate.track and replace(estimate.track, responses=estimate.track.responses * factor)
    gain = None if estimate.gain is None else estimate.gain * factor
    return replace(estimate, response=estimate.response * factor, track=track, gain=gain)


def _fit_gain(observation: Observation, sent: Complex) -> Complex:
    """(n_rows, fft_size): for each symbol a least-squares polynomial, of the order that Akaike's criterion prefers."""
    waveform, noise_var = observation.waveform, observation.noise_var
    received = fft_windows(observation.layout, observation.samples)
    n_terms = min(max(waveform.fft_size // 5, 1), MOST_GAIN_TERMS)
    basis, _ = np.linalg.qr(np.polynomial.legendre.legvander(np.linspace(-1, 1, waveform.fft_size), n_terms - 1))
    gain = np.empty(received.shape, complex)
    for row, samples in enumerate(to_samples(waveform, sent)):
        lower = np.linalg.cholesky((basis.T * (np.abs(samples) ** 2 + 1e-6)) @ basis)
        whitened = np.linalg.solve(lower, basis.T @ (samples.conj() * received[row]))
        kept = int(np.argmax(np.cumsum(np.abs(whitened) ** 2 - 2 * noise_var))) + 1
        gain[row] = basis[:, :kept] @ np.linalg.solve(lower[:kept, :kept].T, whitened[:kept])
    return gain
