"""Correcting the candidates whose legacy header hides a later format."""

from collections import defaultdict
from itertools import compress

from testbed.common.arrays import Complex
from testbed.phy.formats import ht_layout, legacy_waveform
from testbed.phy.layout import Layout, header_layout
from testbed.phy.waveform import Waveform
from testbed.receiver.buffer import SampleBuffer
from testbed.receiver.candidate import Candidate
from testbed.receiver.demodulation import observations
from testbed.receiver.header import demodulated, grids_of
from testbed.receiver.later_formats.ht_timing import timed_by_ht_ltf
from testbed.receiver.later_formats.signal_fields import SHORTEST_LENGTH, Signal, read_signals, signal_layout

# After the legacy training: L-SIG, two of HT-SIG, HT-STF and HT-LTF. HT-STF looks like the start of another preamble.
HT_PREAMBLE_SYMBOLS = 5


class LaterFormats:
    """Beside a waveform that is not like 802.11a there are none, and it corrects nothing."""

    def __init__(self, waveform: Waveform) -> None:
        self._waveform, self._legacy = waveform, (legacy := legacy_waveform(waveform))
        self._signal_layout = signal_layout(legacy)
        self._preamble_samples = legacy.preamble_samples + HT_PREAMBLE_SYMBOLS * legacy.symbol_samples
        self.n_samples = self._signal_layout.n_samples if self._signal_layout else 0  # that tell the format

    def correct(
        self, candidates: list[Candidate], responses: Complex, buffer: SampleBuffer, unfiltered: SampleBuffer
    ) -> None:
        """Give each candidate of a later format its `format`, and its own layout and timing or else its `training`.

        The headers were read from `buffer`, with these `responses`. If it went through a notch, that must not pass
        for a part of the channel, so the training comes from the `unfiltered` samples.
        """
        decodable: defaultdict[Layout, list[Candidate]] = defaultdict(list)  # by their first rows, up to HT-LTF
        named_only = []
        for candidate, (format, ht_signal) in self._later_frames(candidates, responses, buffer):
            candidate.format, candidate.preamble_samples = format, self._preamble_samples
            if layout := ht_signal and ht_layout(self._waveform, ht_signal):
                candidate.layout = layout
                decodable[header_layout(layout.waveform)].append(candidate)
            else:
                # It keeps the layout of L-SIG, which in 802.11n may also cover the frames that answer it.
                candidate.has_known_end = format.kind != "ht"
                named_only.append(candidate)

        for rows, alike in decodable.items():
            batch = demodulated(buffer, [each.acquisition for each in alike], rows)
            for candidate, acquisition in zip(alike, timed_by_ht_ltf(batch), strict=True):
                candidate.acquisition = acquisition
        if named_only:
            batch = demodulated(unfiltered, [each.acquisition for each in named_only], header_layout(self._legacy))
            for candidate, training in zip(named_only, observations(batch), strict=True):
                candidate.training = training

    def _later_frames(
        self, candidates: list[Candidate], responses: Complex, buffer: SampleBuffer
    ) -> list[tuple[Candidate, Signal]]:
        if not (rows := self._signal_layout):
            return []
        may_be = [each.layout.mode is rows.mode and each.layout.length >= SHORTEST_LENGTH for each in candidates]
        if not (suspects := [*compress(candidates, may_be)]):
            return []
        grids = grids_of(demodulated(buffer, [each.acquisition for each in suspects], rows))
        signals = read_signals(rows, grids, responses[may_be], [each.layout.length for each in suspects])
        return [(candidate, signal) for candidate, signal in zip(suspects, signals, strict=True) if signal]
