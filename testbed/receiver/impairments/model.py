"""What is taken to have happened to one impaired burst, and how to undo it.

    air = exp(j phase_drift(t)) * channel(t) * (sent + tx_image * conj(sent)) + tones + dc + noise
    samples = step(t) * air + rx_image * conj(samples)

The phase drift is that of an oscillator which is still settling, the step is in the receiver's gain, and the images
come from IQ imbalance. The carrier and clock offsets are those of the burst's `Batch`, as for any other burst.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from testbed.common.arrays import Complex, Ints, Mask, Real
from testbed.common.phasor import phasors
from testbed.estimators.model import Declined, Estimate, Observation
from testbed.phy.layout import Layout
from testbed.receiver.batch import Batch
from testbed.receiver.demodulation import demodulate, spectra
from testbed.receiver.impairments.cancelling import AdditiveImpairments
from testbed.receiver.impairments.gain_step import GainStep

FirstEstimate = Callable[[Observation], Estimate | Declined]


@dataclass(frozen=True, eq=False)
class Model:
    batch: Batch  # of this burst alone, with its samples as received but for the preamble's DC
    first_estimate: FirstEstimate  # the channel from which the tracking loop sets out
    is_blind: bool = False  # it never reads the training, and leaves offsets, step and drift as they are
    loop_gain: float = 1.0  # of that loop
    additive: AdditiveImpairments = field(default_factory=AdditiveImpairments)
    step: GainStep | None = None
    phase_drift_rad: Real | None = None  # (n_rows,)

    @property
    def layout(self) -> Layout:
        return self.batch.longest.without_training if self.is_blind else self.batch.longest

    @property
    def is_read(self) -> Mask:
        """(n_rows,) the rows that it may use."""
        return ~(self.layout.is_training & self.is_blind)

    @cached_property
    def times(self) -> Real:
        """(n_samples,) of the batch's samples, counted at the bandwidth from the burst's start."""
        origin = float(self.batch.sync["origin"][0])
        return np.arange(len(self.batch.samples)) / self.batch.waveform.oversampling - origin

    @property
    def row_times(self) -> Real:
        """(n_rows,) of the middles of the FFT windows."""
        return self.layout.starts + (self.batch.waveform.fft_size - 1) / 2

    @cached_property
    def without_step(self) -> Complex:
        """(n_samples,) the samples as if the gain had stood still."""
        return self.batch.samples / self.step.gain_at(self._sender_times) if self.step else self.batch.samples

    def cleaned(self, keeps_step: bool = False) -> Complex:
        """(n_samples,) the samples without every impairment but the sender's image, which is taken out of the grid."""
        samples = self.without_drift(self.additive.removed_from(self.without_step, self.times))
        return samples * self.step.gain_at(self._sender_times) if self.step and keeps_step else samples

    def without_drift(self, samples: Complex) -> Complex:
        return samples if self.phase_drift_rad is None else samples * self._derotation

    def drift_at(self, times: Real | Ints) -> Real:
        """In radians. It runs straight from row to row, so that taking it out also mends the leakage that it causes."""
        if self.phase_drift_rad is None:
            return np.zeros(times.shape)
        return np.interp(times, self.row_times, self.phase_drift_rad)

    def spectra_of(self, samples: Complex) -> Complex:
        """(n_rows, fft_size) any samples that are shaped like the burst's, demodulated as it is; 0 in unread rows."""
        cells = spectra(self.batch.with_samples(samples))
        cells[~self.is_read] = 0
        return cells

    def with_offsets(self, cfo_rad_per_sample: float, sfo: float) -> "Model":
        batch = self.batch.with_samples(self.batch.samples)
        batch.sync["cfo_rad_per_sample"], batch.sync["sfo"] = cfo_rad_per_sample, sfo
        return replace(self, batch=batch)

    def to_track(self, samples: Complex, noise_var: float) -> Batch:
        """A demodulated batch of these samples. Its tracking will set out from the model's offsets."""
        batch = self.batch.with_samples(samples)
        batch.acquired["cfo_rad_per_sample"], batch.sync["noise_var"] = batch.sync["cfo_rad_per_sample"], noise_var
        demodulate(batch, batch.all)
        return batch

    @cached_property
    def _sender_times(self) -> Real:
        return self.times / (1 - float(self.batch.sync["sfo"][0]))

    @cached_property
    def _derotation(self) -> Complex:
        return phasors(-self.drift_at(self._sender_times))
