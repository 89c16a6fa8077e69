"""The warnings that the scorer adds to a score, where it sees more than an estimator can."""

from typing import NamedTuple

import numpy as np

from testbed.estimators.projection import fit_delays
from testbed.estimators.score import Reference
from testbed.phy.waveform import Waveform
from testbed.receiver.results.burst import Burst
from testbed.scoring.clipping import clipped_share

UNSTEADY_NOISE = "an interferer is not the steady noise that the score assumes, so the NMSE may be off by several dB"
CLIPPED = "the samples clip, so the NMSE may be off by many dB; record them with a lower gain"
NOTABLE_BIAS = 0.1  # of the NMSE, or 0.4 dB

# The channel's power outside an estimator's taps is worth a warning if it is both real and harmful.
REAL_OVER_FLOOR = 4.0  # times the reference's own error, which lies outside them too
ROUNDING = 1e-9  # of the channel's power; less is never real
HARMFUL_SHARE = 0.25  # of the estimate's error, which it then raises by over 1 dB
ALWAYS_HARMFUL = 1e-3  # of the channel's power; no SNR then brings the NMSE below -30 dB


class Disturbances(NamedTuple):
    """What can mislead the known-data fit of a burst, and all of its NMSEs with it."""

    has_interferer: bool = False
    clipped_share: float = 0.0

    @classmethod
    def of(cls, burst: Burst) -> "Disturbances":
        share = 0.0 if burst.received is None else clipped_share(burst.received)
        return cls(burst.findings.interferer == "narrowband", share)

    def warning(self, nmse: float) -> str | None:
        """Clipping a share p of Gaussian values scales them by 1 - p (Bussgang's theorem), which is an NMSE of p²."""
        if self.clipped_share**2 > NOTABLE_BIAS * nmse:
            return CLIPPED
        return UNSTEADY_NOISE if self.has_interferer else None


UNDISTURBED = Disturbances()


def taps_warning(waveform: Waveform, reference: Reference, taps: int, nmse: float) -> str | None:
    """For an estimate with this `nmse` that the user has confined to the delays 0 to `taps` - 1."""
    if not 0 < taps < waveform.n_used:
        return None
    response = reference.response.astype(complex)
    inside = fit_delays(waveform, response, range(taps), np.ones(waveform.n_used, bool))
    outside = float(np.mean(np.abs(response - inside) ** 2)) / reference.power
    is_real = outside > max(REAL_OVER_FLOOR * (reference.error_var or 0.0) / reference.power, ROUNDING)
    if not is_real or outside <= min(HARMFUL_SHARE * nmse, ALWAYS_HARMFUL):
        return None
    return (
        f"taps={taps} cannot hold the channel, and that limits the estimate; give more, with up to "
        f"{waveform.guard // 4} for the early FFT window, or leave taps out to learn the delays"
    )
