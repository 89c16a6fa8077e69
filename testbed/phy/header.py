"""The SIGNAL field (IEEE 802.11a, 17.3.4): four bits of mode, one reserved, twelve of length, parity and tail."""

from functools import lru_cache

import numpy as np

from testbed.common.arrays import Bits, Complex, Ints, Real
from testbed.common.jit import kernel
from testbed.phy.coding import CODES
from testbed.phy.constellations import SOFT_LIMIT, map_bits
from testbed.phy.layout import HEADER_CODED_BITS, Layout
from testbed.phy.viterbi import viterbi
from testbed.phy.waveform import Mode

HEADER_CODE = CODES["k7"]
HEADER_MEMORY = HEADER_CODE.memory
HEADER_BITS = 24


def header_bits(mode: Mode, length: int) -> Bits:
    bits = np.zeros(HEADER_BITS, np.uint8)
    bits[:4] = mode.signal >> np.arange(3, -1, -1) & 1
    bits[5:17] = length >> np.arange(12) & 1
    bits[17] = bits.sum() % 2
    return bits


@lru_cache(64)
def header_points(layout: Layout) -> Complex:
    """(n_header_cells,) what the header of a burst sends."""
    codeword = HEADER_CODE.encode(header_bits(layout.mode, layout.length))
    return map_bits(codeword, layout.header.order, layout.header.alphabet)


def read_header(layout: Layout, grid: Complex, response: Complex | None = None) -> tuple[Mode, int] | None:
    """The mode and length in a received grid; None unless they make a valid header.

    Without the channel's `response` (n_used,), the training's own cells stand for it.
    """
    waveform, cells = layout.waveform, layout.header
    if response is None:
        channel, sent = grid, layout.known[: waveform.training.symbols]
    else:
        channel, sent = response.astype(np.complex64)[None], np.ones((1, waveform.n_used), np.complex64)
    signal, length = _decode(grid, channel, sent, waveform.amplitudes, cells.rows, cells.columns, cells.order)
    for mode in waveform.modes:
        if mode.signal == signal and length:
            return mode, length
    return None


@kernel
def _decode(
    grid: Complex, trained: Complex, sent: Complex, amplitudes: Real, rows: Ints, columns: Ints, order: Ints
) -> tuple[int, int]:
    """RATE and LENGTH; the length is 0 if the parity or the reserved bit is wrong.

    The first rows of `trained` are what became of `sent` (n, n_used).
    """
    sums, soft = np.zeros(HEADER_CODED_BITS), np.zeros(HEADER_CODED_BITS, np.int16)
    for cell, column in enumerate(columns):  # the copies of each bit add up
        matched = 0j
        for row in range(len(sent)):
            matched += trained[row, column].conjugate() * sent[row, column]
        sums[order[cell]] += (grid[rows[cell], column] * matched).real * amplitudes[column]
    largest = 1e-300
    for total in sums:
        largest = max(largest, abs(total))
    for index, total in enumerate(sums):
        soft[index] = round(total / largest * SOFT_LIMIT)
    bits = viterbi(soft, HEADER_MEMORY, HEADER_BITS)
    signal = length = parity = 0
    for index in range(4):
        signal = 2 * signal + bits[index]
    for index in range(12):
        length |= bits[5 + index] << index
    for index in range(18):
        parity ^= bits[index]
    return signal, 0 if bits[4] or parity else length
