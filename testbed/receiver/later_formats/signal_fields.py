"""Which format a frame with a 6 Mb/s header has. The two symbols after that header (L-SIG), s1 and s2, tell:

802.11n          both are Q-BPSK, which lies on the imaginary axis, and hold HT-SIG
802.11ac         only s2 is, and they hold VHT-SIG-A
802.11ax and be  s1 repeats L-SIG; in 802.11ax, HE-SIG-A follows
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from testbed.common.arrays import Bits, Complex, Ints, Real
from testbed.phy import formats
from testbed.phy.coding import interleaver
from testbed.phy.demapping import SOFT_LIMIT
from testbed.phy.field_tables import HEADER_CODED_BITS
from testbed.phy.formats import Format
from testbed.phy.framing import SERVICE_BITS
from testbed.phy.header import HEADER_CODE, header_bits
from testbed.phy.ht_signal import HtSignal, checked_word
from testbed.phy.layout import Layout, layout_for
from testbed.phy.schedule import fixed_symbols
from testbed.phy.sequences import SCRAMBLER
from testbed.phy.waveform import Waveform

SHORTEST_LENGTH = 3  # bytes in L-SIG, for a frame that lasts until s2
LENGTH_TO_S5 = 12  # an 802.11a frame of so many bytes ends with s5, so its layout serves to read them all
SIMILAR = 0.3  # the correlation coefficient of s1 with L-SIG, from which on s1 is worth decoding as a copy
SURELY_QBPSK = -0.5  # an axis metric below this tells a later format even if the CRC fails
STEADY_RAD = 0.5  # the axis metric is trusted if the pilots rotate by less from L-SIG to s2
HE_EDGE = 2  # carriers that HE-SIG-A has beyond the training, on either side
HE_COLUMNS = 13  # of its interleaver
HE_FIT = 0.96  # of HE-SIG-A with its codeword. Its CRC has only four bits, and noise fits one to about 0.9.

_SERVICE_FIELDS = {row[:SERVICE_BITS].tobytes() for row in SCRAMBLER}  # how an 802.11a frame's data can begin


class Signal(NamedTuple):
    """What s1 and s2 say."""

    format: Format
    ht_signal: HtSignal | None = None  # if it is 802.11n and its CRC holds


@lru_cache(16)
def signal_layout(waveform: Waveform) -> Layout | None:
    """The rows up to s5, at 6 Mb/s. None unless the waveform is so like 802.11a that a later format could pass."""
    mode = next((mode for mode in waveform.modes if (mode.constellation.bits, mode.code_rate) == (1, "1/2")), None)
    has_parts = waveform.header and waveform.training.symbols and waveform.has_mpdus
    if not (mode and has_parts and fixed_symbols(waveform) == (0, True)):
        return None
    layout = layout_for(waveform, mode, LENGTH_TO_S5)
    cells_per_row = np.unique(np.r_[layout.header.rows, layout.data.rows], return_counts=True)[1].tolist()
    is_bpsk = not layout.data.alphabet.any()
    return layout if is_bpsk and cells_per_row == [HEADER_CODED_BITS] * 6 else None  # L-SIG, and s1 to s5


def read_signals(layout: Layout, grids: Complex, responses: Complex, lengths: Sequence[int]) -> list[Signal | None]:
    """None for 802.11a. `grids` (n, n_rows, n_used) have the `signal_layout`, and these lengths in L-SIG."""
    with np.errstate(all="ignore"):
        symbols = _matched(layout, grids, responses)
        # Squaring takes the bits out of BPSK, and L-SIG's squares show how far the phase has moved since the training.
        # The axis metric is the cosine of twice a symbol's angle to L-SIG: 1 for BPSK and -1 for Q-BPSK.
        to_s2 = symbols[:, :3]
        squares, energies = np.vecdot(to_s2.conj(), to_s2), np.vecdot(to_s2, to_s2).real
        axis_metrics = (squares[:, 1:] * squares[:, :1].conj()).real / (energies[:, 1:] * abs(squares[:, :1]))
        similarities = np.vecdot(symbols[:, 0], symbols[:, 1]).real / np.sqrt(energies[:, 0] * energies[:, 1])
    signals: list[Signal | None] = []
    for number, (length, (axis_1, axis_2)) in enumerate(zip(lengths, axis_metrics.tolist(), strict=True)):
        if similarities[number] > SIMILAR and _repeats_header(layout, symbols[number], length):
            signals.append(Signal(_read_he_signal(symbols[number], length) if length % 3 else Format("eht")))
        elif axis_2 < 0 or axis_1 + axis_2 < 0:
            is_steady = _has_steady_pilots(layout, grids[number], responses[number])
            signals.append(_read_qbpsk(layout, to_s2[number], axis_1, axis_2, is_steady))
        else:
            signals.append(None)
    return signals


def _matched(layout: Layout, grids: Complex, responses: Complex) -> Complex:
    """(n, 6, 48) the data cells of L-SIG and of s1 to s5, times the conjugate of their channel."""
    rows, columns = _data_cells(layout)
    symbols: Complex = grids[:, rows, columns] * responses[:, columns].conj().astype(complex)
    return symbols


@lru_cache(16)
def _data_cells(layout: Layout) -> tuple[Ints, Ints]:
    rows, columns = np.r_[layout.header.rows, layout.data.rows], np.r_[layout.header.columns, layout.data.columns]
    return rows.astype(int).reshape(-1, HEADER_CODED_BITS), columns.astype(int).reshape(-1, HEADER_CODED_BITS)


def _repeats_header(layout: Layout, symbols: Complex, length: int) -> bool:
    """For a few lengths, L-SIG's bits are also how an 802.11a frame's data can begin. It then counts as that."""
    sent = header_bits(layout.mode.signal, length)
    is_repeated = np.array_equal(_decoded(_bpsk_values(symbols[:2], (1, 1)), layout.header.order), sent)
    return is_repeated and sent[:SERVICE_BITS].tobytes() not in _SERVICE_FIELDS


def _read_he_signal(symbols: Complex, length: int) -> Format:
    """HE-SIG-A lies in s2 and s3 or, for extended range, in s2 and s4. Then s3 is Q-BPSK."""
    symbols = np.nan_to_num(symbols, posinf=0, neginf=0)
    squares = np.sum(symbols**2, axis=1)
    is_extended = bool(length % 3 == 2 and (squares[3] * squares[2].conjugate()).real < 0)
    values = _bpsk_values(symbols[[1, 2, 4 if is_extended else 3]], (1, 1, 1))
    values = np.pad(values, ((0, 0), (HE_EDGE, HE_EDGE)))  # no training covers those, so the code must do without them
    order = interleaver(values.shape[1], 1, columns=HE_COLUMNS)
    bits = _decoded(values, order)
    sent = 2.0 * HEADER_CODE.encode(bits).reshape(2, -1)[:, order] - 1
    if (word := checked_word(bits)) is None or not np.sum(values * sent) > HE_FIT * np.sum(np.abs(values)):
        return formats.damaged("he")
    return formats.he_format(word, length, is_extended)


def _has_steady_pilots(layout: Layout, grid: Complex, response: Complex) -> bool:
    """A carrier that is still settling can rotate BPSK onto the other axis, but it rotates the pilots too."""
    pilots = np.vecdot(layout.known * response, grid)[~layout.is_training]
    return bool(abs(np.angle(pilots[2] * pilots[0].conjugate())) < STEADY_RAD)


def _read_qbpsk(layout: Layout, symbols: Complex, axis_1: float, axis_2: float, is_steady: bool) -> Signal | None:
    """HT-SIG or VHT-SIG-A, by the axis metrics of s1 and s2. Only the likelier is tried: a CRC may hold by chance."""
    is_ht = axis_1 < 0
    word = checked_word(_decoded(_bpsk_values(symbols, (1, 1j if is_ht else 1, 1j)), layout.header.order))
    if word is None:
        is_sure = is_steady and (axis_1 + axis_2 if is_ht else max(-axis_1, axis_2)) < SURELY_QBPSK
        return Signal(formats.damaged("ht" if is_ht else "vht")) if is_sure else None
    if not is_ht:
        return Signal(formats.vht_format(word))
    ht_signal = HtSignal.from_word(word)
    return Signal(formats.ht_format(ht_signal), ht_signal)


def _bpsk_values(symbols: Complex, axes: tuple[complex, ...]) -> Real:
    """(n - 1, 48) from `symbols` (n, 48) that lie on these axes. The first only helps to find their common phase."""
    on_real_axis = symbols * np.conj(axes)[:, None]
    values: Real = (on_real_axis[1:] * np.sqrt(np.sum(on_real_axis**2)).conjugate()).real
    return values


def _decoded(values: Real, order: Ints) -> Bits:
    """The bits in BPSK `values` (n_symbols, n_cells), whose cells take the coded bits in this order."""
    soft = np.empty(values.shape, np.int16)
    soft[:, order] = np.rint(values * (SOFT_LIMIT / (np.abs(values).max() + 1e-300)))
    return HEADER_CODE.decode(soft.ravel(), soft.size // 2)
