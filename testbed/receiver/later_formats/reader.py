"""Correcting the candidates whose legacy header hides a later format."""

from collections import defaultdict

from testbed.common.arrays import Complex
from testbed.phy.formats import ht_layout, legacy_waveform
from testbed.phy.layout import Layout, header_layout, layout_for
from testbed.phy.waveform import Waveform
from testbed.receiver.buffer import SampleBuffer
from testbed.receiver.candidate import Candidate
from testbed.receiver.demodulation import observations
from testbed.receiver.header import Headers, demodulated
from testbed.receiver.later_formats.ht_timing import timed_by_ht_ltf
from testbed.receiver.later_formats.signal_fields import (
    HE_SIGNAL_BYTES,
    SIGNAL_BYTES,
    lowest_mode,
    read_he_signal,
    read_signals,
)

# After the legacy training: L-SIG, two of HT-SIG, HT-STF and HT-LTF. HT-STF looks like the start of another preamble.
HT_PREAMBLE_SYMBOLS = 5


class LaterFormats:
    """Beside a waveform that is not like 802.11a there are none, and it corrects nothing."""

    def __init__(self, waveform: Waveform) -> None:
        self._waveform, self._legacy = waveform, (legacy := legacy_waveform(waveform))
        self._mode = mode = lowest_mode(legacy)
        self._preamble_samples = legacy.preamble_samples + HT_PREAMBLE_SYMBOLS * legacy.symbol_samples
        # The rows that the header stage must demodulate, and the more that 802.11ax needs.
        self.opening = layout_for(legacy, mode, SIGNAL_BYTES) if mode else header_layout(legacy)
        self._he_opening = layout_for(legacy, mode, HE_SIGNAL_BYTES) if mode else self.opening
        self.n_samples = max(self._he_opening.n_samples, header_layout(waveform).n_samples)  # read of any burst

    def correct(self, headers: Headers, buffer: SampleBuffer, unfiltered: SampleBuffer) -> None:
        """The headers were read from `buffer`. If a notch filtered that, it must not pass for a part of the channel."""
        suspects = [number for number, candidate in enumerate(headers.candidates) if self._may_be_later(candidate)]
        if not suspects:
            return
        lengths = [headers.candidates[number].layout.length for number in suspects]
        signals = read_signals(self.opening, headers.grids[suspects], headers.responses[suspects], lengths)

        decodable: defaultdict[Layout, list[Candidate]] = defaultdict(list)  # by their first rows, up to HT-LTF
        named_only = []
        for number, signal in zip(suspects, signals, strict=True):
            if signal is None:
                continue
            candidate = headers.candidates[number]
            candidate.format, candidate.preamble_samples = signal.format, self._preamble_samples
            if layout := signal.ht_signal and ht_layout(self._waveform, signal.ht_signal):
                candidate.layout = layout
                decodable[header_layout(layout.waveform)].append(candidate)
            else:
                self._name(candidate, buffer, headers.responses[number])
                named_only.append(candidate)

        for rows, candidates in decodable.items():
            batch = demodulated(buffer, [candidate.acquisition for candidate in candidates], rows)
            for candidate, acquisition in zip(candidates, timed_by_ht_ltf(batch), strict=True):
                candidate.acquisition = acquisition
        if named_only:
            batch = demodulated(unfiltered, [each.acquisition for each in named_only], header_layout(self._legacy))
            for candidate, training in zip(named_only, observations(batch), strict=True):
                candidate.training = training

    def _may_be_later(self, candidate: Candidate) -> bool:
        return candidate.layout.mode is self._mode and candidate.layout.length >= SIGNAL_BYTES

    def _name(self, candidate: Candidate, buffer: SampleBuffer, response: Complex) -> None:
        """Tell what can be told of a frame that is not decoded. Its layout remains that of L-SIG."""
        kind = candidate.format and candidate.format.kind
        candidate.has_known_end = kind != "ht"  # there L-SIG may also cover the frames that answer it
        if kind == "he":
            grid = demodulated(buffer, [candidate.acquisition], self._he_opening).grid
            candidate.format = read_he_signal(self._he_opening, grid, response, candidate.layout.length)
