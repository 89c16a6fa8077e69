"""The SIGNAL field (IEEE 802.11a, 17.3.4): four bits of mode, one reserved, twelve of length, parity and tail."""

from functools import lru_cache

import numpy as np

from testbed.common.arrays import Bits, Complex, Ints, Real
from testbed.common.jit import kernel
from testbed.phy.coding import CODES
from testbed.phy.constellations import map_bits
from testbed.phy.demapping import SOFT_LIMIT
from testbed.phy.field_tables import HEADER_CODED_BITS
from testbed.phy.layout import Layout
from testbed.phy.viterbi import viterbi
from testbed.phy.waveform import Mode

HEADER_CODE = CODES["k7"]
HEADER_MEMORY = HEADER_CODE.memory
HEADER_BITS = 24
RATE_BITS, LENGTH_BITS = 4, 12
RESERVED_AT, LENGTH_AT, PARITY_AT = 4, 5, 17


def header_bits(signal: int, length: int) -> Bits:
    """(24,). RATE, here `signal`, goes highest bit first, and LENGTH lowest bit first."""
    bits = np.zeros(HEADER_BITS, np.uint8)
    bits[:RATE_BITS] = signal >> np.arange(RATE_BITS)[::-1] & 1
    bits[LENGTH_AT:PARITY_AT] = length >> np.arange(LENGTH_BITS) & 1
    bits[PARITY_AT] = bits.sum() % 2
    return bits


@lru_cache(1024)  # as many as `layout_for` keeps
def header_points(layout: Layout) -> Complex:
    """(n_header_cells,) what the header of a burst sends."""
    codeword = HEADER_CODE.encode(header_bits(layout.mode.signal, layout.length))
    return map_bits(codeword, layout.header.order, layout.header.alphabet)


def read_headers(layout: Layout, grids: Complex, responses: Complex) -> list[tuple[Mode, int] | None]:
    """The mode and length in each received grid (n, n_rows, n_used); None where they make no valid header.

    `responses` (n, n_used) are the channels. Both are complex64.
    """
    waveform, cells, fields = layout.waveform, layout.header, np.zeros((len(grids), 2), np.int64)
    _decode(grids, responses, waveform.amplitudes, cells.rows, cells.columns, cells.order, fields)
    modes = {mode.signal: mode for mode in reversed(waveform.modes)}
    return [(modes[signal], length) if length and signal in modes else None for signal, length in fields.tolist()]


@kernel
def _decode(
    grids: Complex, responses: Complex, amplitudes: Real, rows: Ints, columns: Ints, order: Ints, fields: Ints
) -> None:
    """Fill in RATE and LENGTH, as `fields` (n, 2). The length is 0 if the parity or the reserved bit is wrong."""
    soft, sums = np.empty(HEADER_CODED_BITS, np.int16), np.empty(HEADER_CODED_BITS)
    for number in range(len(grids)):
        for index in range(HEADER_CODED_BITS):
            sums[index] = 0.0
        for cell, column in enumerate(columns):  # the copies of each bit add up
            matched = grids[number, rows[cell], column] * np.complex128(responses[number, column]).conjugate()
            sums[order[cell]] += matched.real * amplitudes[column]
        largest = 1e-300
        for total in sums:
            largest = max(largest, abs(total))
        for index, total in enumerate(sums):
            soft[index] = round(total / largest * SOFT_LIMIT)
        bits = viterbi(soft, HEADER_MEMORY, HEADER_BITS)
        signal = length = parity = 0
        for index in range(RATE_BITS):
            signal = 2 * signal + bits[index]
        for index in range(LENGTH_BITS):
            length |= bits[LENGTH_AT + index] << index
        for index in range(PARITY_AT + 1):
            parity ^= bits[index]
        fields[number, 0], fields[number, 1] = signal, 0 if bits[RESERVED_AT] or parity else length
