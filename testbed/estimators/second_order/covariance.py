"""A fit to the whole covariance of two symbols, under the carriers and pilots that the waveform really sends.

It needs neither white samples, as the correlation methods do, nor a covariance of full rank, as the subspace ones do.
"""

from dataclasses import replace

import numpy as np

from testbed.common.arrays import Complex
from testbed.estimators.ambiguity import settle
from testbed.estimators.finite_alphabet.roots import find_roots
from testbed.estimators.model import Declined, Estimate, Observation
from testbed.estimators.needs import CYCLIC_PREFIX, Need
from testbed.estimators.options import TAPS
from testbed.estimators.registry import estimator
from testbed.estimators.second_order.correlation import subspace_taps
from testbed.estimators.second_order.likelihood import Fit, Likelihood
from testbed.estimators.second_order.prefix import outer_product, prefix_correlation, prefix_form
from testbed.estimators.second_order.stacks import (
    data_samples,
    mean_product,
    sent_covariance,
    stack_rows,
    tap_form,
)

MAX_STACK = 400  # samples; each step's work grows with their cube
MIN_SYMBOLS = 4
RINGING = 2  # taps on either side of the guard, for filters and for paths between samples
FIRST_NOISE = 0.3  # of the samples' power. Starting this high smooths away most local minima.
LOADING = 0.03  # of the samples' power: directions weaker than this count as the noise space
SHIFT_EVIDENCE = 8.0  # nepers by which a cyclic shift must explain the carriers' phases better than none
LEAST_SHIFT = 0.5  # samples; a smaller one is more likely the rough fit's error
SHIFT_STEPS = 128  # to a sample


@estimator(
    "cp-covariance",
    source="Ours",
    blind=True,
    needs=[
        CYCLIC_PREFIX,
        Need(f"{MIN_SYMBOLS} symbols"),
        Need(
            f"at most {MAX_STACK} samples in two FFTs and a prefix",
            lambda burst: 2 * burst.waveform.fft_size + burst.waveform.guard <= MAX_STACK,
            "use cp-subspace or beam",
        ),
    ],
    options={"taps": TAPS},
)
def cp_covariance(observation: Observation, taps: int) -> Estimate:
    """The likeliest taps for the covariance of two symbols, with the true carriers and pilots."""
    layout, waveform = observation.layout, observation.waveform
    if taps > waveform.fft_size:
        raise Declined(f"{taps} taps are more than the FFT can tell apart; give taps={waveform.fft_size} or fewer")
    samples = data_samples(observation)
    delays = range(taps) if taps else range(-RINGING, waveform.guard + 1 + RINGING)
    heard = range(waveform.guard, 2 * waveform.symbol_samples)
    span = range(heard.start - delays[-1], heard.stop - delays[0])
    rows = stack_rows(layout, span)
    if not len(rows):
        raise Declined(f"needs at least {MIN_SYMBOLS} data symbols in a row; send a longer burst")

    measured, steering = mean_product(samples, rows, heard, heard), waveform.steering(np.array(delays))
    likelihood = Likelihood(measured, sent_covariance(layout, span))
    fits = [_rough_fit(likelihood, start) for start in _starts(observation, samples, likelihood, delays)]
    best = min(fits, key=lambda fit: fit.cost)

    # A cyclic shift would turn the pilots against each other, so it is looked for with their phases left open.
    loose = _rough_fit(Likelihood(measured, sent_covariance(layout, span, loose_pilots=True)), best.taps)
    shift = _cyclic_shift(observation, steering @ loose.taps)
    if is_shifted := abs(shift) >= LEAST_SHIFT:
        shifted = replace(layout, known=layout.known * waveform.steering(np.array([shift]))[:, 0])
        likelihood = Likelihood(measured, sent_covariance(shifted, span))
        best = _rough_fit(likelihood, loose.taps)

    best = likelihood.descend(best, 20, tolerance=0.1 / len(rows))
    response = steering @ (best.taps if taps else likelihood.shrink(best, len(rows)))
    if is_shifted:
        response *= waveform.steering(np.array([_cyclic_shift(observation, response)]))[:, 0]
    return settle(observation, response)


def _rough_fit(likelihood: Likelihood, start: Complex) -> Fit:
    return likelihood.descend(likelihood.start(start, FIRST_NOISE), 12, tolerance=0.05)


def _cyclic_shift(observation: Observation, response: Complex) -> float:
    """The delay, in samples, that the carriers show beyond `response`; 0 unless it is beyond doubt.

    A transmitter with several antennas rotates each symbol before it adds the prefix (cyclic delay diversity). That
    turns the carriers as a delay would, and leaves the data's covariance as it was. A few pilots cannot tell such a
    delay from its aliases, so it is read from the J-th power.
    """
    waveform = observation.waveform
    if waveform.spreading != "none":
        return 0.0
    roots = find_roots(observation)
    size = SHIFT_STEPS * waveform.fft_size // roots.order
    spectrum = np.zeros(size, complex)
    spectrum[waveform.carriers] = np.abs(response) * np.exp(
        1j * (np.angle(roots.powers) - roots.order * np.angle(response))
    )
    evidence = np.abs(np.fft.ifft(spectrum, norm="forward")) ** 2 / max(np.vdot(spectrum, spectrum).real, 1e-300)
    # Spaced carriers repeat the peak, so the smallest shift wins a tie.
    shifts = np.fft.fftfreq(size, SHIFT_STEPS / size)
    best = np.argmax(evidence - 1e-6 * np.abs(shifts))
    return float(shifts[best]) if evidence[best] > evidence[0] + SHIFT_EVIDENCE else 0.0


def _starts(observation: Observation, samples: Complex, likelihood: Likelihood, delays: range) -> list[Complex]:
    """Guesses (n_taps,) that go wrong in different ways.

    The spectrum's magnitude is the same with any of the channel's zeros mirrored, so each such mirror image is a
    local minimum. Only the prefix tells them apart, and all three guesses come from it.
    """
    from scipy.linalg import eigh

    guard, measured = observation.waveform.guard, likelihood.measured
    # cp-subspace with a soft edge to its noise space, which needs no full rank.
    leakage = tap_form(np.linalg.inv(measured + LOADING * np.eye(len(measured))), likelihood.sent)
    output = likelihood.output + 1e-6 * np.trace(likelihood.output).real * np.eye(len(delays))
    starts = [eigh(leakage, output)[1][:, 0]]
    if len(delays) <= observation.waveform.fft_size - guard + 1:
        correlation = prefix_correlation(observation.layout, samples, len(delays), delays[0])
        matched = prefix_form(outer_product(correlation, guard), guard)
        starts += [subspace_taps(correlation, guard), np.linalg.eigh(matched)[1][:, -1]]
    return starts
