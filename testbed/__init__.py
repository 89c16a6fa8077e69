"""An over-the-air laboratory for OFDM channel estimation.

The names in `__all__` are all that plug-ins and notebooks may rely on; docs/python.md and docs/plugins.md explain
them. Each is imported when it is first used, so that the command line starts without NumPy.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from testbed.api.estimating import estimate, observe
    from testbed.api.receiving import Stream, receive
    from testbed.api.results import Scoreboard, records
    from testbed.api.signals import Signal, read
    from testbed.api.simulating import SimulatedSignal, propagate, transmit
    from testbed.api.sweeping import SweepResults, sweep
    from testbed.channel.air import Air
    from testbed.common.errors import TestbedError, TestbedWarning, UsageError
    from testbed.estimators.model import Declined, Estimate, Observation, Track
    from testbed.estimators.needs import Need
    from testbed.estimators.options import Option
    from testbed.estimators.plugins import load_plugin
    from testbed.estimators.registry import estimator
    from testbed.estimators.score import Reference, Score
    from testbed.phy.catalogue import load_waveform
    from testbed.phy.waveform import Waveform
    from testbed.receiver.results.burst import Burst
    from testbed.receiver.results.findings import Findings
    from testbed.scoring.scoreboard import Standing

__version__ = "0.1.0"
__all__ = [
    "Air",
    "Burst",
    "Declined",
    "Estimate",
    "Findings",
    "Need",
    "Observation",
    "Option",
    "Reference",
    "Score",
    "Scoreboard",
    "Signal",
    "SimulatedSignal",
    "Standing",
    "Stream",
    "SweepResults",
    "TestbedError",
    "TestbedWarning",
    "Track",
    "UsageError",
    "Waveform",
    "estimate",
    "estimator",
    "load_plugin",
    "load_waveform",
    "observe",
    "propagate",
    "read",
    "receive",
    "records",
    "sweep",
    "transmit",
]

_HOMES = {
    "api.estimating": ("estimate", "observe"),
    "api.receiving": ("Stream", "receive"),
    "api.results": ("Scoreboard", "records"),
    "api.signals": ("Signal", "read"),
    "api.simulating": ("SimulatedSignal", "propagate", "transmit"),
    "api.sweeping": ("SweepResults", "sweep"),
    "channel.air": ("Air",),
    "common.errors": ("TestbedError", "TestbedWarning", "UsageError"),
    "estimators.model": ("Declined", "Estimate", "Observation", "Track"),
    "estimators.needs": ("Need",),
    "estimators.options": ("Option",),
    "estimators.plugins": ("load_plugin",),
    "estimators.registry": ("estimator",),
    "estimators.score": ("Reference", "Score"),
    "phy.catalogue": ("load_waveform",),
    "phy.waveform": ("Waveform",),
    "receiver.results.burst": ("Burst",),
    "receiver.results.findings": ("Findings",),
    "scoring.scoreboard": ("Standing",),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"testbed.{module}"), name)
    raise AttributeError(f"module 'testbed' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
