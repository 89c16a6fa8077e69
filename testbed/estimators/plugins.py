"""Estimators from outside the package. Importing a plug-in runs its `@estimator` decorators, which is all it takes."""

import sys
import traceback
import types
import warnings
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path

from testbed.common.errors import TestbedWarning, UsageError

ENTRY_POINT_GROUP = "testbed.estimators"
MODULE_PREFIX = "testbed_plugin_"

_files: list[Path] = []
_sources: dict[Path, bytes] = {}


def load_plugin(path: str | Path) -> None:
    """Run a Python file that registers estimators. A second call for the same file does nothing."""
    file = Path(path).expanduser().resolve()
    if file in _files:
        if has_changed(file):
            warnings.warn(f"plug-in {path} has changed; restart Python to run the new code", TestbedWarning, 2)
        return
    try:
        source = file.read_bytes()
    except OSError as error:
        raise UsageError(f"cannot read plug-in {path}: {error.strerror}; give the path of a Python file") from None
    module = types.ModuleType(f"{MODULE_PREFIX}{zlib.crc32(bytes(file)):08x}")
    module.__file__ = str(file)
    sys.modules[module.__name__] = module  # dataclasses and numba look a function's module up there
    if str(file.parent) not in sys.path:
        sys.path.append(str(file.parent))  # so that it can import the files beside it, as a script can
    try:
        exec(compile(source, file, "exec", dont_inherit=True), vars(module))
    except (Exception, SystemExit) as error:
        raise UsageError(f"plug-in {path} does not load: {describe_failure(error, str(file))}") from error
    _files.append(file)
    _sources[file] = source


def loaded_plugins() -> tuple[Path, ...]:
    """The files that another process must load to have the same estimators."""
    return tuple(_files)


def has_changed(file: Path) -> bool:
    """Whether one of those files was edited after it was loaded."""
    with suppress(OSError):
        return file.read_bytes() != _sources[file]
    return False


def is_loadable(function: Callable[..., object]) -> bool:
    """Whether another process finds this function too: in one of those files, or in an installed plug-in."""
    from importlib.metadata import entry_points

    module = str(getattr(function, "__module__", None))
    installed = {entry.module.partition(".")[0] for entry in entry_points(group=ENTRY_POINT_GROUP)}
    return module.startswith(MODULE_PREFIX) or module.partition(".")[0] in installed


@cache
def load_installed() -> None:
    """Import what installed packages name under the entry-point group. A broken one costs only its own estimators."""
    from importlib.metadata import entry_points  # slow to import, and most runs need only built-in estimators

    for entry in entry_points(group=ENTRY_POINT_GROUP):
        try:
            entry.load()
        except Exception as error:
            warnings.warn(f"plug-in {entry.value} does not load: {describe_failure(error, '')}", stacklevel=1)


def describe_failure(error: BaseException, file: str) -> str:
    """An exception as one line, with the last line of `file` that it passed through."""
    lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == file]
    text = " ".join(str(error).split())
    if not isinstance(error, UsageError):
        text = f"{type(error).__name__}: {text}"
    return f"{text} ({Path(file).name}, line {lines[-1]})" if lines else text
