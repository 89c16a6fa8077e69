"""L-SIG and HT-SIG, the three symbols that announce an 802.11n frame.

They are sent like 802.11a's header, on its 52 carriers.
"""

import math
from fractions import Fraction
from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np

from testbed.common.arrays import Bits, Complex
from testbed.phy.coding import CODES, crc8, interleaver
from testbed.phy.sequences import LONG_CARRIERS
from testbed.phy.waveform import Mode, Waveform

SIGNAL_BITS = 48  # of HT-SIG, and of 802.11ac's VHT-SIG-A
CHECKED_BITS = 34  # that come before the CRC
LONG_GUARD, SHORT_GUARD = 16, 8  # samples
LEGACY_SIGNAL = 0b1101  # L-SIG always names 6 Mb/s
MAX_LENGTH = 65535
MAX_LEGACY_SYMBOLS = 1362  # of data that L-SIG's 4095 bytes can cover
_SYMBOL_SAMPLES = 80
_SERVICE_AND_TAIL_BITS = 16 + 6
_PILOTS = {-21: 1, -7: 1, 7: 1, 21: -1}
_WIDTHS = (7, 1, 16, 1, 1, 1, 1, 2, 1, 1, 2)  # of HtSignal's fields, in bits


class HtSignal(NamedTuple):
    """In the order sent."""

    mcs: int
    is_40_mhz: int = 0
    length: int = 0  # bytes of the PSDU; 0 in a frame that only sounds the channel
    smoothing: int = 1
    not_sounding: int = 1
    reserved: int = 1
    aggregation: int = 0
    stbc: int = 0
    ldpc: int = 0
    short_guard: int = 0
    extension_streams: int = 0

    @classmethod
    def from_word(cls, word: int) -> Self:
        values = []
        for width in _WIDTHS:
            word, value = divmod(word, 1 << width)
            values.append(value)
        return cls(*values)

    @classmethod
    def of(cls, waveform: Waveform, mode: Mode, length: int) -> Self:
        is_short, is_aggregate = waveform.guard == SHORT_GUARD, waveform.framing == "a-mpdu"
        return cls(
            mode.signal, length=length, smoothing=waveform.smoothing, aggregation=is_aggregate, short_guard=is_short
        )

    def bits(self) -> Bits:
        """(48,) with the CRC and the tail."""
        word = 0
        for value, width in zip(reversed(self), reversed(_WIDTHS), strict=True):
            word = word << width | value
        word |= crc8(word, CHECKED_BITS) << CHECKED_BITS
        return np.asarray(word >> np.arange(SIGNAL_BITS) & 1, np.uint8)


def checked_word(bits: Bits) -> int | None:
    """What (n,) bits hold before their CRC and tail, as a number with the first bit lowest; None if the CRC is wrong.

    802.11ax's header has 52 bits, and sends only the first half of the same CRC.
    """
    n_crc_bits = 8 if len(bits) == SIGNAL_BITS else 4
    n_checked = len(bits) - n_crc_bits - CODES["k7"].memory
    check, word = divmod(int.from_bytes(np.packbits(bits, bitorder="little").tobytes(), "little"), 1 << n_checked)
    return word if check == crc8(word, n_checked) % (1 << n_crc_bits) else None


def legacy_length(n_samples: int) -> int:
    """L-SIG's LENGTH: bytes that last as long at 6 Mb/s as HT-SIG and `n_samples` more, so that others keep quiet."""
    n_symbols = 2 + math.ceil(n_samples / _SYMBOL_SAMPLES)
    return 3 * n_symbols - 3  # a symbol holds three bytes, and SERVICE with the tail takes up as many


@lru_cache(64)
def longest_length(waveform: Waveform, mode: Mode) -> int:
    """The most bytes that HT-SIG can announce and L-SIG can cover."""
    n_symbols = MAX_LEGACY_SYMBOLS * _SYMBOL_SAMPLES // waveform.symbol_samples
    per_symbol = (waveform.n_used - len(waveform.pilots.places)) * mode.constellation.bits * Fraction(mode.code_rate)
    return min((int(n_symbols * per_symbol) - _SERVICE_AND_TAIL_BITS) // 8, MAX_LENGTH)


def signal_symbols(legacy_bits: Bits, ht_bits: Bits) -> Complex:
    """(3, 64) at unit power and without prefixes, from L-SIG's (24,) and HT-SIG's (48,) bits."""
    coded = CODES["k7"].encode(np.r_[legacy_bits, ht_bits]).reshape(3, -1)  # L-SIG's tail clears the encoder
    bins, data = np.zeros((3, 64), complex), LONG_CARRIERS[~np.isin(LONG_CARRIERS, list(_PILOTS))]
    bins[:, data] = (2.0 * coded[:, interleaver(len(data), 1)] - 1) * [[1], [1j], [1j]]
    bins[:, list(_PILOTS)] = list(_PILOTS.values())
    symbols: Complex = np.fft.ifft(bins) * 64 / np.sqrt(len(LONG_CARRIERS))
    return symbols
