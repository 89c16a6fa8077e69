"""What each cell of a burst holds. A burst's mode and length settle that; its data do not."""

from bisect import bisect_left
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from testbed.common.arrays import Complex, Ints, Mask
from testbed.common.errors import UsageError
from testbed.phy import framing
from testbed.phy.coding import interleaver, kept_positions
from testbed.phy.constellations import BPSK, WIDTHS
from testbed.phy.description import MAX_BURST_SAMPLES
from testbed.phy.sequences import PILOT_POLARITY
from testbed.phy.waveform import Mode, Waveform

NO_ALPHABET = -1
HEADER_CODED_BITS = 48
MAX_HEADER_LENGTH = 4095
MAX_CODED_BITS = 2 * int(WIDTHS.max()) * MAX_BURST_SAMPLES


@dataclass(frozen=True, eq=False)
class Cells:
    """The cells that carry one codeword, in the order of its bits.

    With spreading they are places in the symbol before it is spread, and not carriers.
    """

    rows: Ints  # (n_cells,)
    columns: Ints  # (n_cells,)
    alphabet: Ints  # (n_cells,) index in CONSTELLATIONS
    order: Ints  # (n_sent_bits,) the place of each sent bit in the unpunctured codeword


@dataclass(frozen=True, eq=False)
class Layout:
    """A row is one symbol: the training, then the header, then the data with any repeated training among them.

    Layouts are cached and shared: do not write to their arrays.
    """

    waveform: Waveform
    mode: Mode
    length: int  # bytes; 0 in a layout that is no burst's own
    starts: Ints  # (n_rows,) the symbol's first sample after any prefix, counted from the burst's first
    is_training: Mask  # (n_rows,)
    known: Complex  # (n_rows, n_used) what training and pilots send; 0 in other cells
    alphabet: Ints  # (n_rows, n_used) index in CONSTELLATIONS; NO_ALPHABET in known and spread cells
    known_samples: Complex | None  # (n_rows, fft_size) with spreading: the pilots in time, 0 elsewhere
    header: Cells
    data: Cells

    @cached_property
    def n_rows(self) -> int:
        return len(self.starts)

    @cached_property
    def n_samples(self) -> int:
        """Of the whole burst, at the waveform's bandwidth."""
        waveform = self.waveform
        padding = waveform.guard if waveform.guard_type == "zp" else 0
        n_symbols = self.n_rows - waveform.training.symbols
        return waveform.preamble_samples + padding + n_symbols * waveform.symbol_samples

    @cached_property
    def n_framed_bits(self) -> int:
        """Bits into the encoder up to the end of the tail."""
        return framing.framed_bits(self.waveform, self.length)

    @cached_property
    def n_padded_bits(self) -> int:
        """Bits into the encoder that fill the last symbol."""
        return max(int(self.data.order.max(initial=0)) // self.waveform.code.outputs + 1, self.n_framed_bits)

    @cached_property
    def without_training(self) -> "Layout":
        """The same, with nothing known in the training rows."""
        return replace(self, known=np.where(self.is_training[:, None], np.complex64(0), self.known))


def header_symbols(waveform: Waveform) -> int:
    return -(-HEADER_CODED_BITS // _cells_per_symbol(waveform)) if waveform.header else 0


def default_length(waveform: Waveform, mode: Mode) -> int:
    """The length in bytes that the description gives, directly or as a number of symbols."""
    return waveform.default_length or length_for(waveform, mode, waveform.default_symbols or 1)


def length_for(waveform: Waveform, mode: Mode, n_symbols: int) -> int:
    """The most bytes that fit into this many data symbols, and that a header can announce."""
    if not 0 < n_symbols * waveform.symbol_samples <= MAX_BURST_SAMPLES:
        most = MAX_BURST_SAMPLES // waveform.symbol_samples
        raise UsageError(f"'symbols' is {n_symbols}; give from 1 to {most}")
    capacity = int(_bits_per_symbol(_data_alphabet(waveform, mode, n_symbols)).sum())
    n_bits = int(_kept(waveform, mode, capacity + 1)[-1]) // waveform.code.outputs
    length = framing.longest_length(waveform, n_bits)
    if length < framing.shortest_length(waveform):
        raise UsageError(f"'symbols' is {n_symbols}, too few for the shortest {waveform.framing} frame; give more")
    return min(length, MAX_HEADER_LENGTH) if waveform.header else length


@lru_cache(64)
def layout_for(waveform: Waveform, mode: Mode, length: int) -> Layout:
    """The layout of a burst of `length` bytes."""
    framing.check_length(waveform, length)
    if waveform.header and length > MAX_HEADER_LENGTH:
        raise UsageError(f"a 'length' of {length} does not fit the header; give at most {MAX_HEADER_LENGTH} bytes")
    n_coded = framing.framed_bits(waveform, length) * waveform.code.outputs
    most = MAX_BURST_SAMPLES // waveform.symbol_samples
    # Real traffic changes length too often to build a layout for each. Without a header there is only one.
    covered = 1 << int(length).bit_length() if waveform.header else length
    if n_coded <= MAX_CODED_BITS:
        longer, ends = _layout_covering(waveform, mode, covered)
        if (last := bisect_left(ends, n_coded, key=lambda end: end.next_place)) < len(ends):
            return _shortened(longer, length, ends[last])
    raise UsageError(f"a 'length' of {length} bytes needs over {most} symbols, the most in a burst; give less")


@lru_cache(16)
def header_layout(waveform: Waveform) -> Layout:
    """The rows that every burst of the waveform begins with: training and header."""
    return _assemble(waveform, waveform.mode(), np.empty((0, waveform.n_used), np.int8))


class _End(NamedTuple):
    """What a burst holds up to the end of a data symbol."""

    n_rows: int
    n_cells: int
    n_sent_bits: int
    next_place: int  # in the unpunctured codeword, of the first bit that is left to send


@lru_cache(64)
def _layout_covering(waveform: Waveform, mode: Mode, length: int) -> tuple[Layout, list[_End]]:
    """Room for `length` bytes, or the most that a burst has. Every shorter burst's layout is the start of this one."""
    n_coded = framing.framed_bits(waveform, length) * waveform.code.outputs
    needed = int(np.searchsorted(_kept(waveform, mode, n_coded), n_coded))
    most = MAX_BURST_SAMPLES // waveform.symbol_samples
    alphabet = _data_alphabet(waveform, mode, min(needed // _cells_per_symbol(waveform) + 1, most))
    alphabet = alphabet[: np.searchsorted(np.cumsum(_bits_per_symbol(alphabet)), needed) + 1]
    layout = _assemble(waveform, mode, alphabet)
    n_rows = np.flatnonzero(~layout.is_training)[header_symbols(waveform) :] + 1
    n_cells, n_bits = np.cumsum(np.sum(alphabet >= 0, axis=1)), np.cumsum(_bits_per_symbol(alphabet))
    next_places = _kept(waveform, mode, int(n_bits[-1]) + 1)[n_bits]
    return layout, [_End(*end) for end in np.c_[n_rows, n_cells, n_bits, next_places].tolist()]


def _shortened(layout: Layout, length: int, end: _End) -> Layout:
    rows, cells, data = slice(end.n_rows), slice(end.n_cells), layout.data
    return Layout(
        layout.waveform,
        layout.mode,
        length,
        layout.starts[rows],
        layout.is_training[rows],
        layout.known[rows],
        layout.alphabet[rows],
        None if layout.known_samples is None else layout.known_samples[rows],
        layout.header,
        Cells(data.rows[cells], data.columns[cells], data.alphabet[cells], data.order[: end.n_sent_bits]),
    )


def _cells_per_symbol(waveform: Waveform) -> int:
    return waveform.n_used - len(waveform.pilots.places)


def _kept(waveform: Waveform, mode: Mode, count: int) -> Ints:
    return kept_positions(mode.code_rate, count, waveform.framing == "pdu-train" and waveform.code.memory > 0)


def _pilot_cells(waveform: Waveform, first: int, count: int) -> tuple[Ints, Ints]:
    """Rows (count, 1) and columns (count, n_pilots) of the pilots of symbols first … first + count - 1."""
    rows = np.arange(count)[:, None]
    return rows, (waveform.pilot_columns + (first + rows) * waveform.pilots.shift) % waveform.n_used


def _data_alphabet(waveform: Waveform, mode: Mode, n_symbols: int) -> Ints:
    """(n_symbols, n_used): a carrier's own constellation comes first, then its segment's, then the mode's."""
    by_symbol = np.full(n_symbols, mode.constellation.index, np.int8)
    start = 0
    for segment in waveform.segments:
        by_symbol[start : start + segment.symbols] = segment.constellation.index
        start += segment.symbols
    alphabet = np.where(waveform.loading >= 0, waveform.loading, by_symbol[:, None])
    alphabet[_pilot_cells(waveform, header_symbols(waveform), n_symbols)] = NO_ALPHABET
    return alphabet


def _bits_per_symbol(alphabet: Ints) -> Ints:
    counts: Ints = np.append(WIDTHS, 0)[alphabet].sum(axis=1)
    return counts


def _data_order(waveform: Waveform, mode: Mode, alphabet: Ints) -> Ints:
    counts = _bits_per_symbol(alphabet)
    order = _kept(waveform, mode, int(counts.sum()))
    if not waveform.code.memory or not len(order):
        return order
    widest = WIDTHS[alphabet.max(axis=1)]
    widths = np.where(counts == widest * _cells_per_symbol(waveform), widest, 1)
    shuffles = [interleaver(count, width) for count, width in zip(counts.tolist(), widths.tolist(), strict=True)]
    places: Ints = np.concatenate(shuffles) + np.repeat(np.cumsum(counts) - counts, counts)
    return order[places]


def _cells(rows: Ints, alphabet: Ints, order: Ints) -> Cells:
    symbol, columns = np.nonzero(alphabet >= 0)
    # Unsigned indices spare compiled code the test for a negative one.
    return Cells(
        rows[symbol].astype(np.uint32),
        columns.astype(np.uint32),
        alphabet[symbol, columns].view(np.uint8),
        order.astype(np.uint32),
    )


def _assemble(waveform: Waveform, mode: Mode, data_alphabet: Ints) -> Layout:
    training, n_header = waveform.training, header_symbols(waveform)
    n_symbols = n_header + len(data_alphabet)
    repeats = np.maximum(np.arange(n_symbols) - n_header, 0) // training.every if training.every else 0
    rows = training.symbols + np.arange(n_symbols) + repeats
    n_rows = int(rows[-1]) + 1 if n_symbols else training.symbols
    is_training = np.ones(n_rows, bool)
    is_training[rows] = False

    # Both guards put `guard` samples before each symbol: a prefix, or the padding of what went before.
    after_training = np.arange(n_rows) - training.symbols
    starts = waveform.preamble_samples + np.where(
        after_training < 0,
        after_training * waveform.fft_size,
        waveform.guard + after_training * waveform.symbol_samples,
    )

    symbols, columns = _pilot_cells(waveform, 0, n_symbols)
    polarity = PILOT_POLARITY.take(symbols, mode="wrap") if waveform.pilots.scrambled else 1
    pilots = np.zeros((n_rows, waveform.n_used), np.complex64)
    pilots[rows[symbols], columns] = polarity * np.array(waveform.pilots.values)
    header_alphabet = np.full((n_header, waveform.n_used), BPSK.index, np.int8)
    header_alphabet[_pilot_cells(waveform, 0, n_header)] = NO_ALPHABET

    spread = waveform.spreading != "none"
    known = np.zeros_like(pilots) if spread else pilots
    known[is_training] = training.values
    alphabet = np.full(known.shape, NO_ALPHABET, np.int8)
    if not spread:
        alphabet[rows] = np.r_[header_alphabet, data_alphabet]
    # A symbol with room for more than the header's bits repeats them.
    header_order = np.resize(interleaver(HEADER_CODED_BITS, 1), n_header * _cells_per_symbol(waveform))
    return Layout(
        waveform,
        mode,
        0,
        starts,
        is_training,
        known,
        alphabet,
        known_samples=pilots if spread else None,
        header=_cells(rows[:n_header], header_alphabet, header_order),
        data=_cells(rows[n_header:], data_alphabet, _data_order(waveform, mode, data_alphabet)),
    )
