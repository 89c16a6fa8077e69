"""The settings that an estimator takes, as typed after its name: `pd:steps=2,window=50`."""

import math
from dataclasses import dataclass

from testbed.common.errors import UsageError
from testbed.common.units import BOOLEANS

Value = bool | int | float | str


@dataclass(frozen=True)
class Option:
    """One setting. It has the type of its default, so write 1.0 for a number that need not be whole."""

    default: Value
    help: str = ""
    low: float | None = None  # inclusive
    high: float | None = None
    choices: tuple[str, ...] = ()

    @property
    def allowed(self) -> str:
        """The values that it takes, in words."""
        if isinstance(self.default, bool):
            return "true or false"
        if isinstance(self.default, str):
            return " or ".join(self.choices) or "text"
        kind = "a whole number" if isinstance(self.default, int) else "a number"
        if self.high is None:
            return kind if self.low is None else f"{kind} of {self.low:.10g} or more"
        return (
            f"{kind} up to {self.high:.10g}" if self.low is None else f"{kind} from {self.low:.10g} to {self.high:.10g}"
        )

    @property
    def default_text(self) -> str:
        """As it would be typed."""
        return str(self.default).lower() if isinstance(self.default, bool) else str(self.default)

    def parse(self, text: str, label: str) -> Value:
        """The value that `text` spells; `label` names the option in the message if it is wrong."""
        value = self._read(text)
        if value is None:
            raise UsageError(f"{label} is {text!r}; give {self.allowed}")
        return value

    def _read(self, text: str) -> Value | None:
        if isinstance(self.default, bool):
            return BOOLEANS.get(text.lower())
        if isinstance(self.default, str):
            return {choice.lower(): choice for choice in self.choices}.get(text.lower()) if self.choices else text
        try:
            number = float(text)
        except ValueError:
            return None
        too_low, too_high = self.low is not None and number < self.low, self.high is not None and number > self.high
        if too_low or too_high or not math.isfinite(number):
            return None
        if isinstance(self.default, int):
            return int(number) if number.is_integer() else None
        return number


TAPS = Option(0, "fit exactly the delays 0 to taps - 1; 0 learns the delays from the burst", low=0, high=8192)
