"""The record that the stages fill in for each preamble, until it is reported as a `Burst` or dropped."""

from dataclasses import dataclass

from testbed.estimators.model import Observation
from testbed.phy.formats import Format
from testbed.phy.layout import Layout
from testbed.receiver.decoding import Decoded
from testbed.receiver.preamble.acquisition import Acquisition


@dataclass(eq=False, slots=True)
class Candidate:
    """A preamble that may begin a burst."""

    acquisition: Acquisition
    layout: Layout  # as the header announces it; after a bad header, only the training and the header
    is_header_ok: bool = True

    # `later_formats` fills in these four, for a frame of 802.11n or later.
    format: Format | None = None
    preamble_samples: int = 0  # if its preamble is longer than the waveform's
    training: Observation | None = None  # if it is only named and not decoded: the rows up to the header
    has_known_end: bool = True  # otherwise it may be shorter than its layout

    is_cut: bool = False  # the capture ends within it
    decoded: Decoded | None = None

    @property
    def awaits_decoding(self) -> bool:
        return self.is_header_ok and not (self.decoded or self.training or self.is_cut)
