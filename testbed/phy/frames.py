"""From equalised cells to a frame's bytes, in one compiled call."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from testbed.common.arrays import Bits, Complex, Ints, Real
from testbed.common.jit import kernel
from testbed.phy.coding import convolve
from testbed.phy.constellations import map_bits, mean_squared_distance, soft_bits
from testbed.phy.equaliser import Equalised
from testbed.phy.framing import KINDS, checks_hold, pad, read_psdu
from testbed.phy.layout import Layout
from testbed.phy.viterbi import viterbi


class Frame(NamedTuple):
    bits: Bits  # (n_padded_bits,) as they would have entered the encoder: still scrambled
    psdu: bytes
    fcs_ok: bool | None
    evm: float  # mean squared distance of the data from the points that carry these bits


class Coding(NamedTuple):
    """How a layout's cells carry its bytes, for compiled code."""

    alphabet: Ints
    order: Ints
    taps: Bits
    n_framed_bits: int
    n_padded_bits: int
    length: int
    kind: int


@lru_cache(64)
def coding_of(layout: Layout) -> Coding:
    cells, code, kind = layout.data, layout.waveform.code, KINDS[layout.waveform.framing]
    sizes = layout.n_framed_bits, layout.n_padded_bits, layout.length
    return Coding(cells.alphabet, cells.order, code.taps, *sizes, kind)


def read_frame(layout: Layout, data: Equalised) -> Frame:
    return checked_frame(layout, *decode_cells(*data, coding_of(layout)))


def checked_frame(layout: Layout, bits: Bits, octets: Bits, evm: float) -> Frame:
    psdu = octets.tobytes()
    return Frame(bits, psdu, checks_hold(layout.waveform, psdu), evm)


@kernel
def decode_cells(values: Complex, weights: Real, coding: Coding) -> tuple[Bits, Bits, float]:
    """A Frame's bits, the bytes of its PSDU, and its EVM."""
    alphabet, order, taps, n_framed_bits, n_padded_bits, length, kind = coding
    memory = len(taps) - 1
    soft = soft_bits(values, weights, alphabet, order, n_padded_bits * taps.shape[1])
    framed = viterbi(soft, memory, n_framed_bits) if memory else (soft[:n_framed_bits] > 0).view(np.uint8)
    padded = pad(framed, n_padded_bits, kind)
    points = map_bits(convolve(padded, taps) if memory else padded, order, alphabet)
    return padded, read_psdu(framed, length, kind), mean_squared_distance(values, points)
