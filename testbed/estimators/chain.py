"""A start followed by refiners, each with options: `ls-dft+pd:window=50,every=25`."""

import cmath
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from testbed.common.errors import UsageError, suggest
from testbed.estimators.model import Declined, Estimate, Observation, Track
from testbed.estimators.options import Value
from testbed.estimators.plugins import describe_failure
from testbed.estimators.registry import GIVEN, Estimator, find_estimator

SHARED_OPTION = "taps"  # it describes the channel, so it need be said only once in a chain


@dataclass(frozen=True, eq=False)
class ChainStep:
    estimator: Estimator
    options: Mapping[str, Value]  # all of them, defaults included

    def check_needs(self, observation: Observation) -> None:
        for need in self.estimator.needs:
            try:
                is_met = not need.is_met or need.is_met(observation)
            except Exception as error:
                raise self._failure(error) from error
            if not is_met:
                raise Declined(f"{self.estimator.name} needs {need.text}{'; ' * bool(need.advice)}{need.advice}")

    def run(self, observation: Observation, *before: Estimate) -> Estimate:
        method = self.estimator
        if not method.is_built_in:
            observation, before = _private_copy(observation), deepcopy(before)
        try:
            estimate = method.function(observation, *before, **self.options)
            fault = _fault_in(estimate, observation)
        except Declined:
            raise
        except Exception as error:
            raise self._failure(error) from error
        if fault:
            raise Declined(f"{method.name} {fault}")
        return estimate

    def _failure(self, error: Exception) -> Declined:
        file = getattr(getattr(self.estimator.function, "__code__", None), "co_filename", "")
        return Declined(f"{self.estimator.name} failed: {describe_failure(error, file)}")


@dataclass(frozen=True, eq=False)
class Chain:
    text: str  # as typed
    steps: tuple[ChainStep, ...]
    is_given: bool = False  # it starts with `true`, so its steps are all refiners

    @cached_property
    def is_blind(self) -> bool:
        return not self.is_given and self.steps[0].estimator.blind

    @cached_property
    def is_built_in(self) -> bool:
        return all(step.estimator.is_built_in for step in self.steps)

    @cached_property
    def taps(self) -> int:
        """The fewest that a built-in step is told to fit; 0 if all learn the delays."""
        built_in = (step for step in self.steps if step.estimator.is_built_in)
        return min(filter(None, (int(step.options.get(SHARED_OPTION, 0)) for step in built_in)), default=0)

    def run_batch(self, observations: Sequence[Observation]) -> list[Estimate | Declined]:
        """For each of these bursts of one waveform, what `run` returns or raises."""
        start = self.steps[0]
        if start.estimator.batch_form and len(self.steps) == 1 and len(observations) > 1:
            with suppress(Declined):
                start.check_needs(observations[0])
                estimates = start.estimator.batch_form(observations)
                if np.isfinite([estimate.response for estimate in estimates]).all():
                    return [*estimates]
        return [*map(self._run_or_decline, observations)]

    def _run_or_decline(self, observation: Observation) -> Estimate | Declined:
        try:
            return self.run(observation)
        except Declined as reason:
            return reason.with_traceback(None)

    def run(self, observation: Observation, given: Estimate | None = None) -> Estimate:
        """The estimate, or Declined with the reason. Only a chain that starts with `true` looks at `given`."""
        if self.is_blind:
            observation = observation.without_training()
        for step in self.steps:
            step.check_needs(observation)
        if not self.is_given:
            estimate, refiners = self.steps[0].run(observation), self.steps[1:]
        elif given is None:
            raise Declined(f"{GIVEN} needs the true channel, which only a simulated sweep knows")
        else:
            estimate, refiners = given, self.steps
        warning = estimate.warning
        for step in refiners:
            before, estimate = estimate, step.run(observation, estimate)
            # Refining settles no ambiguity, and the search that went before is still part of the cost.
            if before.ambiguity != "none" and estimate.ambiguity == "none":
                estimate = replace(estimate, ambiguity=before.ambiguity)
            if before.candidates is not None and estimate.candidates is None:
                estimate = replace(estimate, candidates=before.candidates)
            if warning and not estimate.warning:
                estimate = replace(estimate, warning=warning)
            if not step.estimator.is_built_in:  # what a built-in refiner warns of, the next one mends
                warning = estimate.warning
        return estimate


def split_steps(text: str) -> list[str]:
    """The start and the refiners, each with its options."""
    parts = [part.strip() for part in re.split(r"\+(?!\d)", text)]  # a plus before a digit belongs to a number
    if not all(parts):
        raise UsageError(f"estimator {text!r} has an empty step; write a start and then refiners, such as csc+pd")
    return parts


def parse_estimator(text: str, *, allow_true: bool = False) -> Chain:
    """The chain that `text` spells, or UsageError. With `allow_true` it may start from a given estimate."""
    parts = split_steps(text)
    is_given = parts[0].lower() == GIVEN
    if is_given and not allow_true:
        raise UsageError(f"'{GIVEN}' is the true channel, which only a simulated sweep knows; start with ls or beam")
    typed = [_parse_step(part) for part in parts[is_given:]]
    for place, (method, _) in enumerate(typed, is_given):
        if place == 0 and method.kind == "refiner":
            raise UsageError(f"{method.name} refines an estimate; put a start before it, such as ls-dft+{method.name}")
        if place > 0 and method.kind == "start":
            raise UsageError(f"{method.name} is a start and cannot follow a '+'; give it as an estimator of its own")
    shared = next(({SHARED_OPTION: values[SHARED_OPTION]} for _, values in typed if SHARED_OPTION in values), {})
    steps = (
        ChainStep(method, {key: (shared | values).get(key, option.default) for key, option in method.options.items()})
        for method, values in typed
    )
    return Chain(text, tuple(steps), is_given)


def _parse_step(text: str) -> tuple[Estimator, dict[str, Value]]:
    name, _, settings = text.partition(":")
    if name.strip().lower() == GIVEN:
        raise UsageError(f"'{GIVEN}' can only start a chain, and takes no options")
    method = find_estimator(name.strip().lower())
    values: dict[str, Value] = {}
    for setting in filter(str.strip, settings.split(",")):
        key, equals, value = (word.strip() for word in setting.partition("="))
        key = next((name for name in method.options if name.lower() == key.lower()), key)
        if key not in method.options:
            advice = suggest(key, method.options) if method.options else "it takes none"
            raise UsageError(f"{method.name} has no option {key!r}; {advice}")
        if key in values:
            raise UsageError(f"option '{key}' of {method.name} is given twice; keep one")
        option = method.options[key]
        is_flag = not equals and isinstance(option.default, bool)
        values[key] = True if is_flag else option.parse(value, f"option '{key}' of {method.name}")
    return method, values


def _private_copy(observation: Observation) -> Observation:
    """For a plug-in, which may work in place: all estimators share the observation, and all bursts its layout."""
    layout = replace(observation.layout, known=observation.known.copy())
    return replace(
        observation, layout=layout, grid=observation.grid.copy(), make_samples=lambda: observation.samples.copy()
    )


def _fault_in(estimate: object, observation: Observation) -> str | None:
    """Why the rest of the receiver could not use what an estimator returned."""
    if not isinstance(estimate, Estimate):
        return f"returned {type(estimate).__name__}; it must return Estimate(response)"
    if estimate.warning is not None and not isinstance(estimate.warning, str):
        return "returned a warning that is not text"
    n_used = observation.grid.shape[1]
    arrays: list[tuple[str, object, tuple[int, ...]]] = [("response", estimate.response, (n_used,))]
    if track := estimate.track:
        if not _is_sound(track, len(observation.grid)):
            return "returned a track whose rows do not rise, or do not each have a span of rows within the burst"
        arrays.append(("track", track.responses, (len(track.rows), n_used)))
    if estimate.gain is not None:
        arrays.append(("gain", estimate.gain, (len(observation.grid), observation.waveform.fft_size)))
    for label, array, shape in arrays:
        if not isinstance(array, np.ndarray) or array.shape != shape:
            return f"returned a {label} that is not a NumPy array of shape {shape}"
        if not cmath.isfinite(np.vdot(array, array)):
            return f"gave a {label} that is not finite on this burst"
    return None


def _is_sound(track: Track, n_rows: int) -> bool:
    rows, spans = track.rows, track.spans
    if not all(isinstance(array, np.ndarray) and array.dtype.kind in "iu" and array.size for array in (rows, spans)):
        return False
    if rows.ndim != 1 or spans.shape != (len(rows), 2):
        return False
    is_rising = np.all(rows[1:] > rows[:-1]) and np.all(spans[:, 1] > spans[:, 0])
    return bool(is_rising and min(rows[0], spans.min()) >= 0 and rows[-1] < n_rows and spans.max() <= n_rows)
