"""What each cell of a burst holds. A burst's mode and length settle that; its data do not."""

from bisect import bisect_left
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from testbed.common.arrays import Complex, Ints, Mask, Real
from testbed.common.errors import UsageError
from testbed.phy import framing, ht_signal
from testbed.phy.coding import interleaver, kept_positions
from testbed.phy.constellations import WIDTHS
from testbed.phy.field_tables import HEADER_CODED_BITS, MAX_BURST_SAMPLES
from testbed.phy.fields import Data, Training
from testbed.phy.schedule import Schedule, fixed_symbols, schedule
from testbed.phy.sequences import PILOT_POLARITY
from testbed.phy.waveform import Mode, Waveform

NO_ALPHABET = -1
MAX_HEADER_LENGTH = 4095
MAX_CODED_BITS = 2 * int(WIDTHS.max()) * MAX_BURST_SAMPLES


class Cells(NamedTuple):
    """The cells that carry one codeword, in the order of its bits.

    With spreading they are places in the symbol before it is spread, and not carriers.
    """

    rows: Ints  # (n_cells,)
    columns: Ints  # (n_cells,)
    alphabet: Ints  # (n_cells,) index in CONSTELLATIONS
    order: Ints  # (n_sent_bits,) the place of each sent bit in the unpunctured codeword; each chip sends it again
    # For each place in that codeword, which sent bit it is; len(order) if none, as in the last few. It is the inverse
    # of the order of this burst or of a longer one.
    sources: Ints


@dataclass(frozen=True, eq=False)
class Layout:
    """A row is one symbol of training, header or data, in the order of the waveform's fields.

    Layouts are cached and shared: do not write to their arrays.
    """

    waveform: Waveform
    mode: Mode
    length: int  # bytes; 0, as is `n_padded_bits`, in a layout that is no burst's own
    n_samples: int  # of the whole burst, at the waveform's bandwidth
    n_rows: int
    n_padded_bits: int  # into the encoder, with those that fill the last symbol
    schedule: Schedule  # of this burst or of a longer one
    starts: Ints  # (n_rows,) the symbol's first sample after any prefix, counted from the burst's first
    is_training: Mask  # (n_rows,)
    known: Complex  # (n_rows, n_used) what training and pilots send; 0 in other cells
    alphabet: Ints  # (n_rows, n_used) index in CONSTELLATIONS; NO_ALPHABET in known, empty and spread cells
    known_samples: Complex | None  # (n_rows, fft_size) with spreading: the pilots in time, 0 elsewhere
    header: Cells
    data: Cells

    def __repr__(self) -> str:
        return f"<Layout {self.waveform.name}, {self.mode.rate_mbps:g} Mb/s, {self.length} bytes, {self.n_rows} rows>"

    @property
    def prefixes(self) -> Ints:
        """(n_rows,) samples of cyclic prefix before each start."""
        return self.schedule.prefixes[: self.n_rows]

    @property
    def is_padded(self) -> Mask:
        """(n_rows,) whether the guard follows the symbol, as zeros."""
        return self.schedule.is_padded[: self.n_rows]

    @property
    def gains(self) -> Complex:
        """(n_rows,) a data cell sends its point times its row's gain and its carrier's amplitude. Most are 1."""
        return self.schedule.gains[: self.n_rows]

    @property
    def data_sizes(self) -> Complex:
        """(n_rows, n_used) what each cell's point is multiplied by; 0 in cells that send no point."""
        return self.gains[:, None] * self.waveform.amplitudes * (self.alphabet >= 0)

    @property
    def energies(self) -> Real:
        """(n_rows, n_used) that each cell sends, in the mean over its points."""
        energies: Real = np.abs(self.known + self.data_sizes) ** 2
        return energies

    @cached_property
    def is_regular(self) -> Mask:
        """(n_rows,) rows of header or data, at a gain of 1, that follow the row before after exactly the guard."""
        steps = np.diff(self.starts, prepend=self.starts[0] - self.waveform.symbol_samples)
        # The first symbol after the training follows it as it follows any preamble.
        follows = (steps == self.waveform.symbol_samples) | np.r_[False, self.is_training[:-1]]
        regular: Mask = ~self.is_training & follows & (self.gains == 1)
        return regular

    @cached_property
    def constellations(self) -> list[int]:
        """Those of the data, as indices in CONSTELLATIONS."""
        used = self.data.alphabet.tobytes()  # bytes are searched faster than NumPy sorts
        return [index for index in range(len(WIDTHS)) if index in used]

    @property
    def n_framed_bits(self) -> int:
        """Bits into the encoder up to the end of the tail."""
        return framing.framed_bits(self.waveform, self.length)

    @cached_property
    def without_training(self) -> "Layout":
        """The same, with nothing known in the training rows."""
        return replace(self, known=np.where(self.is_training[:, None], np.complex64(0), self.known))


def longest_announced(waveform: Waveform, mode: Mode) -> int:
    """The most bytes that the waveform's header can announce."""
    return ht_signal.longest_length(waveform, mode) if waveform.is_ht else MAX_HEADER_LENGTH


def default_length(waveform: Waveform, mode: Mode) -> int:
    """The length in bytes that the description gives, directly or as a number of symbols."""
    return waveform.default_length or length_for(waveform, mode, waveform.default_symbols or 1)


def length_for(waveform: Waveform, mode: Mode, n_symbols: int) -> int:
    """The most bytes that fit into this many data symbols, and that a header can announce."""
    if not 0 < n_symbols * waveform.symbol_samples <= MAX_BURST_SAMPLES:
        most = MAX_BURST_SAMPLES // waveform.symbol_samples
        raise UsageError(f"'symbols' is {n_symbols}; give from 1 to {most}")
    fixed, can_grow = fixed_symbols(waveform)
    if n_symbols < fixed or (n_symbols > fixed and not can_grow):
        raise UsageError(f"'symbols' is {n_symbols}, and the fields hold {fixed}; change a data field's own 'symbols'")
    rows = schedule(waveform, n_symbols)
    capacity = int(_bits_per_symbol(_contents(waveform, mode, rows)[1][rows.is_payload]).sum()) // waveform.chips
    n_bits = int(_kept(waveform, mode, capacity + 1)[-1]) // waveform.code.outputs
    length = framing.longest_length(waveform, n_bits)
    if length < framing.shortest_length(waveform):
        raise UsageError(f"'symbols' is {n_symbols}, too few for the shortest {waveform.framing} frame; give more")
    return min(length, longest_announced(waveform, mode)) if waveform.header else length


@lru_cache(1024)
def layout_for(waveform: Waveform, mode: Mode, length: int) -> Layout:
    """The layout of a burst of `length` bytes."""
    framing.check_length(waveform, length)
    if waveform.header and length > (most := longest_announced(waveform, mode)):
        raise UsageError(f"a 'length' of {length} does not fit the header; give at most {most} bytes")
    n_coded = framing.framed_bits(waveform, length) * waveform.code.outputs
    # Real traffic changes length too often to build a layout for each. Without a header there is only one.
    covered = 1 << max(int(length).bit_length(), 11) if waveform.header else length
    if n_coded <= MAX_CODED_BITS:
        longer, ends = _layout_covering(waveform, mode, covered)
        if (last := bisect_left(ends, n_coded, key=attrgetter("next_place"))) < len(ends):
            return _shortened(longer, length, ends[last])
    fixed, can_grow = fixed_symbols(waveform)
    most = MAX_BURST_SAMPLES // waveform.symbol_samples if can_grow else fixed
    raise UsageError(f"a 'length' of {length} bytes needs over {most} symbols, the most in a burst; give less")


@lru_cache(16)
def header_layout(waveform: Waveform) -> Layout:
    """The rows that every burst of the waveform begins with: training and header."""
    return _assemble(waveform, waveform.mode(), schedule(waveform, 0))


class _End(NamedTuple):
    """What a burst holds up to the end of a data symbol."""

    n_samples: int
    n_rows: int
    n_cells: int
    n_sent_bits: int
    n_input_bits: int  # into the encoder, up to the last that has an output sent
    next_place: int  # in the unpunctured codeword, of the first bit that is left to send


@lru_cache(64)
def _layout_covering(waveform: Waveform, mode: Mode, length: int) -> tuple[Layout, list[_End]]:
    """Room for `length` bytes, or the most that a burst has. Every shorter burst's layout is the start of this one."""
    n_coded = framing.framed_bits(waveform, length) * waveform.code.outputs
    needed = int(np.searchsorted(_kept(waveform, mode, n_coded), n_coded))
    most = MAX_BURST_SAMPLES // waveform.symbol_samples
    fixed, _ = fixed_symbols(waveform)
    fewest = min(
        (field.fewest_cells for field in waveform.fields if isinstance(field, Data) and field.repeats), default=1
    )
    rows = schedule(waveform, min(fixed + needed * waveform.chips // fewest + 1, most))
    bits = _bits_per_symbol(_contents(waveform, mode, rows)[1][rows.is_payload]) // waveform.chips
    rows = schedule(waveform, min(int(np.searchsorted(np.cumsum(bits), needed)) + 1, len(bits)))
    layout, payload = _assemble(waveform, mode, rows), np.flatnonzero(rows.is_payload)

    n_cells = np.cumsum(np.bincount(layout.data.rows, minlength=layout.n_rows)[payload])
    n_bits = np.cumsum(bits[: len(payload)])
    kept = _kept(waveform, mode, int(n_bits[-1]) + 1)
    n_inputs = kept[n_bits - 1] // waveform.code.outputs + 1
    # Every burst has the fields that do not repeat, whatever its length.
    shortest = schedule(waveform, 1)
    n_samples = np.maximum(rows.ends[payload], shortest.n_samples)
    n_rows = np.maximum(payload + 1, len(shortest.starts))
    ends = np.c_[n_samples, n_rows, n_cells, n_bits * waveform.chips, n_inputs, kept[n_bits]]
    return layout, [_End(*end) for end in ends[max(fixed - 1, 0) :].tolist()]


def _shortened(layout: Layout, length: int, end: _End) -> Layout:
    rows, cells, data = slice(end.n_rows), slice(end.n_cells), layout.data
    return Layout(
        layout.waveform,
        layout.mode,
        length,
        end.n_samples,
        end.n_rows,
        max(end.n_input_bits, framing.framed_bits(layout.waveform, length)),
        layout.schedule,
        layout.starts[rows],
        layout.is_training[rows],
        layout.known[rows],
        layout.alphabet[rows],
        None if layout.known_samples is None else layout.known_samples[rows],
        layout.header,
        Cells(data.rows[cells], data.columns[cells], data.alphabet[cells], data.order[: end.n_sent_bits], data.sources),
    )


def _kept(waveform: Waveform, mode: Mode, count: int) -> Ints:
    return kept_positions(mode.code_rate, count, waveform.framing == "pdu-train" and waveform.code.memory > 0)


def _contents(waveform: Waveform, mode: Mode, rows: Schedule) -> tuple[Complex, Ints]:
    """The known values and the alphabets, both (n_rows, n_used), before any spreading.

    A carrier's own constellation comes first, then its segment's, then its field's, then the mode's.
    """
    known = np.zeros((len(rows.starts), waveform.n_used), np.complex64)
    alphabet = np.full(known.shape, NO_ALPHABET, np.int8)
    numbers = np.cumsum(~rows.is_training) - 1  # pilots move and change sign with each symbol of header or data
    for index, field in enumerate(waveform.fields):
        own = np.flatnonzero(rows.fields == index)
        if isinstance(field, Training):
            known[own] = field.values[np.arange(len(own)) % len(field.values)]
        elif isinstance(field, Data):
            kinds, start = np.full((len(own), 1), (field.constellation or mode.constellation).index, np.int8), 0
            if field.carries == "payload":
                for segment in waveform.segments:
                    kinds[start : start + segment.symbols] = segment.constellation.index
                    start += segment.symbols
                kinds = np.where(waveform.loading >= 0, waveform.loading, kinds)
            alphabet[own] = np.where(field.is_filled, kinds, NO_ALPHABET)
            pilots, number = field.pilots, numbers[own, None]
            polarity = PILOT_POLARITY.take(number + pilots.polarity_start, mode="wrap") if pilots.scrambled else 1
            columns = (waveform.columns_of(pilots) + number * pilots.shift) % waveform.n_used
            known[own[:, None], columns] = polarity * pilots.values[np.arange(len(own)) % len(pilots.values)]
    alphabet[known != 0] = NO_ALPHABET
    return known, alphabet


def _bits_per_symbol(alphabet: Ints) -> Ints:
    counts: Ints = np.append(WIDTHS, 0)[alphabet].sum(axis=1)
    return counts


def _data_order(waveform: Waveform, mode: Mode, alphabet: Ints) -> Ints:
    counts = _bits_per_symbol(alphabet)
    sizes = counts // waveform.chips
    order, firsts = _kept(waveform, mode, int(sizes.sum())), np.cumsum(sizes) - sizes
    if waveform.code.memory and len(order):
        widest = WIDTHS[alphabet.max(axis=1)]
        widths = np.where(counts == widest * np.sum(alphabet >= 0, axis=1), widest, 1)
        pairs = zip(sizes.tolist(), widths.tolist(), strict=True)
        shuffles = [interleaver(size, width, waveform.interleaver_columns) for size, width in pairs]
        order = order[np.concatenate(shuffles) + np.repeat(firsts, sizes)]
    if waveform.chips > 1:
        order = np.concatenate([np.tile(row, waveform.chips) for row in np.split(order, firsts[1:])])
    return order


def _cells(rows: Ints, alphabet: Ints, order: Ints) -> Cells:
    symbol, columns = np.nonzero(alphabet >= 0)
    sources = np.full(int(order.max(initial=0)) + 16, len(order), np.uint32)
    sources[order] = np.arange(len(order))
    # Unsigned indices spare compiled code the test for a negative one.
    return Cells(
        rows[symbol].astype(np.uint32),
        columns.astype(np.uint32),
        alphabet[symbol, columns].view(np.uint8),
        order.astype(np.uint32),
        sources,
    )


def _assemble(waveform: Waveform, mode: Mode, rows: Schedule) -> Layout:
    known, alphabet = _contents(waveform, mode, rows)
    header, payload = np.flatnonzero(~rows.is_training & ~rows.is_payload), np.flatnonzero(rows.is_payload)
    # A symbol with room for more than the header's bits repeats them.
    header_order = np.resize(interleaver(HEADER_CODED_BITS, 1), np.count_nonzero(alphabet[header] >= 0))
    is_spread = waveform.spreading != "none"
    return Layout(
        waveform,
        mode,
        length=0,
        n_samples=rows.n_samples,
        n_rows=len(rows.starts),
        n_padded_bits=0,
        schedule=rows,
        starts=rows.starts,
        is_training=rows.is_training,
        known=known * rows.is_training[:, None] if is_spread else known,
        alphabet=np.full_like(alphabet, NO_ALPHABET) if is_spread else alphabet,
        known_samples=known * ~rows.is_training[:, None] if is_spread else None,
        header=_cells(header, alphabet[header], header_order),
        data=_cells(payload, alphabet[payload], _data_order(waveform, mode, alphabet[payload])),
    )
