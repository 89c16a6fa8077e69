"""The samples that every burst of a waveform is known to hold, wherever in the frame they lie."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from testbed.common.arrays import Complex, Mask
from testbed.phy.layout import Layout, default_length, header_layout, layout_for
from testbed.phy.modulation import modulate
from testbed.phy.waveform import Waveform

LONGEST = 1 << 14  # samples, beyond which the clocks drift apart
LEAST_KNOWN_SHARE = 0.4  # pieces that lie further apart would leave the carrier offset in doubt


class Template(NamedTuple):
    offset: int  # of its first sample in the burst
    samples: Complex  # (n,) 0 where nothing is known
    is_known: Mask  # (n,)
    sharpest: slice  # the first training, or else all: unlike a periodic preamble, it matches at one lag only
    likeness: float  # the share of a data symbol's power that matches too, through its pilots
    has_only_pilots: bool = False


@lru_cache(16)
def template_of(waveform: Waveform) -> Template:
    """The first training and what is known around it. A frame with only pilots is known by those."""
    mode = waveform.mode()
    layout = header_layout(waveform) if waveform.header else layout_for(waveform, mode, default_length(waveform, mode))
    is_known = _known_samples(layout)
    if not is_known.any():
        pilots = modulate(layout, layout.known)[: min(layout.n_samples, LONGEST)]
        return Template(0, pilots, np.ones(len(pilots), bool), slice(0, len(pilots)), 0.0, has_only_pilots=True)

    samples = modulate(layout, layout.known * layout.is_training[:, None])[: layout.n_samples] * is_known
    pieces = np.flatnonzero(np.diff(is_known, prepend=False, append=False)).reshape(-1, 2)
    if layout.is_training.any():
        row = int(layout.is_training.argmax())
        core = int(layout.starts[row] - layout.prefixes[row]), int(layout.starts[row]) + waveform.fft_size
    else:
        core = tuple(pieces[np.argmax(pieces[:, 1] - pieces[:, 0])].tolist())
    start, stop = core = max(core[0], core[1] - LONGEST), core[1]
    for first, last in sorted(pieces.tolist(), key=lambda piece: max(piece[0] - core[1], core[0] - piece[1])):
        first, last = max(min(start, first), stop - LONGEST), min(max(stop, last), start + LONGEST)
        if last - first <= LONGEST and is_known[first:last].mean() >= LEAST_KNOWN_SHARE:
            start, stop = first, last
    known, sharpest = samples[start:stop], slice(core[0] - start, core[1] - start)
    return Template(start, known, is_known[start:stop], sharpest, _likeness(layout, known))


def _known_samples(layout: Layout) -> Mask:
    """(n_samples,) the preamble and the training, with any silence beside them."""
    is_known, schedule = np.zeros(layout.n_samples, bool), layout.schedule
    for row in np.flatnonzero(layout.is_training):
        is_known[layout.starts[row] - layout.prefixes[row] : schedule.ends[row]] = True
    if layout.is_training.any() or any(field.samples.any() for _, field in schedule.sample_fields):
        for first, field in schedule.sample_fields:
            is_known[first : first + len(field.samples)] = field.is_known
    return is_known


def _likeness(layout: Layout, known: Complex) -> float:
    if layout.is_training.all():
        return 0.0
    pilots = modulate(layout, layout.known * ~layout.is_training[:, None])[: 4 * LONGEST]
    for first, field in layout.schedule.sample_fields:
        pilots[first : first + len(field.samples)] = 0
    size = len(pilots) + len(known)
    best = np.abs(np.fft.ifft(np.fft.fft(pilots, size) * np.fft.fft(known, size).conj())).max()
    return float(best**2 / (np.vdot(known, known).real * np.count_nonzero(known)))
