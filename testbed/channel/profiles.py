"""Power delay profiles: what a multipath channel is before it is drawn, and the standard tables."""

import math
from dataclasses import dataclass

import numpy as np

from testbed.common.arrays import Real


@dataclass(frozen=True)
class DelayProfile:
    """Paths, each the sum of a fixed ray and a Rayleigh-fading part."""

    delays: tuple[float, ...]
    powers: tuple[float, ...]  # mean power of each path's fading part
    rays: tuple[complex, ...]  # amplitude of each path's fixed part
    in_samples: bool = False  # delays count samples of the waveform's own clock; else they are seconds
    lag: float = 0.0  # samples added to every delay
    on_samples: bool = False  # each delay is rounded to the nearest sample
    doppler_hz: float = 0.0
    unit_gain: bool = False

    @property
    def fades(self) -> bool:
        return any(self.powers)

    def delays_s(self, bandwidth_hz: float) -> Real:
        delays: Real = np.array(self.delays) * (1.0 if self.in_samples else bandwidth_hz) + self.lag
        return (np.round(delays) if self.on_samples else delays) / bandwidth_hz

    def mean_powers(self) -> Real:
        powers: Real = np.array(self.powers) + np.abs(self.rays) ** 2
        return powers

    def rms_spread_s(self, bandwidth_hz: float) -> float:
        delays, weights = self.delays_s(bandwidth_hz), self.mean_powers()
        mean = np.average(delays, weights=weights)
        return math.sqrt(np.average((delays - mean) ** 2, weights=weights))


def fading_profile(delays: Real, powers: Real, rice_k: float = 0.0, in_samples: bool = False) -> DelayProfile:
    """Fading paths of total mean power 1. The first has a direct ray `rice_k` times as strong as its fading part."""
    powers = powers / powers.sum()
    rays = np.zeros(len(powers), complex)
    rays[0] = math.sqrt(powers[0] * rice_k / (rice_k + 1))
    powers[0] /= rice_k + 1
    return DelayProfile(tuple(delays.tolist()), tuple(powers.tolist()), tuple(rays.tolist()), in_samples)


@dataclass(frozen=True)
class PathTable:
    delays_ns: tuple[float, ...]
    powers_db: tuple[float, ...]
    rice_k: float = 0.0


_C_AND_D_NS = (0, 10, 20, 30, 50, 80, 110, 140, 180, 230, 280, 330, 400, 490, 600, 730, 880, 1050)

# HIPERLAN/2: Medbo and Schramm, ETSI BRAN 3ERI085B, 1998. COST 207: Digital Land Mobile Radio Communications, 1989.
# fmt: off
TABLES = {
    "hiperlan2-a": PathTable(
        (0, 10, 20, 30, 40, 50, 60, 70, 80, 90, 110, 140, 170, 200, 240, 290, 340, 390),
        (0, -0.9, -1.7, -2.6, -3.5, -4.3, -5.2, -6.1, -6.9, -7.8, -4.7, -7.3, -9.9, -12.5, -13.7, -18, -22.4, -26.7),
    ),
    "hiperlan2-b": PathTable(
        (0, 10, 20, 30, 50, 80, 110, 140, 180, 230, 280, 330, 380, 430, 490, 560, 640, 730),
        (-2.6, -3, -3.5, -3.9, 0, -1.3, -2.6, -3.9, -3.4, -5.6, -7.7, -9.9, -12.1, -14.3, -15.4, -18.4, -20.7, -24.6),
    ),
    "hiperlan2-c": PathTable(
        _C_AND_D_NS,
        (-3.3, -3.6, -3.9, -4.2, 0, -0.9, -1.7, -2.6, -1.5, -3, -4.4, -5.9, -5.3, -7.9, -9.4, -13.2, -16.3, -21.2),
    ),
    "hiperlan2-d": PathTable(
        _C_AND_D_NS,
        (0, -10, -10.3, -10.6, -6.4, -7.2, -8.1, -9, -7.9, -9.4, -10.8, -12.3, -11.7, -14.3, -15.8, -19.6, -22.7,
         -27.6),
        rice_k=10,
    ),
    "hiperlan2-e": PathTable(
        (0, 10, 20, 40, 70, 100, 140, 190, 240, 320, 430, 560, 710, 880, 1070, 1280, 1510, 1760),
        (-4.9, -5.1, -5.2, -0.8, -1.3, -1.9, -0.3, -1.2, -2.1, 0, -1.9, -2.8, -5.4, -7.3, -10.6, -13.4, -17.4, -20.9),
    ),
    "cost207-tu6": PathTable((0, 200, 600, 1600, 2400, 5000), (-3, 0, -2, -6, -8, -10)),
    "cost207-tu12": PathTable(
        (0, 200, 400, 600, 800, 1200, 1400, 1800, 2400, 3000, 3200, 5000),
        (-4, -3, 0, -2, -3, -5, -7, -5, -6, -9, -11, -10),
    ),
}
# fmt: on
