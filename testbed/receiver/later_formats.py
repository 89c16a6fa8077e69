"""Which frames with a 6 Mb/s header are not 802.11a. The two symbols after the header, s1 and s2, tell:

802.11n          both are Q-BPSK, which lies on the imaginary axis, and hold HT-SIG
802.11ac         only s2 is, and they hold VHT-SIG-A
802.11ax and be  s1 repeats the header; in 802.11ax, HE-SIG-A follows
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from testbed.common.arrays import Bits, Complex, Ints, Real
from testbed.phy import formats
from testbed.phy.coding import interleaver
from testbed.phy.constellations import SOFT_LIMIT
from testbed.phy.field_tables import HEADER_CODED_BITS
from testbed.phy.formats import Format
from testbed.phy.framing import SERVICE_BITS
from testbed.phy.header import HEADER_CODE, header_bits
from testbed.phy.ht_signal import HtSignal, checked_word
from testbed.phy.layout import Layout, header_layout, layout_for
from testbed.phy.schedule import fixed_symbols
from testbed.phy.sequences import SCRAMBLER
from testbed.phy.waveform import Mode, Waveform

SIGNAL_BYTES = 3  # at the lowest mode they fill s1 and s2
HE_SIGNAL_BYTES = 12  # and these s1 to s5
SURELY_QBPSK = (
    -0.5
)  # the axis metric that tells a later format even if its CRC fails: of s1 and s2 together, or of s2 alone
STEADY_RAD = 0.5  # by which the pilots may rotate from the header to s2, for the axis metric to tell it
HE_EDGE = 2  # carriers that HE-SIG-A has beyond the training, on either side
HE_FIT = 0.96  # of HE-SIG-A with its codeword. Its CRC has only four bits, and noise fits one to about 0.9.
SIMILAR = 0.3  # s1 is worth decoding as a header

_SERVICE_FIELDS = {row[:SERVICE_BITS].tobytes() for row in SCRAMBLER}


class Named(NamedTuple):
    format: Format
    signal: HtSignal | None = None  # if it is 802.11n and its CRC holds


@lru_cache(16)
def lowest_mode(waveform: Waveform) -> Mode | None:
    """BPSK at rate 1/2, if the waveform's header and symbols are like 802.11a's so that a later format could pass."""
    mode = next((mode for mode in waveform.modes if (mode.constellation.bits, mode.code_rate) == (1, "1/2")), None)
    if not (mode and waveform.training.symbols and waveform.has_mpdus and fixed_symbols(waveform) == (0, True)):
        return None
    opening = layout_for(waveform, mode, HE_SIGNAL_BYTES)
    counts = np.unique(np.r_[opening.header.rows, opening.data.rows], return_counts=True)[1]
    return mode if counts.tolist() == [HEADER_CODED_BITS] * 6 and not opening.data.alphabet.any() else None


@lru_cache(16)
def opening_layout(waveform: Waveform) -> Layout:
    """The rows that the header stage reads: training, header and, where a later format could pass, s1 and s2."""
    mode = lowest_mode(waveform)
    return layout_for(waveform, mode, SIGNAL_BYTES) if mode else header_layout(waveform)


def name_frames(opening: Layout, grids: Complex, responses: Complex, lengths: Sequence[int]) -> list[Named | None]:
    """None for 802.11a. `grids` (n, n_rows, n_used) have the lowest mode and these lengths in their headers."""
    with np.errstate(all="ignore"):
        symbols = _matched(opening, grids, responses)
        # Squaring takes the bits out of BPSK. The header's squares show how far the phase has moved since the training.
        # The axis metric is 1 for BPSK and -1 for Q-BPSK.
        squares, sizes = np.vecdot(symbols.conj(), symbols), np.vecdot(symbols, symbols).real
        axis_metrics = (squares[:, 1:] * squares[:, :1].conj()).real / (sizes[:, 1:] * abs(squares[:, :1]))
        similarity = np.vecdot(symbols[:, 0], symbols[:, 1]).real / np.sqrt(sizes[:, 0] * sizes[:, 1])
    named: list[Named | None] = []
    for number, ((first, second), alike) in enumerate(zip(axis_metrics.tolist(), similarity.tolist(), strict=True)):
        if alike > SIMILAR and _repeats_header(opening, symbols[number], lengths[number]):
            named.append(Named(Format("he" if lengths[number] % 3 else "eht")))
        elif second + min(first, 0) < 0:
            # A carrier that is still settling rotates the symbols too, but then the pilots rotate with them.
            pilots = np.vecdot(opening.known * responses[number], grids[number])[~opening.is_training]
            is_steady = bool(abs(np.angle(pilots[-1] * pilots[0].conjugate())) < STEADY_RAD)
            named.append(_read_qbpsk(opening, symbols[number], first, second, is_steady))
        else:
            named.append(None)
    return named


def he_opening_layout(opening: Layout) -> Layout:
    """The rows that hold HE-SIG-A."""
    return layout_for(opening.waveform, opening.mode, HE_SIGNAL_BYTES)


def read_he_signal(layout: Layout, grid: Complex, response: Complex, length: int) -> Format:
    """From the `grid` of an 802.11ax frame in that layout. Its header lies in s2 and s3, or for range in s2 and s4."""
    with np.errstate(all="ignore"):
        symbols = np.nan_to_num(_matched(layout, grid[None], response[None])[0], posinf=0, neginf=0)
    squares = np.sum(symbols**2, axis=1)
    is_extended = bool(length % 3 == 2 and (squares[3] * squares[2].conjugate()).real < 0)
    # No training covers the outermost carriers, so the code must do without them.
    values = np.pad(_on_axes(symbols[[1, 2, 3 + is_extended]], (1, 1, 1)), ((0, 0), (HE_EDGE, HE_EDGE)))
    order = interleaver(values.shape[1], 1, columns=13)
    bits = _decoded(values, order)
    sent = 2.0 * HEADER_CODE.encode(bits).reshape(2, -1)[:, order] - 1
    if (word := checked_word(bits)) is None or not np.sum(values * sent) > HE_FIT * np.sum(np.abs(values)):
        return formats.damaged("he")
    return formats.he_format(word, length, is_extended)


def _matched(opening: Layout, grids: Complex, responses: Complex) -> Complex:
    """(n, n_symbols, 48) the header and the symbols after it, times the conjugate of their channel."""
    rows, columns = _cells(opening)
    symbols: Complex = grids[:, rows, columns] * responses[:, columns].conj().astype(complex)
    return symbols


@lru_cache(16)
def _cells(opening: Layout) -> tuple[Ints, Ints]:
    rows, columns = np.r_[opening.header.rows, opening.data.rows], np.r_[opening.header.columns, opening.data.columns]
    return rows.astype(int).reshape(-1, HEADER_CODED_BITS), columns.astype(int).reshape(-1, HEADER_CODED_BITS)


def _read_qbpsk(opening: Layout, symbols: Complex, first: float, second: float, is_steady: bool) -> Named | None:
    """`first` and `second` are the axis metrics of s1 and s2. Only the likelier format is tried.

    A CRC may hold by chance.
    """
    is_ht = first < 0
    values = _on_axes(symbols, (1, 1j if is_ht else 1, 1j))
    if (word := checked_word(_decoded(values, opening.header.order))) is None:
        is_sure = is_steady and (first + second if is_ht else max(-first, second)) < SURELY_QBPSK
        return Named(formats.damaged("ht" if is_ht else "vht")) if is_sure else None
    if not is_ht:
        return Named(formats.vht_format(word))
    signal = HtSignal.from_word(word)
    return Named(formats.ht_format(signal), signal)


def _repeats_header(opening: Layout, symbols: Complex, length: int) -> bool:
    """For a few lengths, the header's bits are also how an 802.11a frame's data can begin. It then counts as that."""
    sent = header_bits(opening.mode.signal, length)
    is_repeated = np.array_equal(_decoded(_on_axes(symbols[:2], (1, 1)), opening.header.order), sent)
    return is_repeated and sent[:SERVICE_BITS].tobytes() not in _SERVICE_FIELDS


def _on_axes(symbols: Complex, axes: tuple[complex, ...]) -> Real:
    """(n - 1, 48) the BPSK values of `symbols` (n, 48) on these axes. The first only helps to find their phase."""
    flat = symbols * np.conj(axes)[:, None]
    values: Real = (flat[1:] * np.sqrt(np.sum(flat**2)).conjugate()).real
    return values


def _decoded(values: Real, order: Ints) -> Bits:
    """The bits in BPSK `values` (n_symbols, n_cells), whose cells take the coded bits in this order."""
    soft = np.empty(values.shape, np.int16)
    soft[:, order] = np.rint(values * (SOFT_LIMIT / (np.abs(values).max() + 1e-300)))
    return HEADER_CODE.decode(soft.ravel(), soft.size // 2)
