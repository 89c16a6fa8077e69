"""All that a window can ask of a receiver. No control holds a path, or anything that could name code to load."""

from dataclasses import dataclass, field
from typing import Literal

from testbed.common.errors import UsageError
from testbed.link.remote.frames import FrameFilter

MAX_ESTIMATORS = 14
MAX_ESTIMATOR_CHARACTERS = 300
MIN_SPEED, MAX_SPEED = 0.1, 100.0


@dataclass(frozen=True)
class SetEstimators:
    estimators: tuple[str, ...]  # as typed after -e
    do: Literal["estimators"] = "estimators"

    def __post_init__(self) -> None:
        if len(self.estimators) > MAX_ESTIMATORS:
            raise UsageError(f"a window shows at most {MAX_ESTIMATORS} estimators; remove one first")
        for text in self.estimators:
            if not 0 < len(text) <= MAX_ESTIMATOR_CHARACTERS or not text.isprintable():
                raise UsageError(f"an estimator is one line of 1 to {MAX_ESTIMATOR_CHARACTERS} characters")
            if self.estimators.count(text) > 1:
                raise UsageError(f"{text} is already running; give it other options or refiners")


@dataclass(frozen=True)
class Tune:
    """The radio checks the values against its own ranges too."""

    frequency_hz: float | None = None
    gain_db: float | None = None
    do: Literal["tune"] = "tune"
    gain_mode: str = ""  # in place of a gain: auto, or one of the radio's own controls

    def __post_init__(self) -> None:
        if self.frequency_hz is None and self.gain_db is None and not self.gain_mode:
            raise UsageError("tuning needs a frequency or a gain")
        if self.frequency_hz is not None and not 1e5 <= self.frequency_hz <= 1e11:
            raise UsageError("the frequency must lie between 100 kHz and 100 GHz; give its unit, as in 2.437 GHz")
        if self.gain_db is not None and not -100 <= self.gain_db <= 100:
            raise UsageError("the gain must lie between -100 and 100 dB")


@dataclass(frozen=True)
class Record:
    """The receiver picks both the folder and the name."""

    on: bool
    do: Literal["record"] = "record"


@dataclass(frozen=True)
class Play:
    """None leaves a setting as it is."""

    playing: bool | None = None
    loop: bool | None = None
    speed: float | None = None  # bursts a second
    do: Literal["play"] = "play"

    def __post_init__(self) -> None:
        if self.speed is not None and not MIN_SPEED <= self.speed <= MAX_SPEED:
            raise UsageError(f"the speed must be from {MIN_SPEED:g} to {MAX_SPEED:g} bursts a second")


@dataclass(frozen=True)
class Seek:
    burst: int  # its place on the timeline, from 0; if that does not pass the filter, the nearest that does
    do: Literal["seek"] = "seek"


@dataclass(frozen=True)
class Step:
    """Pause, and move by this many bursts."""

    bursts: int
    do: Literal["step"] = "step"


@dataclass(frozen=True)
class SetFilter:
    """Show and score only the frames that pass. It changes nothing that the receiver writes or prints."""

    filter: FrameFilter
    do: Literal["filter"] = "filter"


@dataclass(frozen=True)
class Look:
    """Ask for pictures of the signal. A window repeats this for as long as it shows them."""

    span_s: tuple[float, ...] = ()  # the two ends of a stretch to see in detail, from the start of the source
    do: Literal["look"] = "look"

    def __post_init__(self) -> None:
        if self.span_s and not (len(self.span_s) == 2 and self.span_s[0] < self.span_s[1]):
            raise UsageError("a span of the signal is two times in seconds, the earlier one first")


Control = SetEstimators | Tune | Record | Play | Seek | Step | SetFilter | Look


@dataclass(frozen=True)
class Request:
    """Either a control, which gets a reply, or else a call for whatever is newer than `seen`."""

    control: Control | None = None
    number: int = 0  # comes back in the reply
    seen: dict[str, int] = field(default_factory=dict)  # the `revisions` of the last report
    run: str = ""  # and its `run`
