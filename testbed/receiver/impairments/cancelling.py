"""What can be subtracted from a burst: tones, DC and the two IQ images, in one weighted least-squares fit."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from testbed.common.arrays import Complex, Real
from testbed.receiver.impairments.noise import median
from testbed.receiver.impairments.tones import Tone

EVIDENCE = 16.0  # times one cell's noise, which a term must explain if it is not to be chance
LEAST_SHARE = 0.01  # of the noise in all cells, which it must explain to be worth it
CLEAR_END = 0.02  # of what an image explains; by so much one end's must beat the other's to be told from it
RIDGE = 1e-5  # keeps the fit stable where two terms look alike


class AdditiveImpairments(NamedTuple):
    tones: tuple[Tone, ...] = ()
    dc: complex = 0
    rx_image: complex = 0
    tx_image: complex = 0
    is_end_known: bool = True  # without a carrier offset or multipath, either end's image looks like the other's

    def removed_from(self, samples: Complex, times: Real) -> Complex:
        """All but the sender's image, which has passed the channel and so is taken out of the grid."""
        cleaned = samples - np.complex64(self.dc)
        if self.rx_image:
            cleaned -= np.complex64(self.rx_image) * samples.conj()
        for tone in self.tones:
            cleaned -= tone.at(times)
        return cleaned * np.float32(1 / (1 - abs(self.rx_image) ** 2))  # the image's image had lessened the signal


class Residual(NamedTuple):
    """What is left of a burst without its signal and the impairments so far. Arrays are (n_rows, fft_size)."""

    cells: Complex
    weights: Real  # the inverse variance of each cell's noise
    tx_image: Complex | None  # what a sender's image of size 1 would add; None if the data are not known


def refit(
    before: AdditiveImpairments,
    left: Residual,
    samples: Complex,
    times: Real,
    row_times: Real,
    spectra_of: Callable[[Complex], Complex],
) -> tuple[AdditiveImpairments, float]:
    """Better estimates, and the share of the noise that they explain and the earlier ones did not.

    `spectra_of` demodulates anything that is shaped like the burst's `samples`, which were heard at `times`. The
    terms are, in order: each tone, each tone's error of frequency, DC, the receiver's image and the sender's.
    """
    tones = [spectra_of(tone._replace(amplitude=1).at(times)) for tone in before.tones]
    half = before.tones[0].middle if before.tones else 1.0
    # A tone's frequency is improved by Gauss-Newton: a small error adds the tone times the time.
    terms = [*tones, *(tone * (row_times[:, None] / half - 1).astype(np.float32) for tone in tones)]
    terms.append(spectra_of(np.ones_like(samples)))
    sizes = [*(tone.amplitude for tone in before.tones), *[0] * len(tones), before.dc]
    if left.tx_image is not None:
        terms += [spectra_of(samples.conj()), left.tx_image]
        sizes += [before.rx_image, before.tx_image]
    roots = np.sqrt(left.weights).ravel()
    shapes = np.array(terms).reshape(len(terms), -1)
    basis = shapes * roots
    gram = (basis.conj() @ basis.T).astype(complex)
    gram += np.diag(RIDGE * gram.diagonal() + 1e-30)
    matches = basis.conj() @ (left.cells.ravel() * roots) + gram @ sizes

    def fit(kept: list[int]) -> tuple[Complex, float]:
        solution = np.zeros(len(terms), complex)
        solution[kept] = np.linalg.solve(gram[kept][:, kept], matches[kept])
        return solution, float(np.vdot(matches, solution).real)

    # The tones are always kept. Of the other terms, the one that explains most joins them, until none is worth it.
    dc_term = 2 * len(tones)
    kept, least = [*range(dc_term)], max(EVIDENCE, LEAST_SHARE * left.cells.size)
    (solution, explained), is_end_known = fit(kept), True
    while rest := {term: fit([*kept, term]) for term in range(len(terms)) if term not in kept}:
        best = max(rest, key=lambda term: rest[term][1])
        if not rest[best][1] > explained + least:
            break
        images = [rest[term][1] for term in rest if term > dc_term]
        if best > dc_term and len(images) == 2:
            is_end_known = abs(images[0] - images[1]) > max(EVIDENCE, CLEAR_END * (max(images) - explained))
        (solution, explained), kept = rest[best], [*kept, best]

    better = [
        Tone(tone.rad_per_sample + float(np.clip((slope / size).imag, -1, 1)) / half, complex(size), half)
        for tone, size, slope, term in zip(before.tones, solution, solution[len(tones) :], kept, strict=False)
        if abs(size) ** 2 * gram[term, term].real > EVIDENCE
    ]
    dc, rx_image, tx_image = [*solution[dc_term:].tolist(), 0, 0][:3]  # the images are 0 unless they were terms
    additive = AdditiveImpairments(tuple(better), dc, rx_image, tx_image, is_end_known or bool(rx_image and tx_image))
    # It is held against the usual noise, since a term's own error raises the noise on the carriers where it lies.
    change = (solution - sizes).astype(np.complex64) @ shapes
    return additive, float(np.vdot(change, change).real) * median(left.weights[::4]) / left.cells.size
