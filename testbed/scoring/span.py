"""Whether the taps that a user has fixed can hold the channel. An estimator cannot always tell, and the scorer can."""

import numpy as np

from testbed.estimators.projection import fit_delays
from testbed.estimators.score import Reference
from testbed.phy.waveform import Waveform

GROSS = 1e-3  # of the channel's power; more than this outside the taps is always worth a warning
HARMFUL = 0.25  # of the estimate's error
ROUNDING = 1e-9  # of the channel's power
EVIDENCE = 4.0  # times the reference's own error


def span_warning(waveform: Waveform, reference: Reference, taps: int, nmse: float) -> str | None:
    """For an estimate with this `nmse` that was confined to the delays 0 to `taps` - 1."""
    if not 0 < taps < waveform.n_used:
        return None
    response = reference.response.astype(complex)
    inside = fit_delays(waveform, response, range(taps), np.ones(waveform.n_used, bool))
    outside = float(np.mean(np.abs(response - inside) ** 2)) / reference.power
    unsure = max(EVIDENCE * (reference.error_var or 0.0) / reference.power, ROUNDING)
    if outside <= max(unsure, min(GROSS, HARMFUL * nmse)):
        return None
    return (
        f"taps={taps} cannot hold the channel, and that limits the estimate; give more, with up to "
        f"{waveform.guard // 4} for the early FFT window, or leave taps out to learn the delays"
    )
