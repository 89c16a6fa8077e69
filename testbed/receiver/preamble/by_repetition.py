"""Detect and acquire a frame whose preamble repeats, as 802.11's short training does."""

import numpy as np

from testbed.phy.preambles import repetitions
from testbed.phy.waveform import Waveform
from testbed.receiver.buffer import SampleBuffer
from testbed.receiver.preamble.acquisition import ACQUISITION, Acquisition
from testbed.receiver.preamble.autocorrelation import Detector
from testbed.receiver.preamble.least_squares_fit import LeastSquaresFit
from testbed.receiver.preamble.matching import Matcher
from testbed.receiver.preamble.repetition_fit import RepetitionFit
from testbed.receiver.preamble.timing import fine_timing


class RepetitionFinder:
    """A `Finder`."""

    def __init__(self, waveform: Waveform) -> None:
        longest = max(repetitions(waveform), key=lambda repetition: repetition.length)
        self._waveform = waveform
        self._detector = Detector(waveform, longest)
        self._matcher = Matcher(waveform, longest)
        self._fit = RepetitionFit(waveform)
        # It sees the DC only in a short period that sums to zero. Without one, the slower fit must follow.
        self._fit_with_dc = None if self._fit.measures_dc else LeastSquaresFit(waveform)

        n_fitted = max(waveform.preamble_samples, self._fit_with_dc.stop if self._fit_with_dc else 0)
        self.margin = max(self._detector.margin, self._matcher.stop, self._matcher.reach + n_fitted)
        self.window_offset, self.resolution = longest.start, 2 * self._detector.tile

    def find(self, buffer: SampleBuffer, span: range) -> list[Acquisition]:
        detections = self._detector.detect(buffer, span)
        if not len(detections):
            return []
        matches = self._matcher.match(buffer, detections)
        first_lags, early = fine_timing(self._waveform, matches.profiles, matches.peaks)

        found = np.zeros(len(matches.peaks), ACQUISITION)
        found["coarse_start"] = matches.detections["coarse_start"]
        lag_0 = found["coarse_start"] - self._matcher.reach
        found["start"], found["early"], found["strongest"] = lag_0 + first_lags, early, lag_0 + matches.peaks
        found["match"], found["cfo_rad_per_sample"] = matches.coefficients, matches.detections["cfo_rad_per_sample"]
        self._fit.fill_in(buffer, found)

        acquisitions = [*map(Acquisition._make, found.tolist())]
        if self._fit_with_dc:
            return [self._fit_with_dc.refined(buffer, acquisition) for acquisition in acquisitions]
        return acquisitions
