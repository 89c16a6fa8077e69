"""A sweep, checked and laid out: panels of points, each with everything that a worker needs to measure it."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any, Literal

from testbed.channel.air import Air
from testbed.link.rx_settings import RxSettings
from testbed.phy.catalogue import load_waveform
from testbed.phy.layout import Layout, layout_for

Sync = Literal["ideal", "receiver"]
Ambiguity = Literal["pilots", "true-root", "true-scale"]
Medium = Literal["simulation", "recordings", "radio"]

# Benchmarks, which are scored beside the estimators.
KNOWN_DATA = "known-data"
GENIE = "genie"
CRAMER_RAO = "cramer-rao"
PERFECT = "perfect"
THEORY = ("theory: ls", "theory: ls-dft", "theory: J-th power", "theory: its root")
FORMULAS = (CRAMER_RAO, *THEORY)  # they give an NMSE, and no estimate

ALL_BURSTS = 10**9  # the trials of a recording that is read to its end


@dataclass(frozen=True, eq=False)
class Setup:
    """What settles the outcome of a point's bursts. It is plain data, and goes to workers as it is."""

    estimators: Mapping[str, str]  # label: what `-e` would be given
    bounds: bool = True  # score the benchmarks too
    truth: bool = True  # score against the true channel, where it is known
    plugins: tuple[str, ...] = ()
    files: Mapping[str, str] = field(default_factory=dict)  # a stamp of each input, so that a changed one is read anew

    # What a simulation or a radio sends.
    waveform: Mapping[str, Any] | None = None  # its whole description
    rate_mbps: float | None = None
    length: int | None = None
    seed: int = 0

    # A simulation.
    air: Air | None = None
    sync: Sync = "ideal"
    ambiguity: Ambiguity = "pilots"
    taps: int = 0  # that the known-data bound fits; 0 learns them
    theory: bool = False  # add the closed forms
    random_training: bool = False  # drawn for each burst from the data's constellation
    others_db: float | None = None  # the level of each other user over this one's; None if they are silent
    trace: bool = False  # keep the NMSE of each symbol

    rx_settings: RxSettings | None = None  # to a recording or a radio
    transmitter: str | None = None  # the URI of the radio that sends

    @cached_property
    def key(self) -> str:
        """Equal for equal setups, so that none is measured twice."""
        return hashlib.sha256(json.dumps(asdict(self), sort_keys=True).encode()).hexdigest()[:16]

    @property
    def labels(self) -> list[str]:
        return [*self.estimators, *self.benchmarks]

    @property
    def benchmarks(self) -> list[str]:
        """An estimator that has the label of one takes its place."""
        wanted = (KNOWN_DATA, GENIE, CRAMER_RAO, PERFECT) if self.air else (KNOWN_DATA,)
        return [label for label in (*wanted * self.bounds, *THEORY * self.theory) if label not in self.estimators]

    @property
    def layout(self) -> Layout:
        """Of the bursts that a simulation or a radio sends."""
        assert self.waveform is not None and self.length is not None
        waveform = load_waveform(self.waveform)
        return layout_for(waveform, waveform.mode(self.rate_mbps), self.length)


@dataclass(frozen=True, eq=False)
class Point:
    place: Mapping[str, Any]  # its value of each varied setting
    setup: Setup
    trials: int
    gross_db: float  # a burst whose NMSE is above this is a gross failure
    pooled: tuple[Setup, ...] = ()  # for the point that sums up several recordings, all of theirs


@dataclass(frozen=True, eq=False)
class Panel:
    """Every combination of some varied settings, and how to draw them."""

    name: str
    title: str
    varied: tuple[str, ...]
    points: tuple[Point, ...]
    x: str | None
    plots: tuple[str, ...]

    def groups(self, across: str | None) -> dict[tuple[tuple[str, Any], ...], list[Point]]:
        """The points that differ in the setting `across` alone, keyed by their other settings."""
        groups: dict[tuple[tuple[str, Any], ...], list[Point]] = {}
        for point in self.points:
            groups.setdefault(tuple(item for item in point.place.items() if item[0] != across), []).append(point)
        return groups


@dataclass(frozen=True, eq=False)
class Sweep:
    name: str
    title: str
    medium: Medium
    panels: tuple[Panel, ...]
    table: Mapping[str, Any]  # the file, with the command line's changes
    notes: tuple[str, ...] = ()  # what the user should hear before it starts

    @property
    def points(self) -> list[Point]:
        return [point for panel in self.panels for point in panel.points]

    @property
    def jobs(self) -> list["Job"]:
        """Each once, though several panels may show it."""
        return list({job.key: job for point in self.points for job in jobs_of(point)}.values())


@dataclass(frozen=True, eq=False)
class Job:
    """Some consecutive trials of one point."""

    setup: Setup
    first: int
    count: int

    @property
    def key(self) -> str:
        return f"{self.setup.key}:{self.first}+{self.count}"


def jobs_of(point: Point) -> list[Job]:
    """A simulation is cut finely enough to share out and to lose little; a file or a radio is read in one go."""
    size = min(max(point.trials // 4, 1), 25) if point.setup.air else point.trials
    return [
        Job(setup, first, min(size, point.trials - first))
        for setup in point.pooled or (point.setup,)
        for first in range(0, point.trials, size)
    ]
