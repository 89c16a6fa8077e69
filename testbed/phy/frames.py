"""From equalised cells to frames' bytes."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from testbed.common.arrays import Bits, Complex, Ints, Real
from testbed.common.jit import kernel
from testbed.phy.coding import convolve
from testbed.phy.constellations import evms, fill_points, soft_bits
from testbed.phy.equaliser import Equalised
from testbed.phy.framing import KINDS, checks_hold, framed_bits, pad, read_psdu
from testbed.phy.layout import Layout
from testbed.phy.viterbi import viterbi


class Frame(NamedTuple):
    bits: Bits  # (n_padded_bits,) as they would have entered the encoder: still scrambled
    points: Complex  # (n_cells,) that carry these bits
    psdu: bytes
    fcs_ok: bool | None
    evm: float  # mean squared distance of the data from those points
    weighted_evm: float  # the same, with each cell counted by the channel's power


def read_frame(layout: Layout, data: Equalised) -> Frame:
    return read_frames([layout], data)[0]


def read_frames(layouts: Sequence[Layout], data: Equalised) -> list[Frame]:
    """Frames of one waveform, whose cells follow one another in `data`."""
    waveform, by_mode = layouts[0].waveform, defaultdict(list)
    for number, layout in enumerate(layouts):
        by_mode[layout.mode].append(number)
    sizes = zip(*((len(each.data.rows), each.n_padded_bits, each.length) for each in layouts), strict=True)
    edges = [[0, *accumulate(each)] for each in sizes]  # of the frames' cells, bits and bytes
    points, errors = np.empty(edges[0][-1], np.complex64), np.empty((len(layouts), 2))
    bits, octets = np.empty(edges[1][-1], np.uint8), np.empty(edges[2][-1], np.uint8)
    taps, kind, n_framing_bits = waveform.code.taps, KINDS[waveform.framing], framed_bits(waveform, 0)
    edge_table = np.array(edges)
    for numbers in by_mode.values():
        # Within a mode, a shorter frame's cells are the first of a longer one's.
        cells = max((layouts[number] for number in numbers), key=lambda layout: layout.length).data
        frames = edge_table, np.array(numbers), cells.alphabet, cells.order
        _decode(data.values, data.weights, *frames, taps, kind, n_framing_bits, points, bits, octets, errors)

    content = octets.tobytes()
    psdus = [content[first:stop] for first, stop in pairwise(edges[2])]
    return [
        Frame(bits[first_bit:stop_bit], points[first:stop], psdu, checks_hold(waveform, psdu), evm, weighted_evm)
        for (first, stop), (first_bit, stop_bit), psdu, (evm, weighted_evm) in zip(
            pairwise(edges[0]), pairwise(edges[1]), psdus, errors.tolist(), strict=True
        )
    ]


@kernel
def _decode(
    values: Complex,
    weights: Real,
    edges: Ints,
    which: Ints,
    alphabet: Ints,
    order: Ints,
    taps: Bits,
    kind: int,
    n_framing_bits: int,
    points: Complex,
    bits: Bits,
    octets: Bits,
    errors: Real,
) -> None:
    """Fill in the last four for these frames. `edges` (3, n + 1) part their cells, their bits and their bytes."""
    memory = len(taps) - 1
    for number in which:
        first, stop = edges[0, number], edges[0, number + 1]
        padded, psdu = bits[edges[1, number] : edges[1, number + 1]], octets[edges[2, number] : edges[2, number + 1]]
        cells, kinds, n_framed = values[first:stop], alphabet[: stop - first], n_framing_bits + 8 * len(psdu)
        soft = soft_bits(cells, weights[first:stop], kinds, order, len(padded) * taps.shape[1])
        framed = viterbi(soft, memory, n_framed) if memory else _signs(soft, n_framed)
        _copy(pad(framed, len(padded), kind), padded)
        _copy(read_psdu(framed, len(psdu), kind), psdu)
        fill_points(convolve(padded, taps) if memory else padded, order, kinds, points[first:stop])
        errors[number, 0], errors[number, 1], _ = evms(cells, weights[first:stop], points[first:stop], 0.0)


@kernel
def _signs(soft: Ints, count: int) -> Bits:
    bits = np.empty(count, np.uint8)
    for index in range(count):
        bits[index] = soft[index] > 0
    return bits


@kernel
def _copy(source: Bits, target: Bits) -> None:
    for index in range(len(source)):
        target[index] = source[index]
