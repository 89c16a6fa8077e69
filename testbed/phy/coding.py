"""Convolutional codes, puncturing and interleaving (IEEE 802.11a, 17.3.5.5 and 17.3.5.6)."""

from dataclasses import dataclass
from functools import cache, cached_property, lru_cache

import numpy as np

from testbed.common.arrays import Bits, Ints
from testbed.common.jit import kernel
from testbed.phy.viterbi import GENERATORS, viterbi

# Which outputs of the rate-1/2 code are sent: X is the first generator's, Y the second's.
PUNCTURING = {
    "1/2": ("1", "1"),
    "9/16": ("111111110", "111101111"),
    "2/3": ("11", "10"),
    "3/4": ("110", "101"),
    "5/6": ("11010", "10101"),
}
# HIPERLAN/2 makes room for the coded tail by dropping 12 of the first 156 coded bits.
TAIL_PUNCTURING = ("1111110111111" * 6, "1111111111110" * 6)


@dataclass(frozen=True)
class Code:
    name: str
    memory: int  # constraint length less one, and the number of tail bits; 0 is no code
    generators: tuple[int, ...]  # the highest bit taps the newest input

    @property
    def outputs(self) -> int:
        """Coded bits per input bit, before puncturing."""
        return len(self.generators)

    def encode(self, bits: Bits) -> Bits:
        """(n,) bits to the unpunctured codeword (n * outputs,)."""
        return convolve(bits, self.taps)

    def decode(self, soft: Ints, n_bits: int) -> Bits:
        """The first `n_bits` input bits, tail included, from the soft bits of the unpunctured codeword."""
        return decode_soft(soft, self.memory, n_bits)

    @cached_property
    def taps(self) -> Bits:
        """(memory + 1, outputs): whether each output takes the input of so many steps ago."""
        shifts = np.arange(self.memory, -1, -1)[:, None]
        return np.asarray(np.array(self.generators) >> shifts & 1, np.uint8)


CODES = {
    code.name: code for code in (Code("none", 0, (1,)), Code("k7", 6, GENERATORS[6]), Code("k5", 4, GENERATORS[4]))
}


@kernel
def convolve(bits: Bits, taps: Bits) -> Bits:
    """`Code.encode`."""
    if len(taps) == 1:
        return bits
    pairs, codeword = taps.reshape(-1).view(np.uint16), np.zeros(len(bits), np.uint16)  # both outputs in one word
    for delay in range(len(pairs)):
        delayed, pair = codeword[delay:], pairs[delay]
        for index in range(len(delayed) if pair else 0):
            delayed[index] ^= np.uint16(pair * np.uint16(bits[index]))
    return codeword.view(np.uint8)


@kernel
def decode_soft(soft: Ints, memory: int, n_bits: int) -> Bits:
    """`Code.decode`."""
    if memory:
        return viterbi(soft, memory, n_bits)
    bits = np.empty(n_bits, np.uint8)
    for index in range(n_bits):
        bits[index] = soft[index] > 0
    return bits


def _sent(pattern: tuple[str, str]) -> list[bool]:
    return [flag == "1" for pair in zip(*pattern, strict=True) for flag in pair]


def kept_positions(code_rate: str, count: int, tail_puncturing: bool) -> Ints:
    """The places in the unpunctured codeword of the first `count` bits that survive puncturing."""
    if code_rate not in PUNCTURING:
        return np.arange(count)
    pattern = _sent(PUNCTURING[code_rate])
    period, place = np.divmod(np.arange(count), sum(pattern))
    positions: Ints = period * len(pattern) + np.flatnonzero(pattern)[place]
    if tail_puncturing:
        head = _sent(TAIL_PUNCTURING)
        positions = np.r_[np.flatnonzero(head), len(head) + np.arange(2 * count)][positions]
    return positions


@cache
def interleaver(n_bits: int, width: int, columns: int = 16) -> Ints:
    """For each of a symbol's `n_bits` places on the carriers, which coded bit it takes.

    The first permutation reads the bits in `columns`, to part neighbours in frequency. The second, for `width`
    bits on every carrier, takes turns between strong and weak bits; the standard's formula needs whole columns.
    """
    source = np.argsort(np.arange(n_bits) % columns, kind="stable")
    group = width // 2
    if group < 2 or n_bits % (columns * group):
        return source
    place = np.arange(n_bits)
    rotated: Ints = place - place % group + (place + columns * place // n_bits) % group
    return source[rotated]


@lru_cache(4096)
def crc8(word: int, n_bits: int) -> int:
    """802.11n's check sum, x^8 + x^2 + x + 1, of so many bits. In both numbers the lowest bit is sent first."""
    register = 0xFF
    for place in range(n_bits):
        register = register >> 1 ^ 0xE0 * ((register ^ word >> place) & 1)
    return register ^ 0xFF
