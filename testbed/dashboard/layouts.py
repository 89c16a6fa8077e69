"""Which panels each layout shows, and where."""

from dataclasses import dataclass

from testbed.dashboard.panels.constellations import ConstellationsPanel
from testbed.dashboard.panels.errors import CarrierErrorsPanel, SymbolErrorsPanel
from testbed.dashboard.panels.frames import FramesPanel
from testbed.dashboard.panels.impulse import ImpulsePanel
from testbed.dashboard.panels.link import LinkPanel
from testbed.dashboard.panels.magnitude import MagnitudePanel
from testbed.dashboard.panels.nmse import NmsePanel
from testbed.dashboard.panels.panel import Panel
from testbed.dashboard.panels.phase import PhasePanel
from testbed.dashboard.panels.scores import ScoresPanel
from testbed.dashboard.panels.signal.panel import SignalPanel
from testbed.dashboard.panels.spectrum import SpectrumPanel
from testbed.dashboard.panels.trace import TracePanel
from testbed.dashboard.panels.waterfall import WaterfallPanel

Stack = tuple[type[Panel], ...]  # panels that share a place as tabs, the first in front
Row = tuple[int, dict[Stack, int]]  # its height, and its places with their widths; both are relative


@dataclass(frozen=True)
class Layout:
    purpose: str
    rows: tuple[Row, ...]

    @property
    def panels(self) -> list[type[Panel]]:
        """In reading order, and then those that lie behind another."""
        stacks = [stack for _, widths in self.rows for stack in widths]
        return [stack[0] for stack in stacks] + [kind for stack in stacks for kind in stack[1:]]


LAYOUTS = {
    "compare": Layout(
        "Which estimator is best, and where each errs",
        (
            (34, {(MagnitudePanel,): 33, (PhasePanel,): 33, (ScoresPanel,): 34}),
            (33, {(ConstellationsPanel,): 66, (NmsePanel,): 34}),
            (33, {(CarrierErrorsPanel,): 33, (SymbolErrorsPanel,): 33, (ImpulsePanel, TracePanel): 34}),
        ),
    ),
    "signal": Layout(
        "What the samples hold, whether or not it decodes",
        (
            (62, {(SignalPanel,): 100}),
            (38, {(FramesPanel,): 50, (SpectrumPanel,): 19, (LinkPanel,): 31}),
        ),
    ),
    "link": Layout(
        "How good the link is, and how its channel changes",
        (
            (34, {(LinkPanel,): 40, (SpectrumPanel,): 30, (MagnitudePanel,): 30}),
            (34, {(WaterfallPanel,): 40, (ImpulsePanel, TracePanel): 30, (PhasePanel,): 30}),
            (32, {(ConstellationsPanel,): 100}),
        ),
    ),
}
