"""The samples that every burst of a waveform is known to hold, wherever in the frame they lie."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from testbed.common.arrays import Complex, Mask
from testbed.phy.layout import Layout, default_length, header_layout, layout_for
from testbed.phy.modulation import modulate
from testbed.phy.waveform import Waveform

LONGEST = 1 << 14  # samples, beyond which the clocks drift apart
LEAST_KNOWN_SHARE = 0.4  # runs that lie further apart would leave the CFO in doubt


class KnownSamples(NamedTuple):
    offset: int  # of the first one in the burst
    samples: Complex  # (n,) 0 where nothing is known
    is_known: Mask  # (n,)
    for_timing: slice  # the first training symbol, if any: unlike a periodic preamble, it matches at one lag only
    pilots_match: float  # the share of the data symbols' power that matches these samples too, through their pilots
    has_only_pilots: bool = False


@lru_cache(16)
def known_samples(waveform: Waveform) -> KnownSamples:
    """The first training and what is known around it. A frame with only pilots is known by those."""
    mode = waveform.mode()
    layout = header_layout(waveform) if waveform.header else layout_for(waveform, mode, default_length(waveform, mode))
    is_known = _is_known(layout)
    if not is_known.any():
        pilots = modulate(layout, layout.known)[: min(layout.n_samples, LONGEST)]
        return KnownSamples(0, pilots, np.ones(len(pilots), bool), slice(0, len(pilots)), 0.0, has_only_pilots=True)

    runs = [range(*edges) for edges in np.flatnonzero(np.diff(is_known, prepend=False, append=False)).reshape(-1, 2)]
    core = (_first_training(layout) or max(runs, key=len))[-LONGEST:]
    # Take in the other runs of known samples, the nearest first.
    start, stop = core.start, core.stop
    for run in sorted(runs, key=lambda run: max(run.start - core.stop, core.start - run.stop)):
        first, last = max(min(start, run.start), stop - LONGEST), min(max(stop, run.stop), start + LONGEST)
        if last - first <= LONGEST and is_known[first:last].mean() >= LEAST_KNOWN_SHARE:
            start, stop = first, last

    sent = modulate(layout, layout.known * layout.is_training[:, None])
    samples, for_timing = sent[start:stop] * is_known[start:stop], slice(core.start - start, core.stop - start)
    return KnownSamples(start, samples, is_known[start:stop], for_timing, _pilots_match(layout, samples))


def _is_known(layout: Layout) -> Mask:
    """(n_samples,) the preamble and the training, with any silence beside them."""
    is_known, schedule = np.zeros(layout.n_samples, bool), layout.schedule
    for row in np.flatnonzero(layout.is_training):
        is_known[layout.starts[row] - layout.prefixes[row] : schedule.ends[row]] = True
    if layout.is_training.any() or any(field.samples.any() for _, field in schedule.sample_fields):
        for first, field in schedule.sample_fields:
            is_known[first : first + len(field.samples)] = field.is_known
    return is_known


def _first_training(layout: Layout) -> range | None:
    """The samples of the first training symbol, with its prefix."""
    if not layout.is_training.any():
        return None
    row = layout.is_training.argmax()
    return range(layout.starts[row] - layout.prefixes[row], layout.starts[row] + layout.waveform.fft_size)


def _pilots_match(layout: Layout, known: Complex) -> float:
    """The squared correlation coefficient of `known` with the pilots, at the worst lag and with data of unit power."""
    if layout.is_training.all():
        return 0.0
    pilots = modulate(layout, layout.known * ~layout.is_training[:, None])[: 4 * LONGEST]
    for first, field in layout.schedule.sample_fields:
        pilots[first : first + len(field.samples)] = 0
    size = len(pilots) + len(known)
    peak = np.abs(np.fft.ifft(np.fft.fft(pilots, size) * np.fft.fft(known, size).conj())).max()
    return float(peak**2 / (np.vdot(known, known).real * np.count_nonzero(known)))
