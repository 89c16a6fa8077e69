"""Decode: from the equalised cells of bursts to their bits and bytes, and to the points that were sent.

    cells ─▶ soft bits ─▶ deinterleave, depuncture ─▶ Viterbi ─▶ descramble ─▶ PSDU ─▶ check sums
                                                         └─▶ encode and map again ─▶ points ─▶ EVM

Hard decisions come first. If they are a codeword already, they are the result, and no soft bits are made.
"""

from collections import defaultdict
from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from testbed.common.arrays import Bits, Complex, Ints, Real
from testbed.common.jit import kernel
from testbed.phy.coding import convolve, decode_soft
from testbed.phy.constellations import evms, fill_points
from testbed.phy.demapping import NOT_SENT, hard_bits, soft_bits
from testbed.phy.encoder_inverse import invert_encoder
from testbed.phy.equaliser import Equalised
from testbed.phy.framing import KINDS, checks_hold, framed_bits, is_padded, pad, read_psdu
from testbed.phy.layout import Cells, Layout


class Frame(NamedTuple):
    bits: Bits  # (n_padded_bits,) as they would have entered the encoder: still scrambled
    points: Complex  # (n_cells,) that carry these bits
    psdu: bytes
    fcs_ok: bool | None
    evm: float  # mean squared distance of the data from those points
    weighted_evm: float  # the same, with each cell counted by the channel's power


class _Coding(NamedTuple):
    """A waveform's code and framing, as compiled code takes them."""

    taps: Bits  # `Code.taps`
    framing: int  # one of KINDS
    n_overhead_bits: int  # that enter the encoder besides the PSDU and the padding


class _Frames(NamedTuple):
    """The results of several frames, end to end."""

    edges: Ints  # (3, n_frames + 1) between the frames' points, their bits and their bytes
    points: Complex
    bits: Bits
    psdus: Bits
    evms: Real  # (n_frames, 2) plain and weighted


def read_frame(layout: Layout, data: Equalised) -> Frame:
    return read_frames([layout], data)[0]


def read_frames(layouts: Sequence[Layout], data: Equalised) -> list[Frame]:
    """Frames of one waveform, whose cells follow one another in `data`."""
    waveform, by_mode = layouts[0].waveform, defaultdict(list)
    for number, layout in enumerate(layouts):
        by_mode[layout.mode].append(number)
    lengths = [layout.length for layout in layouts]
    if not all(lengths):  # the kernel would run off its empty arrays
        raise ValueError("a header alone holds no frame")
    cell_edges = [0, *accumulate([len(layout.data.rows) for layout in layouts])]
    bit_edges = [0, *accumulate([layout.n_padded_bits for layout in layouts])]
    byte_edges = [0, *accumulate(lengths)]
    frames = _Frames(
        np.array([cell_edges, bit_edges, byte_edges]),
        np.empty(cell_edges[-1], np.complex64),
        np.empty(bit_edges[-1], np.uint8),
        np.empty(byte_edges[-1], np.uint8),
        np.empty((len(layouts), 2)),
    )
    coding = _Coding(waveform.code.taps, KINDS[waveform.framing], framed_bits(waveform, 0))
    for numbers in by_mode.values():
        longest = layouts[max(numbers, key=lengths.__getitem__)]  # the cells of the others are its first ones
        _read_each(data, np.array(numbers), longest.data, coding, frames)

    bits = [frames.bits[first:stop] for first, stop in pairwise(bit_edges)]
    points = [frames.points[first:stop] for first, stop in pairwise(cell_edges)]
    content = frames.psdus.tobytes()
    psdus = [content[first:stop] for first, stop in pairwise(byte_edges)]
    verdicts = [checks_hold(waveform, psdu) for psdu in psdus]
    return [*map(Frame, bits, points, psdus, verdicts, *frames.evms.T.tolist())]


def demap(layout: Layout, data: Equalised) -> Ints:
    """Soft bits of the unpunctured codeword, weighted by the channel."""
    length = layout.n_padded_bits * layout.waveform.code.outputs
    return soft_bits(data.values, data.weights, layout.data.alphabet, layout.data.order, length)


@kernel
def _read_each(data: Equalised, numbers: Ints, cells: Cells, coding: _Coding, frames: _Frames) -> None:
    """Fill in the `frames` with these `numbers`. They share a mode, and `cells` are those of the longest."""
    cell_edges, bit_edges, byte_edges = frames.edges[0], frames.edges[1], frames.edges[2]
    for number in numbers:
        first, stop = cell_edges[number], cell_edges[number + 1]
        values, weights, points = data.values[first:stop], data.weights[first:stop], frames.points[first:stop]
        bits = frames.bits[bit_edges[number] : bit_edges[number + 1]]
        psdu = frames.psdus[byte_edges[number] : byte_edges[number + 1]]
        n_framed = coding.n_overhead_bits + 8 * len(psdu)
        if not _is_free_of_errors(values, cells, coding, n_framed, bits, points):
            _correct_errors(values, weights, cells, coding, n_framed, bits, points)
        read_psdu(bits, coding.framing, psdu)
        frames.evms[number, 0], frames.evms[number, 1], _ = evms(values, weights, points, 0.0)


@kernel
def _is_free_of_errors(
    values: Complex, cells: Cells, coding: _Coding, n_framed: int, bits: Bits, points: Complex
) -> bool:
    """Whether the nearest points spell a codeword, with tail and padding. If so, fill in `bits` and `points`.

    `n_framed` of the bits come before the padding.
    """
    memory = len(coding.taps) - 1
    if not memory:
        return False
    hard = np.full(cells.sources[-1] + 8, NOT_SENT, np.uint8)  # it reaches beyond every source
    hard_bits(values, cells.alphabet[: len(values)], points, hard)
    return invert_encoder(hard, cells.sources, memory, bits) and is_padded(bits, n_framed, memory, coding.framing)


@kernel
def _correct_errors(
    values: Complex, weights: Real, cells: Cells, coding: _Coding, n_framed: int, bits: Bits, points: Complex
) -> None:
    """Fill in the likeliest `bits`, and the `points` that they would have been sent as."""
    alphabet, memory = cells.alphabet[: len(values)], len(coding.taps) - 1
    soft = soft_bits(values, weights, alphabet, cells.order, len(bits) * coding.taps.shape[1])
    pad(decode_soft(soft, memory, n_framed), coding.framing, bits)
    fill_points(convolve(bits, coding.taps), cells.order, alphabet, points)
