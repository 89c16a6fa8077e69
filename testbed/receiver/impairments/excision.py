"""Interference that fills only a few dimensions of a symbol: a narrow band, or a few samples.

Either leaks into all carriers, but in a way that the other carriers, the pilots and the unused bins can tell. Each
cell's share is predicted from all the other cells (Gaussian conditioning), in turns with soft decisions.
"""

from typing import NamedTuple

import numpy as np

from testbed.common.arrays import Complex, Real
from testbed.phy.layout import Layout
from testbed.receiver.impairments.channel_tracking import decide
from testbed.receiver.impairments.noise import median, noise_per_cell

ITERATIONS = 8
STANDS_OUT = 4.0  # times the floor: a carrier under a narrow band, or a line of its spectrum
LOUD_ROW = 1.5  # times the floor, on all carriers: a row that an impulse has hit
LOUD_SAMPLE = 3.0  # times the row's median: a sample of that impulse
LONGEST_IMPULSE_ROWS = 3  # a longer run of loud rows is another burst or the like
MOST_LOUD_ROWS = 24  # each costs a matrix inversion in every iteration
DOUBT = 2.0  # decisions under a narrow band are wrong more often than their variance says
KEPT_IMPULSE = 0.3  # of its power in the last iteration, since wrong decisions hide a part of it
LARGEST_FFT = 256  # beyond it the matrices cost too much, and a narrow band leaks into few of the carriers


class Excised(NamedTuple):
    """Each is (n_rows, n_used)."""

    grid: Complex  # with less interference
    channel: Complex
    noise: Real  # that stays in the grid


def excised(layout: Layout, cells: Complex, channel: Complex, noise: Real) -> Excised | None:
    """None if there is no interference of this kind.

    `cells` and `noise` are (n_rows, fft_size); the others are (n_rows, n_used).
    """
    bins, floor = layout.waveform.bins, float(noise.min())
    is_loud = noise.min(axis=1) > LOUD_ROW * floor
    if np.convolve(is_loud, np.ones(LONGEST_IMPULSE_ROWS + 1, int)).max() > LONGEST_IMPULSE_ROWS:
        return None
    is_jammed = ~is_loud & (noise[:, bins].max(axis=1) > STANDS_OUT * floor)
    if is_loud.sum() > MOST_LOUD_ROWS or layout.waveform.fft_size > LARGEST_FFT or not (is_loud | is_jammed).any():
        return None
    # The gain that was fitted to a loud row is spoilt too, so the rows on either side tell its channel.
    quiet, fitted, channel = np.flatnonzero(~is_loud), channel, channel.copy()
    after = np.searchsorted(quiet, np.flatnonzero(is_loud))
    channel[is_loud] = (fitted[quiet.take(after - 1, mode="clip")] + fitted[quiet.take(after, mode="clip")]) / 2
    transform = np.fft.fft(np.eye(cells.shape[1]), norm="ortho")
    cleaned, noise, strengths = cells.copy(), noise.copy(), np.abs(channel) ** 2
    noise[np.ix_(is_loud, bins)] = 100 * strengths.mean()  # decisions in such a row begin from nothing
    powers: dict[int, Real] = {}  # of the impulse in each sample of a loud row
    for _ in range(ITERATIONS):
        sent, sent_var = decide(layout, cleaned.take(bins, axis=1), channel, noise.take(bins, axis=1))
        left, decision_var = cells.copy(), np.zeros(cells.shape, np.float32)
        left[:, bins] -= channel * sent
        decision_var[:, bins] = strengths * sent_var
        if is_jammed.any():
            covariance = transform @ _narrowband(left[is_jammed], floor) @ transform.conj().T
            own_var = floor + DOUBT * decision_var[is_jammed].mean(axis=0)
            predicted, _ = _from_the_others(left[is_jammed], covariance, own_var)
            cleaned[is_jammed] = cells[is_jammed] - predicted
            energies = np.abs(left - (cells - cleaned)) ** 2 + decision_var + 1e-3 * floor  # never quite zero
            noise[~is_loud] = noise_per_cell(energies, bins)[~is_loud]
        for row in np.flatnonzero(is_loud).tolist():
            if row not in powers:
                powers[row] = _impulse(left[row])
            covariance = (transform * powers[row]) @ transform.conj().T
            predicted, variances = _from_the_others(left[row : row + 1], covariance, floor + decision_var[row])
            cleaned[row], noise[row] = cells[row] - predicted[0], np.maximum(variances - decision_var[row], floor)
            powers[row] = np.maximum(_impulse(left[row]), KEPT_IMPULSE * powers[row])
    return Excised(cleaned.take(bins, axis=1), channel, noise.take(bins, axis=1))


def _narrowband(left: Complex, floor: float) -> Complex:
    """(fft_size, fft_size) the covariance in time of what stands out in the spectrum of these rows."""
    size = left.shape[1]
    taper = np.blackman(size + 2)[1:-1]
    tapered = np.fft.ifft(left, norm="ortho") * taper
    spectrum = np.mean(np.abs(np.fft.fft(tapered, 2 * size)) ** 2, axis=0) / (taper @ taper)
    least = STANDS_OUT * max(floor, median(spectrum))
    correlation = np.fft.ifft(np.where(spectrum > least, spectrum, 0))
    return correlation.take(np.subtract.outer(np.arange(size), np.arange(size)))


def _impulse(left: Complex) -> Real:
    """(fft_size,) the power that stands out in the samples of one row."""
    powers = np.abs(np.fft.ifft(left, norm="ortho")) ** 2
    near = (np.roll(powers, 1) + powers + np.roll(powers, -1)) / 3
    return np.where(near > LOUD_SAMPLE * median(near), near, 0)


def _from_the_others(left: Complex, covariance: Complex, own_var: Real) -> tuple[Complex, Real]:
    """Each cell of `left` (n, fft_size) as the rest of its row predicts it, and the variance (fft_size,) that stays."""
    precision = np.linalg.inv(covariance + np.diag(own_var))
    variances = 1 / precision.diagonal().real
    return left - left @ precision.T * variances, variances
