"""The sweeps of `testbed sweep`, with keywords in place of the file."""

import os
import tempfile
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from testbed.api.arguments import whole
from testbed.api.messages import naming_keywords, warn, with_keywords
from testbed.common.display import Display
from testbed.common.errors import UsageError, suggest
from testbed.common.one_line import one_line
from testbed.common.plurals import counted
from testbed.estimators.chain import parse_estimator
from testbed.estimators.plugins import has_changed, is_loadable, loaded_plugins
from testbed.experiments import report
from testbed.experiments.measuring import measure, workers_for
from testbed.experiments.plan import Sweep
from testbed.experiments.results import Results
from testbed.experiments.sweepfile import FILE_KEYS, PANEL_KEYS, load_sweep, sweep_of
from testbed.phy.catalogue import preset_names
from testbed.phy.waveform import Waveform

_PATH_KEYS = ("recordings", "reference", "q_file", "profile", "waveform")


class SweepResults:
    """What `sweep` measured. `print` shows the table of `testbed sweep`."""

    def __init__(self, results: Results, warnings: list[str]) -> None:
        self.warnings = warnings
        self._records = list(results.rows())
        self._table = "\n".join(report.summary(results)).rstrip()
        self._size = counted(len(results.sweep.points), "point"), results.simulated and "simulated"

    def records(self) -> list[dict[str, Any]]:
        """One for each point, estimator and metric: the rows of results.csv."""
        return [dict(record) for record in self._records]

    def __repr__(self) -> str:
        names = dict.fromkeys(record["estimator"] for record in self._records)
        return one_line(self, *self._size, *names, bool(self.warnings) and counted(len(self.warnings), "warning"))

    def __str__(self) -> str:
        return self._table


class _Display(Display):
    """Its warnings are Python's."""

    def __init__(self, quiet: bool) -> None:
        super().__init__(quiet)
        self.warnings: list[str] = []

    def note(self, text: str) -> None:
        super().note(with_keywords(text))

    def warn(self, text: str) -> None:
        self.warnings.append(with_keywords(text))
        warn(text)


def sweep(
    file: str | Path | None = None,
    *,
    out: str | Path | None = None,
    workers: int = 1,
    scheduler: str | None = None,
    quick: bool = False,
    fresh: bool = False,
    force: bool = False,
    quiet: bool = False,
    **settings: Any,
) -> SweepResults:
    """Compare estimators while settings vary, as in `sweep(estimators=["ls", "lmmse"], snr_db=[0, 10, 20])`.

    The `settings` are the keys of a sweep file, and replace those of the `file` if there is one. The other keywords are
    flags of `testbed sweep`. With `out`, that folder gets the tables and plots, and the same call resumes from it.
    """
    with naming_keywords(), ExitStack() as stack:
        plan = _plan(file, {key: _plain(value) for key, value in settings.items() if value is not None}, quick)
        count, unshared = whole(workers, "workers", 1), _defined_here(plan)
        if unshared and (scheduler or count != 1):
            raise UsageError(
                f"other processes do not know the estimator {unshared[0]}; put it in a file for load_plugin(), or "
                "leave out workers= and scheduler="
            )
        if out is None:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="testbed-")))
        else:
            folder = Path(out).expanduser()
            report.check_folder(folder, plan, force)
        display = stack.enter_context(_Display(quiet))
        for note in plan.notes:
            display.warn(note)
        pool = stack.enter_context(workers_for(plan, None if scheduler and count == 1 else count, scheduler, display))
        # Nothing tells whether an estimator in a notebook's cell is still the one that the journal measured.
        results = measure(plan, folder, pool, display, fresh or bool(unshared), is_kept=out is not None)
        return SweepResults(results, display.warnings)


def _plan(file: str | Path | None, settings: dict[str, Any], quick: bool) -> Sweep:
    if not isinstance(file, str | os.PathLike | None):
        raise UsageError(f"file must be the name of a sweep file, not {type(file).__name__}; give settings by keyword")
    keys = FILE_KEYS if file is None else PANEL_KEYS
    if unknown := [key for key in settings if key not in keys]:
        raise UsageError(f"unknown keyword '{unknown[0]}'; {suggest(unknown[0], [*keys, 'out', 'workers'])}")
    if edited := [path for path in loaded_plugins() if has_changed(path)]:
        # The journal would hold the old code's results under the new file's stamp.
        raise UsageError(f"plug-in {edited[0]} has changed since it was loaded; restart Python before a sweep")
    plugins = {"plugins": [path for path in loaded_plugins() if path.exists()]}
    if file is None:
        return sweep_of(settings, plugins, quick)
    paths = {key: _from_here(settings[key]) for key in _PATH_KEYS if key in settings}
    return load_sweep(Path(file).expanduser(), settings | paths | plugins, quick)


def _plain(value: Any) -> Any:
    """As a TOML file would give it."""
    if isinstance(value, Waveform):
        return dict(value.description)
    if isinstance(value, Mapping):
        return {key: _plain(each) for key, each in value.items()}
    if hasattr(value, "tolist"):  # from NumPy or pandas
        return value.tolist()
    if isinstance(value, list | tuple | range):
        return [*map(_plain, value)]
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _from_here(value: Any) -> Any:
    """A path in a keyword counts from the current folder, and not from the sweep file's."""
    if isinstance(value, list):
        return [*map(_from_here, value)]
    is_path = isinstance(value, str) and value.partition(":")[0].lower() not in preset_names()
    return str(Path(value).expanduser().absolute()) if is_path else value


def _defined_here(plan: Sweep) -> list[str]:
    """The estimators that this process alone knows."""
    texts = {text for panel in plan.panels for text in panel.points[0].setup.estimators.values()}
    methods = [step.estimator for text in sorted(texts) for step in parse_estimator(text, allow_true=True).steps]
    return [each.name for each in methods if not each.is_built_in and not is_loadable(each.function)]
