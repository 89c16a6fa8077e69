"""The one list of estimators, which the command line, the sweeps, the dashboard and the tests all read."""

import importlib
import inspect
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal, TypeVar

from testbed.common.errors import UsageError, suggest
from testbed.estimators.builtin import MODULES
from testbed.estimators.model import Estimate, Observation
from testbed.estimators.needs import Need
from testbed.estimators.options import Option
from testbed.estimators.plugins import load_installed

Function = TypeVar("Function", bound=Callable[..., Estimate])
BatchForm = Callable[[Sequence[Observation]], list[Estimate]]

GIVEN = "true"  # the start that is handed its estimate: in a sweep, the true channel


@dataclass(frozen=True, eq=False)
class Estimator:
    """A start is `function(observation, **options)`, and a refiner `function(observation, estimate, **options)`."""

    name: str
    function: Callable[..., Estimate]
    kind: Literal["start", "refiner"]
    summary: str
    source: str
    blind: bool  # a blind start hides the training from its whole chain
    needs: tuple[Need, ...]
    options: Mapping[str, Option]
    batch_form: BatchForm | None = None

    @property
    def is_built_in(self) -> bool:
        return self.name in MODULES


_estimators: dict[str, Estimator] = {}


def estimator(
    name: str,
    *,
    summary: str = "",
    source: str = "",
    blind: bool = False,
    refiner: bool = False,
    needs: Sequence[Need] = (),
    options: Mapping[str, Option] | None = None,
) -> Callable[[Function], Function]:
    """Register the decorated function. Without a `summary`, the first line of its docstring serves."""
    if not isinstance(name, str) or not re.fullmatch(r"[a-z][a-z0-9_-]*", name):
        raise UsageError('an estimator needs a name of small letters, digits and hyphens: @estimator("my-method")')

    def register(function: Function) -> Function:
        settings = dict(options or {})
        _check_name_is_free(name, function)
        _check_call(name, function, refiner, settings)
        if not all(isinstance(need, Need) for need in needs):
            raise UsageError(f'the needs of estimator {name} must be a list of Need, such as [Need("training")]')
        text = summary or (inspect.getdoc(function) or "").partition("\n")[0].rstrip(".")
        kind: Literal["start", "refiner"] = "refiner" if refiner else "start"
        _estimators[name] = Estimator(name, function, kind, text, source, blind, tuple(needs), settings)
        return function

    return register


def batch_form(name: str) -> Callable[[BatchForm], BatchForm]:
    """Register a faster way to run a built-in start on many bursts of one waveform.

    The start must have no options, and needs that depend on the waveform alone.
    """

    def register(function: BatchForm) -> BatchForm:
        _estimators[name] = replace(_estimators[name], batch_form=function)
        return function

    return register


def _check_name_is_free(name: str, function: Callable[..., Estimate]) -> None:
    """A module may define its own estimator again, as a notebook does when a cell is run twice."""
    module = getattr(function, "__module__", None)
    if name == GIVEN or (name in MODULES and module != f"{__package__}.{MODULES[name]}"):
        raise UsageError(f"'{name}' is the name of a built-in estimator; choose another")
    if name in _estimators and module != getattr(_estimators[name].function, "__module__", None):
        raise UsageError(f"two plug-ins define an estimator '{name}'; rename one")


def _check_call(name: str, function: Callable[..., Estimate], refiner: bool, options: Mapping[str, Option]) -> None:
    for key, option in options.items():
        if not isinstance(option, Option) or not isinstance(option.default, bool | int | float | str):
            raise UsageError(f"option '{key}' of estimator {name} must be an Option of a number, a bool or text")
    inputs = ["observation", "estimate"][: 1 + refiner]
    try:
        inspect.signature(function).bind(*inputs, **options)
    except TypeError:
        raise UsageError(f"estimator {name} must take the arguments ({', '.join([*inputs, *options])})") from None


def find_estimator(name: str) -> Estimator:
    """The estimator of that name. Only its own module is imported."""
    if name not in _estimators:
        if name in MODULES:
            importlib.import_module(f"{__package__}.{MODULES[name]}")
        else:
            load_installed()
    if name not in _estimators:
        raise UsageError(f"unknown estimator {name!r}; {suggest(name, estimator_names())}")
    return _estimators[name]


def estimator_names() -> list[str]:
    """The built-in ones in the manual's order, then those of plug-ins."""
    load_installed()
    return list({**MODULES, **_estimators})


def all_estimators() -> list[Estimator]:
    return [find_estimator(name) for name in estimator_names()]
