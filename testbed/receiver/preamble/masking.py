"""Preambles that a strong narrowband interferer masks: it repeats as they do, and pulls their carrier offset.

Where the air repeats and then a burst begins on top, the search takes a second look through a notch filter. The test
reads a part of each step of samples, counted from the capture's start, so that it does not depend on the blocks.
"""

import math

import numpy as np

from testbed.common.arrays import Complex, Ints
from testbed.common.jit import kernel
from testbed.receiver.buffer import SampleBuffer
from testbed.receiver.preamble.detection import repetition_sums

STEP, READ = 64, 16  # samples
LAG = 8  # an interferer of a tenth of the band still repeats after it, and 802.11's short training does not yet
SIDE = 4  # steps that are compared before and after an onset
GLANCE, STEADY = 0.55, 0.6  # the correlation coefficient of the air before it: in one step, and in all
RISE = 2.2  # of the power that does not repeat
HARMFUL = 0.06  # the interferer's power over the burst's
EARLY, LATE = 2 * STEP, 3 * STEP  # the burst begins within so many samples of the onset
REACH = (2 * SIDE + 1) * STEP  # samples on either side of an onset that settle whether it is one
SPECTRUM = 256  # samples before the onset that show the interferer


def onsets(buffer: SampleBuffer, start: int, stop: int) -> list[int]:
    """The indices, from `start` until `stop`, near which a burst begins under an interferer."""
    first, last = -(-start // STEP) - 2 * SIDE, -(-stop // STEP) + 2 * SIDE
    found = np.empty(last - first, np.int64)
    count = _find_onsets(buffer.take_at_bandwidth(first * STEP, last * STEP), -first % SIDE, found)
    return [(first + step) * STEP for step in found[:count].tolist()]


def notched(buffer: SampleBuffer, onset: int, start: int, stop: int) -> SampleBuffer:
    """The samples from `start` until `stop`, with whatever stood above the burst's level before `onset` turned down."""
    before, after = (
        buffer.take(onset - SPECTRUM - STEP, onset - STEP),
        buffer.take(onset + STEP, onset + STEP + SPECTRUM),
    )
    size, samples = len(before), buffer.take(start, stop)
    taper = np.hanning(size)
    interferer, burst = (np.abs(np.fft.fft(each * taper)) ** 2 for each in (before, after))
    level = np.sort(burst)[-int(0.4 * SPECTRUM)] + 1e-300  # an oversampled burst fills only a part of the band
    interferer = np.max([np.roll(interferer, shift) for shift in range(-2, 3)], axis=0)
    taps = np.fft.fftshift(np.fft.ifft((level / np.maximum(interferer / 2, level)) ** 2)) * np.hanning(size + 1)[:-1]
    padded = 1 << (len(samples) + size).bit_length()
    filtered = np.fft.ifft(np.fft.fft(samples, padded) * np.fft.fft(taps, padded))[size // 2 :][: len(samples)]
    return buffer.replaced(start, filtered.astype(np.complex64))


@kernel
def _find_onsets(samples: Complex, phase: int, found: Ints) -> int:
    """Fill in the first of `found` with the steps where the rise is largest, and return how many.

    One step in SIDE, from `phase` on, is looked at first. Only where that repeats are the next ones worth a look.
    """
    count, stop = 0, len(samples) // STEP - 2 * SIDE
    for glance in range(SIDE + phase, stop - 1, SIDE):
        product, _, _, energy = repetition_sums(samples, glance * STEP, READ, LAG)
        if not product.real**2 + product.imag**2 > (GLANCE * energy / 2) ** 2:
            continue
        for step in range(max(glance + 1, 2 * SIDE), min(glance + 1 + SIDE, stop)):
            steady, other = _powers(samples, step - SIDE)
            if not steady * (1 - STEADY) > STEADY * other:
                continue
            rise = _powers(samples, step)[1] / other
            is_onset = rise > RISE and steady > HARMFUL * rise * other
            for rival in range(step - SIDE, step + SIDE + 1 if is_onset else 0):
                is_onset &= rival == step or _powers(samples, rival)[1] / _powers(samples, rival - SIDE)[1] < rise
            found[count] = step
            count += is_onset
    return count


@kernel
def _powers(samples: Complex, first: int) -> tuple[float, float]:
    """The power that repeats in SIDE steps, and the power that does not. Both are without DC."""
    product, early, late, energy = 0j, 0j, 0j, 0.0
    for step in range(first, first + SIDE):
        sums = repetition_sums(samples, step * STEP, READ, LAG)
        product, early, late, energy = product + sums[0], early + sums[1], late + sums[2], energy + sums[3] / 2
    product -= late * early.conjugate() * (1 / (SIDE * READ))
    dc = (early.real**2 + early.imag**2 + late.real**2 + late.imag**2) / (2 * SIDE * READ)
    steady = math.sqrt(product.real**2 + product.imag**2)
    return steady, (1 + 2e-5) * energy - dc - steady + 1e-300  # rounding must not leave nothing
