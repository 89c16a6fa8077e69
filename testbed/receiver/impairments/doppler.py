"""How fast a tracked channel changes."""

import math

import numpy as np

from testbed.common.arrays import Complex
from testbed.phy.layout import Layout
from testbed.receiver.impairments.channel_tracking import TrackedChannel

SHORTEST_LAG = 6  # rows; nearer ones share their error
LARGEST_CHANGE = 0.1  # of the power; beyond it the change no longer grows with the square of the time
LEAST_CHANGE, CLEAR_CHANGE = 1e-4, 4.0  # of the power, and times what the tracking's error gives; both are needed


def doppler_per_sample(layout: Layout, tracked: TrackedChannel) -> float | None:
    """The largest shift f, in cycles per sample, of a Jakes spectrum that changes as fast; None if nothing moves.

    Over a short time t, such a channel changes by 2 (π f t)² of its power (Clarke, Bell Syst. Tech. J. 47(6), 1968).
    Only a change of shape proves movement, since the radios alone change gain, phase and delay. Once it is proved,
    the change of size counts too, and as much again for the phase, which cannot be seen.
    """
    if layout.n_rows < 2 * SHORTEST_LAG:
        return None
    sizes = np.linalg.norm(tracked.channel, axis=1) + 1e-30
    shapes, lag = tracked.channel / sizes[:, None], layout.n_rows // 2
    noise = 2 * float(np.mean(tracked.channel_var.sum(axis=1) / sizes**2))
    while (change := _change(layout, shapes[:-lag], shapes[lag:])) > noise + LARGEST_CHANGE and lag >= 2 * SHORTEST_LAG:
        lag //= 2
    if not change > CLEAR_CHANGE * noise + LEAST_CHANGE:
        return None
    change += 2 * float(np.mean((sizes[lag:] - sizes[:-lag]) ** 2) / np.mean(sizes**2)) - noise
    return math.sqrt(change / 2) / (math.pi * float(np.mean(layout.starts[lag:] - layout.starts[:-lag])))


def _change(layout: Layout, early: Complex, late: Complex) -> float:
    """The mean squared distance between rows of unit size, once their phase and a small delay are taken out."""
    products = late * early.conj()
    common, strengths, carriers = products.sum(axis=1), np.abs(early) ** 2, layout.waveform.carriers
    spread = carriers - (strengths @ carriers)[:, None]
    quadrature = (products * np.exp(-1j * np.angle(common))[:, None]).imag
    by_delay = np.sum(quadrature * spread, axis=1) ** 2 / (np.sum(strengths * spread**2, axis=1) + 1e-30)
    return float(np.mean(2 - 2 * np.abs(common) - by_delay))
