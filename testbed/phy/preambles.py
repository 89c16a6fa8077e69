"""The named preambles, and the samples that open every burst."""

from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from testbed.common.arrays import Complex, Ints
from testbed.phy import sequences
from testbed.phy.fields import Repetition, Samples, Training, periodic
from testbed.phy.waveform import Waveform

# Each field is its sequence, A or B, and the sign of each repetition. B is 802.11a's short sequence.
NAMED_PREAMBLES = {
    "802.11a": (("B", "++++++++++"),),
    "marked": (("B", "+++++++++-"),),
    "broadcast": (("A", "+-+--"), ("B", "++++-")),
    "downlink": (),
    "none": (),
    "uplink-short": (("B", "++++-"),),
    "uplink-long": (("B", "+++++++++-"),),
    "direct-link": (("B", "+++++++++-"),),
}
_STANDARD = {
    "A": (sequences.SECTION_A_TONES, sequences.SECTION_A_VALUES),
    "B": (sequences.SHORT_TONES, sequences.SHORT_VALUES),
}
_STANDARD_PERIOD, _STANDARD_FFT_SIZE = 16, 64


def parse_signs(text: str) -> tuple[int, ...]:
    return tuple(1 if sign == "+" else -1 for sign in text)


def named_preamble(name: str, fft_size: int, carriers: Ints) -> list[Samples]:
    """The standards' own fields up to 64 carriers; beyond that they grow with the symbol, as delay spreads do."""
    period = _STANDARD_PERIOD * -(-fft_size // _STANDARD_FFT_SIZE)
    fields = []
    for sequence, signs in NAMED_PREAMBLES[name]:
        tones, values = _STANDARD[sequence]
        if period > _STANDARD_PERIOD:
            tones = np.arange(-period // 2, period // 2) + tones[0] % 1
            tones = tones[tones != 0]
            values = sequences.seeded_qpsk(f"preamble {sequence}", len(tones))
        # Stay within the band of the data, unless that leaves too few tones to find the timing by.
        inside = (tones * fft_size / period >= carriers[0]) & (tones * fft_size / period <= carriers[-1])
        if inside.sum() >= 8:
            tones, values = tones[inside], values[inside]
        fields.append(periodic(sum_of_tones(period, tones, values), parse_signs(signs)))
    return fields


def sum_of_tones(period: int, tones: ArrayLike, values: ArrayLike) -> Complex:
    """(period,) samples of unit power. The tones are in cycles per period."""
    spectrum = np.exp(2j * np.pi * np.outer(np.arange(period), np.asarray(tones)) / period)
    samples: Complex = spectrum @ np.asarray(values) / np.linalg.norm(np.asarray(values))
    return samples


def default_training(fft_size: int, carriers: Ints) -> Complex:
    """802.11a's long sequence where it covers the used carriers, else a seeded one with low peaks: (n_used,)."""
    if fft_size == _STANDARD_FFT_SIZE and np.isin(carriers, sequences.LONG_CARRIERS).all():
        values, places = sequences.LONG_VALUES, np.searchsorted(sequences.LONG_CARRIERS, carriers)
    else:
        values, places = sequences.seeded_qpsk("training", carriers[-1] - carriers[0] + 1), carriers - carriers[0]
    return np.asarray(values[places])


def known_symbols(waveform: Waveform, field: Training) -> Complex:
    """The samples (n,) of a field whose values are all known, scaled as transmitted."""
    bins = np.zeros((len(field.values), waveform.fft_size), complex)
    bins[:, waveform.bins] = field.values
    bodies, pieces = np.fft.ifft(bins, norm="ortho") * waveform.scale, []
    for index, prefix in enumerate(np.resize(field.prefixes, field.count)):
        body = bodies[index % len(bodies)]
        pieces += [body[len(body) - prefix :], body, np.zeros(field.is_padded * waveform.guard)]
    return np.concatenate(pieces)


@lru_cache(16)
def preamble_samples(waveform: Waveform) -> Complex:
    """(waveform.preamble_samples,) the known fields that open a burst, without windowing."""
    pieces = [
        known_symbols(waveform, field) if isinstance(field, Training) else field.samples
        for field in waveform.preamble
        if isinstance(field, Training | Samples)
    ]
    return np.concatenate([np.zeros(0), *pieces]).astype(np.complex64)


@lru_cache(32)  # each new receiver asks three times
def repetitions(waveform: Waveform) -> list[Repetition]:
    """Every stretch of the preamble that holds two periods or more, in order of time."""
    found, start = [], 0
    for field in waveform.preamble:
        if isinstance(field, Samples):
            found += [each._replace(start=start + each.start) for each in field.repetitions]
        elif isinstance(field, Training):
            found += [each._replace(start=start) for each in repeated_symbols(waveform, field)]
        start += waveform.samples_in(field)
    return [repetition for repetition in found if repetition.length >= repetition.lag]


def repeated_symbols(waveform: Waveform, field: Training) -> tuple[Repetition, ...]:
    """Equal symbols repeat as a whole. One that fills only every n-th carrier has n equal parts (Schmidl and Cox)."""
    later = set(np.resize(field.prefixes, field.count)[1:].tolist())
    if np.any(field.values != field.values[0]) or len(later) > 1 or max(later, default=0) > field.prefixes[0]:
        return ()
    padding = field.is_padded * waveform.guard
    if later <= {0} and not padding:
        lag = waveform.fft_size
        if field.count == 1:
            lag //= int(np.gcd.reduce([lag, *waveform.carriers[field.values[0] != 0]]))
    elif later:
        lag = waveform.fft_size + padding + later.pop()
    else:
        return ()
    return (Repetition(0, waveform.samples_in(field) - lag, lag),)
