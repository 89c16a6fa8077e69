"""Finding out what a burst carried, so that it can be scored. No estimator sees any of this."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from testbed.common.arrays import Bits, Complex, Ints
from testbed.common.errors import UsageError
from testbed.phy import framing, pattern
from testbed.phy.constellations import evms, nearest_points
from testbed.phy.equaliser import Equalised
from testbed.phy.frames import demap
from testbed.phy.layout import Layout
from testbed.phy.modulation import encode, fill_grid

MOST_RAW_ERRORS = 0.3  # beyond this share, a burst is no longer told from another by its bits
NEXT_NUMBERS = 3  # that are tried after the last one received


@dataclass(eq=False)  # a frozen one would take a microsecond longer to make, for every burst
class Sent:
    layout: Layout
    bits: Bits  # (n_padded_bits,) as they entered the encoder
    origin: Literal["fcs", "pattern", "file"] = "pattern"
    number: int | None = None
    given_points: Complex | None = None  # (n_cells,) from the decoder, or from a reference whose padding is not ours

    @cached_property
    def points(self) -> Complex:
        """(n_cells,) the data."""
        return encode(self.layout, self.bits) if self.given_points is None else self.given_points

    @cached_property
    def grid(self) -> Complex:
        """(n_rows, n_used)."""
        return fill_grid(self.layout, self.points)

    def raw_ber(self, soft: Ints) -> float:
        """The share of wrong hard decisions among soft bits, as `demap` gives them."""
        order = self.layout.data.order
        return np.count_nonzero((soft[order] > 0) != self._coded_bits) / len(order)

    def bit_errors(self, bits: Bits) -> int:
        """Among the PSDU's bits. They are compared scrambled, so that a wrong scrambler state is one error."""
        start = framing.psdu_offset(self.layout.waveform)
        psdu = slice(start, start + 8 * self.layout.length)
        return int(np.count_nonzero(bits[psdu] != self.bits[psdu]))

    @cached_property
    def _coded_bits(self) -> Bits:
        return self.layout.waveform.code.encode(self.bits)[self.layout.data.order]


def measure_evms(layout: Layout, data: Equalised, sent: Sent | None, limit: float = 0.0) -> tuple[float, float, int]:
    """`evms` against the sent points; failing those against the nearest ones, which flatters a poor burst."""
    return evms(*data, nearest_points(data.values, layout.data.alphabet) if sent is None else sent.points, limit)


def recognise(
    layout: Layout, data: Equalised, psdu: bytes, seed: int, last_number: int | None, from_file: Sequence[Sent]
) -> Sent | None:
    """The burst, of the user's file or else of the test pattern, that the received bits are clearly a copy of."""
    candidates = [sent for sent in from_file if (sent.layout.mode, sent.layout.length) == (layout.mode, layout.length)]
    if not from_file:
        # When the decoder fails so badly that the number is lost, the next ones in line are worth a try.
        following = 0 if last_number is None else last_number + 1
        numbers = {pattern.read_number(layout.waveform, psdu, seed), *range(following, following + NEXT_NUMBERS)}
        try:
            candidates = [
                Sent(layout, pattern.pattern_bits(layout, seed, number), "pattern", number)
                for number in sorted(number for number in numbers if number is not None)
            ]
        except UsageError:  # too short for a test burst
            return None
    if not candidates:
        return None
    soft = demap(layout, data)
    best = min(candidates, key=lambda sent: sent.raw_ber(soft))
    # Two test bursts share up to a quarter of their bits, and so differ in 3/8 or more, give or take chance.
    limit = min(MOST_RAW_ERRORS, 3 / 8 - 2 / math.sqrt(len(layout.data.order)))
    return best if best.raw_ber(soft) <= limit else None
