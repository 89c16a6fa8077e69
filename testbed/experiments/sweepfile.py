"""Reading a sweep file, and finding every mistake in it before any work starts. docs/sweeps.md explains each key."""

import itertools
import math
import re
import tomllib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from testbed.common.errors import TestbedError, UsageError, suggest
from testbed.common.textfiles import check_keys, encoding_of, read_toml
from testbed.estimators.chain import SHARED_OPTION, parse_estimator
from testbed.estimators.model import Observation
from testbed.estimators.plugins import load_plugin
from testbed.experiments.metrics import AGREEMENT, EXAMPLES, METRICS, TRACE
from testbed.experiments.plan import ALL_BURSTS, KNOWN_DATA, PERFECT, Medium, Panel, Point, Setup, Sweep
from testbed.experiments.recordings import check_recording, find_recordings
from testbed.experiments.setups import AIR_KEYS, OPTION_PREFIX, OSCILLATOR_KEYS, SNR_KEYS, build_setup, content_stamp
from testbed.experiments.values import MAX_POINTS, is_varied, values_of
from testbed.phy.table import Table

FORMAT_VERSION = 1
DEFAULT_TRIALS = 100
MAX_TRIALS = 10**7
QUICK_DIVISOR, QUICK_LEAST = 10, 8
DEFAULT_GROSS_DB = -5.0
MAX_CURVE_SETS = 120
POOLED = "all"  # the name of the point that sums up the recordings

_BURST_KEYS = ("waveform", "bandwidth", "rate", "length", "seed")
_SENDING_KEYS = (*_BURST_KEYS, "constellation", "symbols", "user")
# A list varies any of these.
POINT_KEYS: dict[Medium, tuple[str, ...]] = {
    "simulation": (
        *_SENDING_KEYS,
        *AIR_KEYS,
        *SNR_KEYS[1:],
        *("speed_mps", "sync", "ambiguity", "truth", "theory", "random_training", "others_db"),
    ),
    "recordings": (
        *_BURST_KEYS,
        *("recordings", "format", "sample_rate", "variable", "iq_channel", "shift", "swap_iq", "reference", "truth"),
        *("time_axis", "skip_bytes", "carrier", "q_file"),
        "station",
    ),
    "radio": (*_SENDING_KEYS, "radio", "rx_radio", "profile", "frequency", "tx_gain_db", "rx_gain"),
}
_ANY_POINT_KEYS = tuple(dict.fromkeys(itertools.chain(*POINT_KEYS.values())))
PANEL_KEYS = ("title", "estimators", "options", "trials", "bounds", "gross_db", "x", "plots", *_ANY_POINT_KEYS)
FILE_KEYS = ("version", "plugins", "panel", *PANEL_KEYS)
# Each group says one thing in several ways.
_ALTERNATIVES = (SNR_KEYS, ("symbols", "length"), ("rate", "constellation"), ("speed_mps", "doppler_hz"))


def load_sweep(path: Path, changes: Mapping[str, Any] | None = None, quick: bool = False) -> Sweep:
    """`changes` replace the file's settings in every panel; their paths must be absolute."""
    table = read_toml(path)
    reader = _Reader(path.absolute().parent, dict(changes or {}), quick)
    if not str(table).isascii() and not _is_unicode(path.read_bytes()):
        reader.notes.append(f"{path.name} was read as Windows-1252; if its letters come out wrong, save it as UTF-8")
    try:
        return reader.sweep(path.stem, table)
    except UsageError as error:
        raise UsageError(f"{path}: {error}") from None


def sweep_of(settings: Mapping[str, Any], changes: Mapping[str, Any], quick: bool = False) -> Sweep:
    """From what a file in the current folder would hold."""
    return _Reader(Path.cwd(), dict(changes), quick).sweep("sweep", dict(settings))


def _is_unicode(data: bytes) -> bool:
    try:
        data.decode(encoding_of(data))
    except UnicodeDecodeError:
        return False
    return True


def parse_changes(texts: Iterable[str]) -> dict[str, Any]:
    """From `trials=50`, `snr_db=[0,10]`, `channel=hiperlan2-b` or `options.taps=4`."""
    changes: dict[str, Any] = {}
    for text in texts:
        key, equals, typed = (part.strip() for part in text.partition("="))
        if not equals:
            raise UsageError(f"cannot read --set {text}; write KEY=VALUE, such as trials=50")
        try:
            value = tomllib.loads(f"value = {typed}")["value"]
        except tomllib.TOMLDecodeError:
            value = typed
        if (key := key.lower()).startswith(OPTION_PREFIX):
            changes.setdefault("options", {})[key.removeprefix(OPTION_PREFIX)] = value
        elif key in PANEL_KEYS:
            changes[key] = value
        else:
            raise UsageError(f"--set: unknown key '{key}'; {suggest(key, PANEL_KEYS)}")
    return changes


@dataclass
class _Reader:
    folder: Path
    changes: dict[str, Any]
    quick: bool

    def __post_init__(self) -> None:
        self.notes: list[str] = []

    def sweep(self, name: str, entries: dict[str, Any]) -> Sweep:
        if isinstance(version := entries.get("version"), int) and version > FORMAT_VERSION:
            raise UsageError(f"it is version {version}, and this testbed reads up to {FORMAT_VERSION}; update testbed")
        table = Table(entries, FILE_KEYS)
        table.integer("version", 1, FORMAT_VERSION, FORMAT_VERSION)
        plugins = [self.folder / Path(text).expanduser() for text in _texts(table, "plugins", [])]
        plugins += self.changes.pop("plugins", [])
        for plugin in plugins:
            load_plugin(plugin)
        stamps = {str(plugin): content_stamp(plugin) for plugin in plugins}
        base = Setup({}, plugins=tuple(stamps), files=stamps)

        common = {key: value for key, value in entries.items() if key in PANEL_KEYS and key != "title"}
        parts = table.tables("panel", ("name", *PANEL_KEYS)) or [Table({}, ())]
        if "recordings" in self.changes and "radio" in self.changes:
            raise UsageError("give recordings or a radio, not both")
        medium = _medium([self.changes], None) or _medium([common, *(part.entries for part in parts)], "simulation")
        assert medium
        panels: dict[str, Panel] = {}
        for number, part in enumerate(parts):
            panel_name = part.text("name", chr(ord("a") + number) if number < 26 else str(number + 1))
            if panel_name in panels:
                raise UsageError(f"two panels are named '{panel_name}'; rename one")
            own = {key: value for key, value in part.entries.items() if key != "name"}
            try:
                settings = self._for_medium(_overlaid(common, own, self.changes), medium)
                panels[panel_name] = self._panel(panel_name, settings, medium, base)
            except UsageError as error:
                raise UsageError(f"panel {panel_name}: {error}" if "panel" in table else str(error)) from None
        n_curve_sets = sum(len(panel.plots) * len(panel.groups(panel.x)) for panel in panels.values())
        if n_curve_sets > MAX_CURVE_SETS:
            raise UsageError(f"{n_curve_sets} sets of curves are too many to draw; vary less, or give plots = []")
        stored = {**entries, "changes": self.changes} if self.changes else entries
        title = table.text("title", name)
        return Sweep(name, title, medium, tuple(panels.values()), stored, tuple(dict.fromkeys(self.notes)))

    def _for_medium(self, settings: dict[str, Any], medium: Medium) -> dict[str, Any]:
        """A file that is pointed at another medium from the command line keeps what still applies."""
        foreign = [key for key in settings if key in _ANY_POINT_KEYS and key not in POINT_KEYS[medium]]
        is_moved = medium in self.changes
        if wrong := [key for key in foreign if not is_moved or key in self.changes]:
            home = next(name for name, keys in POINT_KEYS.items() if wrong[0] in keys)
            raise UsageError(f"'{wrong[0]}' is for a sweep over {_IN_WORDS[home]}, not {_IN_WORDS[medium]}; remove it")
        if settings.get("x") in tuple(self.changes) and not is_varied(self.changes[settings["x"]]):
            del settings["x"]
        if not is_moved:
            return settings
        if medium == "recordings":  # they say themselves what was sent
            own = [key for key in _BURST_KEYS if key in settings and key not in self.changes]
            foreign += [key for key in own if key == "seed" or is_varied(settings[key])]
        if foreign:
            self.notes.append(f"over {_IN_WORDS[medium]}, the file's {', '.join(foreign)} are not used")
        dropped = {*foreign, "x", "plots"} - set(self.changes)
        return {key: value for key, value in settings.items() if key not in dropped}

    def _panel(self, name: str, settings: dict[str, Any], medium: Medium, base: Setup) -> Panel:
        table = Table(settings, PANEL_KEYS)
        plots = _plots(table, medium)
        estimators = _estimators(table, medium)
        base = replace(base, estimators=estimators, bounds=table.flag("bounds", True), trace=TRACE in plots)
        given = {key: value for key, value in settings.items() if key in _ANY_POINT_KEYS}
        given |= _options(table, estimators.values())
        _check_oscillator(given)
        names: dict[str, str] = {}
        if medium == "recordings":
            names = self._recordings(table, given, base)
            given = {"recording": list(names), **{key: given[key] for key in given if key != "recordings"}}
        values = {key: values_of(key, value) for key, value in given.items()}
        varied = tuple(key for key, value in given.items() if is_varied(value))
        if "theory" in varied:
            table.refuse("theory", "cannot be varied; give true or false")
        if (count := math.prod(map(len, values.values()))) > MAX_POINTS:
            raise UsageError(f"the varied settings make {count:,} points, and the most is {MAX_POINTS:,}; vary less")

        trials = table.integer("trials", 1, MAX_TRIALS) if "trials" in table else None
        if self.quick:
            trials = min(trials or DEFAULT_TRIALS, max((trials or DEFAULT_TRIALS) // QUICK_DIVISOR, QUICK_LEAST))
        trials = trials or (ALL_BURSTS if medium == "recordings" else DEFAULT_TRIALS)
        gross_db = table.number("gross_db", -100, 100, DEFAULT_GROSS_DB)
        points = []
        for combination in itertools.product(*values.values()):
            chosen = dict(zip(values, combination, strict=True))
            setup = build_setup(medium, chosen, base, self.folder)
            place = {key: _shown(chosen[key], values[key], names if key == "recording" else {}) for key in varied}
            points.append(Point(place, setup, trials, gross_db))
        panel = Panel(name, table.text("title", ""), varied, tuple(points), _x(table, values, varied), plots)
        if AGREEMENT in plots and {point.setup.truth for point in points} != {True, False}:
            table.refuse("plots", f"has {AGREEMENT}, which compares two ways to score; add truth = [true, false]")
        if medium != "recordings":
            self._check_estimators(panel)
        return _with_pooled(panel) if len(names) > 1 else panel

    def _recordings(self, table: Table, given: Mapping[str, Any], base: Setup) -> dict[str, str]:
        """The name to show for each path. A folder or a pattern may also hold what is no recording."""
        first = {key: values_of(key, value)[0] for key, value in given.items() if key != "recordings"}
        paths: list[Path] = []
        for text in _texts(table, "recordings"):
            named = self.folder / Path(text).expanduser()
            for path in find_recordings(named):
                setup = build_setup("recordings", {**first, "recording": str(path)}, base, self.folder)
                try:
                    self.notes += check_recording(setup)
                    paths.append(path)
                except TestbedError as error:
                    # Its advice names flags of rx, which are keys here.
                    reason = re.sub(r"--([a-z-]+) ?", lambda flag: f"{flag[1].replace('-', '_')} ", str(error)).strip()
                    if path == named:
                        raise (UsageError if isinstance(error, UsageError) else TestbedError)(reason) from None
                    self.notes.append(f"left out: {reason}")
        if not paths:
            table.refuse("recordings", f"holds none that can be read ({self.notes[-1] if self.notes else 'no file'})")
        is_unique = len({path.name for path in paths}) == len(set(paths))
        return {str(path): path.name if is_unique else str(path) for path in paths}

    def _check_estimators(self, panel: Panel) -> None:
        """Refuse an estimator that could run at no point, and warn of blind ones that have no pilots."""
        cases = dict.fromkeys((point.setup.layout, point.setup.ambiguity) for point in panel.points)
        for label, text in panel.points[0].setup.estimators.items():
            chain = parse_estimator(text, allow_true=True)
            faults = []
            for layout, ambiguity in cases:
                silence = Observation.from_burst(layout, np.zeros(layout.n_samples, np.complex64), 1.0)
                needs = [need for step in chain.steps for need in step.estimator.needs]
                faults.append(next((need for need in needs if need.is_met and not need.is_met(silence)), None))
                if chain.is_blind and ambiguity == "pilots" and not layout.waveform.pilots.places:
                    self.notes.append(
                        f"waveform {layout.waveform.name} has no pilots, so blind estimates keep a wrong phase; "
                        'add one, or in a simulation set ambiguity = "true-root"'
                    )
            if all(faults) and (need := faults[0]):
                raise UsageError(f"estimator {label} needs {need.text}{'; ' * bool(need.advice)}{need.advice}")


_IN_WORDS = {"simulation": "simulated air", "recordings": "recordings", "radio": "a radio"}


def _medium(tables: Sequence[Mapping[str, Any]], default: Medium | None) -> Medium | None:
    media: tuple[Medium, ...] = ("recordings", "radio")
    return next((medium for medium in media if any(medium in table for table in tables)), default)


def _overlaid(*layers: Mapping[str, Any]) -> dict[str, Any]:
    """Each layer replaces the settings of those before it. Options are replaced one by one."""
    settings: dict[str, Any] = {}
    for layer in layers:
        for group in _ALTERNATIVES:
            if len(used := [key for key in group if key in layer]) > 1:
                raise UsageError(f"'{used[0]}' and '{used[1]}' say the same thing in two ways; keep one")
            settings = {key: value for key, value in settings.items() if not used or key not in group}
        options = layer.get("options", {})
        if not isinstance(options, Mapping):
            raise UsageError("'options' must be a table; write [options] on a line of its own")
        settings |= {**layer, "options": {**settings.get("options", {}), **options}}
    return settings


def _texts(table: Table, key: str, default: list[str] | None = None) -> list[str]:
    value = table.get(key, default)
    texts = value if isinstance(value, list) else [value]
    if not all(isinstance(text, str) and text.strip() and "\0" not in text for text in texts):
        table.refuse(key, f"is {value!r}; give text in quotes, or a list of such")
    return [text.strip() for text in texts]


def _estimators(table: Table, medium: Medium) -> dict[str, str]:
    """By label: `ls-dft+pd as TR-PD` is labelled TR-PD."""
    estimators: dict[str, str] = {}
    for entry in _texts(table, "estimators"):
        text, *renamed = re.split(r"\s+as\s+", entry, maxsplit=1, flags=re.IGNORECASE)
        parse_estimator(text, allow_true=medium == "simulation")
        if (label := renamed[0] if renamed else text) in (*estimators, KNOWN_DATA, PERFECT):
            table.refuse("estimators", f"uses the label '{label}', which is taken; add another with 'as'")
        estimators[label] = text
    if not estimators:
        table.refuse("estimators", 'is empty; name some, such as ["ls", "beam+em"]')
    return estimators


def _options(table: Table, estimators: Iterable[str]) -> dict[str, Any]:
    steps = [step for text in estimators for step in parse_estimator(text, allow_true=True).steps]
    taken = dict.fromkeys([SHARED_OPTION, *(key for step in steps for key in step.estimator.options)])
    options: Mapping[str, Any] = table.get("options")
    if misplaced := [key for key in options if key not in taken and key in FILE_KEYS]:
        raise UsageError(f"'{misplaced[0]}' is no option of an estimator; move it above [options]")
    check_keys(options, taken, OPTION_PREFIX)
    return {OPTION_PREFIX + key: value for key, value in options.items()}


def _plots(table: Table, medium: Medium) -> tuple[str, ...]:
    choices = [*METRICS, AGREEMENT, *([TRACE, *EXAMPLES] if medium == "simulation" else [])]
    default = ["nmse_db", "ber", "fer", "gross" if medium == "simulation" else "weighted_evm_db"]
    texts = _texts(table, "plots", default)
    return tuple(dict.fromkeys(Table({"plots": text}, ["plots"]).choice("plots", choices) for text in texts))


def _check_oscillator(given: Mapping[str, Any]) -> None:
    syncs = {str(sync).lower() for sync in values_of("sync", given.get("sync", "ideal"))}
    if syncs == {"ideal"} and (keys := [key for key in OSCILLATOR_KEYS if given.get(key)]):
        raise UsageError(f"ideal synchronisation removes '{keys[0]}'; set sync = \"receiver\", or leave it out")


def _x(table: Table, values: Mapping[str, list[Any]], varied: Sequence[str]) -> str | None:
    """By default the recording, else the varied number that has the most values, else the first varied setting."""
    if "x" in table:
        if not varied:
            table.refuse("x", "names the horizontal axis, and nothing is varied; give a setting a list of values")
        return str(table.choice("x", varied))

    def fitness(key: str) -> tuple[bool, bool, int]:
        is_number = all(type(value) in (int, float) for value in values[key])
        return key == "recording" and len(values[key]) > 1, is_number, len(values[key]) * is_number

    return max(varied, key=fitness, default=None)


def _shown(value: Any, among: list[Any], names: Mapping[str, str]) -> Any:
    """A value as the results give it. A waveform's table goes by its name."""
    if not isinstance(value, Mapping):
        return names.get(value, value)
    name = value.get("name")
    is_unique = name and sum(isinstance(other, Mapping) and other.get("name") == name for other in among) == 1
    return name if is_unique else f"{name or 'waveform'} {among.index(value) + 1}"


def _with_pooled(panel: Panel) -> Panel:
    pooled = [
        replace(points[0], place={**points[0].place, "recording": POOLED}, pooled=tuple(p.setup for p in points))
        for points in panel.groups("recording").values()
    ]
    return replace(panel, points=(*panel.points, *pooled))
