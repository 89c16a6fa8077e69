"""What a sweep leaves in its folder, and says when it is done."""

import csv
import json
import math
import platform
from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import Any

import testbed
from testbed.common.errors import TestbedError, UsageError
from testbed.experiments.claims import Verdict
from testbed.experiments.metrics import METRICS
from testbed.experiments.plan import Panel, Setup, Sweep
from testbed.experiments.results import Results, in_words

FORMAT_VERSION = 1
SETTINGS, RESULTS, TRACES, PARTIAL = "settings.json", "results.csv", "traces.csv", "partial.csv"
CLAIMS = "claims.csv"
PLOTS = ("plots.png", "plots.pdf")
_STORED_NAMES = {"rx_settings": "listening"}  # as version 1 of settings.json has them
MOST_TABLE_ROWS = 60
MOST_WARNINGS = 3  # for one estimator


def check_folder(folder: Path, sweep: Sweep, force: bool = False) -> None:
    """Refuse to write over anything but the results of this same sweep file, over the same medium."""
    if folder.exists() and not folder.is_dir():
        raise UsageError(f"{folder} is a file; give --out a folder")
    try:
        settings = json.loads((folder / SETTINGS).read_bytes())
        if (owner := (settings["name"], settings["medium"])) == (sweep.name, sweep.medium):
            return
        holds = f"the sweep {owner[0]} ({owner[1]})"
    except (OSError, ValueError, LookupError, TypeError):
        holds = next((name for name in (SETTINGS, RESULTS, TRACES, PARTIAL, *PLOTS) if (folder / name).exists()), "")
    if holds and not force:
        raise UsageError(f"{folder} already holds {holds}; give another --out, or --force to write over it")


def write_settings(folder: Path, sweep: Sweep, results: Results | None) -> None:
    """The file as it was read, each point as it was worked out from that, and the versions."""
    settings = {
        "version": FORMAT_VERSION,
        "name": sweep.name,
        "medium": sweep.medium,
        "finished": results is not None,
        "simulated": results and results.simulated,
        "seeds": sorted({point.setup.seed for point in sweep.points if point.setup.waveform}),
        "testbed": testbed.__version__,
        "python": platform.python_version(),
        **{library: version(library) for library in ("numpy", "scipy", "numba")},
        "file": sweep.table,
        "points": [
            {"panel": panel.name, "place": point.place, "trials": point.trials, **_stored(point.setup)}
            for panel in sweep.panels
            for point in panel.points
            if not point.pooled
        ],
    }
    # The round trip spells an infinite SNR as text, which strict JSON needs.
    text = json.dumps(json.loads(json.dumps(settings, default=str), parse_constant=str), indent=1)
    _replace(folder / SETTINGS, lambda path: path.write_text(text + "\n", encoding="utf-8"))


def _stored(setup: Setup) -> dict[str, Any]:
    return {_STORED_NAMES.get(name, name): value for name, value in asdict(setup).items()}


def write_results(folder: Path, results: Results) -> None:
    from testbed.experiments.plots import draw

    _write_table(folder / RESULTS, results.rows())
    _write_table(folder / TRACES, results.trace_rows())
    figure = draw(results)
    for name in PLOTS:
        if figure:
            _replace(folder / name, figure.savefig)
            figure.set_layout_engine("none")  # the next file takes this layout, which is slow to find
        else:
            (folder / name).unlink(missing_ok=True)
    write_settings(folder, results.sweep, results)
    (folder / PARTIAL).unlink(missing_ok=True)


def write_partial(folder: Path, results: Results) -> None:
    _write_table(folder / PARTIAL, results.rows())


def write_claims(folder: Path, verdicts: Iterable[Verdict]) -> None:
    _write_table(folder / CLAIMS, (verdict._asdict() for verdict in verdicts))


def _write_table(path: Path, rows: Iterable[dict[str, Any]]) -> None:
    """Without rows there is no file, not even an earlier run's."""
    table = [{key: _cell(value) for key, value in row.items()} for row in rows]

    def write(scratch: Path) -> None:
        with scratch.open("w", newline="", encoding="utf-8") as file:
            writer = csv.DictWriter(file, list(table[0]))
            writer.writeheader()
            writer.writerows(table)

    if table:
        _replace(path, write)
    else:
        path.unlink(missing_ok=True)


def _cell(value: Any) -> Any:
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.10g}"
    return str(value).lower() if isinstance(value, bool) else value


def _replace(path: Path, write: Callable[[Path], object]) -> None:
    """No reader, and no crash, ever finds half of the file."""
    scratch = path.with_name(f".new-{path.name}")
    try:
        write(scratch)
        scratch.replace(path)
    except OSError as error:
        raise TestbedError(f"cannot write {path}: {error.strerror}; mend that, and run the same command") from None
    finally:
        scratch.unlink(missing_ok=True)


def describe(sweep: Sweep) -> Iterator[str]:
    """What would be measured, in lines."""
    for panel in sweep.panels:
        first = panel.points[0]
        bursts = "the bursts of each" if sweep.medium == "recordings" else f"{first.trials} bursts each"
        yield f"panel {panel.name} ({sweep.medium}): {len(panel.points)} points, {bursts}"
        yield f"  estimators: {', '.join(first.setup.labels)}"
        for key in panel.varied:
            yield f"  {key}: {', '.join(dict.fromkeys(str(point.place[key]) for point in panel.points))}"


def summary(results: Results) -> Iterator[str]:
    """Each panel's first metric as a table, in lines."""
    for panel in results.sweep.panels:
        metric = next((plot for plot in panel.plots if plot in METRICS), "nmse_db")
        yield f"{METRICS[metric].axis}{', simulated' * results.simulated}{f': {panel.title}' * bool(panel.title)}"
        yield from _table(results, panel, metric)
        yield ""


def _table(results: Results, panel: Panel, metric: str) -> Iterator[str]:
    shown, spec = panel.points[:MOST_TABLE_ROWS], ".2e" if METRICS[metric].logarithmic else ".2f"
    columns = [[key, *(str(point.place[key]) for point in shown)] for key in panel.varied]
    for label in results.labels(panel):
        found = [results.measure(point, label, metric) for point in shown]
        if any(each.bursts for each in found):
            cells = (f"{'<' * each.is_bound}{each.value:{spec}}" if each.bursts else "-" for each in found)
            columns.append([label, *cells])
    widths = [max(map(len, column)) for column in columns]
    for row in zip(*columns, strict=True):
        yield "  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True))
    if len(shown) < len(panel.points):
        yield f"and {len(panel.points) - len(shown)} more points in {RESULTS}"


def warnings(results: Results) -> Iterator[str]:
    """Where a number rests on fewer bursts than it seems to."""
    for panel in results.sweep.panels:
        where = f"panel {panel.name}: " if len(results.sweep.panels) > 1 else ""
        points, labels = [point for point in panel.points if not point.pooled], results.labels(panel)
        for label in labels:
            total = sum(len(results.outcome(point).marks.get(label, ())) for point in points)
            if reasons := results.reasons(points, label):
                yield f"{where}{label} declined {reasons.total()} of {total} bursts: {reasons.most_common(1)[0][0]}"
            for warning, count in results.warnings(points, label).most_common(MOST_WARNINGS):
                yield f"{where}warning for {label} on {count} of {total} bursts: {warning}"
            if n_bounds := sum(results.measure(point, label, "nmse_db").is_bound for point in points):
                yield (
                    f"{where}the mean NMSE of {label} is only an upper bound at {n_bounds} of {len(points)} points: "
                    "too few bursts to measure so small an error, or too fast a channel"
                )
        heard = [
            marks for point in points for label in labels[:1] for marks in results.outcome(point).marks.get(label, ())
        ]
        if n_unknown := sum(marks.declined is False and marks.nmse is None for marks in heard):
            yield (
                f"{where}what was sent is not known in {n_unknown} of {len(heard)} bursts, most likely the worst; only "
                "the frame error rate counts them, so NMSE, EVM and BER look better than they are"
            )
        lost = [results.outcome(point).column(labels[0], "lost") for point in points]
        if silent := [in_words(point.place) for point, each in zip(points, lost, strict=True) if each.all()]:
            yield f"{where}no burst was received{' at ' * any(silent)}{'; '.join(silent[:5])}{' …' * (len(silent) > 5)}"
        if n_lost := int(sum(each.sum() for each in lost)):
            yield f"{where}{n_lost} of {sum(map(len, lost))} bursts were not received; they count as frame errors only"
