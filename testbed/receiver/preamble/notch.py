"""A notch filter for preambles under a strong narrowband interferer, which repeats as they do and pulls their CFO.

The sign of such a preamble is an onset: the samples repeat, and then the power that does not repeat rises. To be cheap,
the test reads only the first few samples of each step. Steps count from the capture's start, so that nothing depends on
how the stream was cut into blocks.
"""

import math
from collections.abc import Iterator

import numpy as np

from testbed.common.arrays import Complex, Ints
from testbed.common.jit import kernel
from testbed.common.power import abs2
from testbed.receiver.buffer import SampleBuffer
from testbed.receiver.preamble.autocorrelation import repetition_sums

STEP, READ = 64, 16  # samples in a step, and how many of them are read
LAG = 8  # an interferer of a tenth of the band still repeats after it, and 802.11's short training does not yet
SIDE = 4  # steps that are compared, before an onset and after it
REPEATING = 0.6  # the share of the power before an onset that repeats
SCREENING = 0.55  # the same in a single step, which is noisier
RISE = 2.2  # the factor by which the power that does not repeat rises at an onset
HARMFUL = 0.06  # the interferer's power over the burst's, from which on it is worth a notch
EARLY, LATE = 2 * STEP, 3 * STEP  # the burst begins within so many samples before or after the onset
SPECTRUM = 256  # samples in a periodogram, and taps of the filter
BURST_BINS = 0.4  # the share of the band that a burst surely fills; the weakest of its bins there tells its level
ROUNDING = 2e-5  # of the power; so much counts as not repeating even in a pure tone


def margin_with_notch(margin: int) -> int:
    """The samples that `masked_spans` reads on either side of its span, given the same `margin`."""
    return max(EARLY + LATE + margin, LATE + (2 * SIDE + 1) * STEP)


def masked_spans(buffer: SampleBuffer, span: range, margin: int) -> Iterator[tuple[range, SampleBuffer]]:
    """Each part of `span` in which a masked burst may begin, and its samples through the notch, with this margin."""
    for onset in _onsets(buffer, span.start - LATE + 1, span.stop + EARLY):
        start, stop = onset - EARLY, onset + LATE
        filtered = _filtered(buffer.take(start - margin, stop + margin), _notch_taps(buffer, onset))
        yield range(max(start, span.start), min(stop, span.stop)), buffer.replaced(start - margin, filtered)


def _notch_taps(buffer: SampleBuffer, onset: int) -> Complex:
    """A filter that turns down whatever stood above the burst's level before the onset, by the window method."""
    before = buffer.take(onset - STEP - SPECTRUM, onset - STEP)
    after = buffer.take(onset + STEP, onset + STEP + SPECTRUM)
    interferer, burst = (np.abs(np.fft.fft(each * np.hanning(len(each)))) ** 2 for each in (before, after))
    level = np.sort(burst)[-int(BURST_BINS * SPECTRUM)] + 1e-300
    widened = np.max([np.roll(interferer, shift) for shift in range(-2, 3)], axis=0)  # by the window's main lobe
    gains = (level / np.maximum(widened / 2, level)) ** 2  # 1 up to twice the burst's level, and steeply down beyond
    taps: Complex = np.fft.fftshift(np.fft.ifft(gains)) * np.hanning(len(gains) + 1)[:-1]
    return taps


def _filtered(samples: Complex, taps: Complex) -> Complex:
    """Without the filter's delay."""
    size = 1 << (len(samples) + len(taps)).bit_length()
    convolved = np.fft.ifft(np.fft.fft(samples, size) * np.fft.fft(taps, size))
    return convolved[len(taps) // 2 :][: len(samples)].astype(np.complex64)


def _onsets(buffer: SampleBuffer, start: int, stop: int) -> list[int]:
    """Their indices, from `start` until `stop`. Each is tested against its neighbours, which takes 2 * SIDE steps."""
    first, last = math.ceil(start / STEP) - 2 * SIDE, math.ceil(stop / STEP) + 2 * SIDE
    steps = np.empty(last - first, np.int64)
    count = _find_onsets(buffer.take_at_bandwidth(first * STEP, last * STEP), -first % SIDE, steps)
    return [(first + step) * STEP for step in steps[:count].tolist()]


@kernel
def _find_onsets(samples: Complex, phase: int, steps: Ints) -> int:
    """Fill in the first `steps`, and return how many there are.

    One step in SIDE, from `phase` on, is screened. Only where that one repeats are the next ones tested.
    """
    count, stop = 0, len(samples) // STEP - 2 * SIDE
    for screened in range(SIDE + phase, stop - 1, SIDE):
        product, _, _, energy = repetition_sums(samples, screened * STEP, READ, LAG)
        if abs2(product) > (SCREENING * energy / 2) ** 2:
            for step in range(max(screened + 1, 2 * SIDE), min(screened + 1 + SIDE, stop)):
                if _is_onset(samples, step):
                    steps[count] = step
                    count += 1
    return count


@kernel
def _is_onset(samples: Complex, step: int) -> bool:
    interferer, rest = _powers(samples, step - SIDE)
    if not interferer > REPEATING * (interferer + rest):
        return False
    rise = _rise(samples, step)
    if not (rise > RISE and interferer > HARMFUL * rise * rest):
        return False
    n_higher = 0
    for other in range(step - SIDE, step + SIDE + 1):
        n_higher += other != step and _rise(samples, other) >= rise
    return n_higher == 0


@kernel
def _rise(samples: Complex, step: int) -> float:
    return _powers(samples, step)[1] / _powers(samples, step - SIDE)[1]


@kernel
def _powers(samples: Complex, first: int) -> tuple[float, float]:
    """The power that repeats in SIDE steps from `first` on, and the power that does not. Both are without DC."""
    product, early, late, energy = 0j, 0j, 0j, 0.0
    for step in range(first, first + SIDE):
        sums = repetition_sums(samples, step * STEP, READ, LAG)
        product, early, late, energy = product + sums[0], early + sums[1], late + sums[2], energy + sums[3] / 2
    repeating = math.sqrt(abs2(product - late * early.conjugate() * (1 / (SIDE * READ))))
    of_dc = (abs2(early) + abs2(late)) / (2 * SIDE * READ)
    return repeating, (1 + ROUNDING) * energy - of_dc - repeating + 1e-300
