"""`testbed sweep` and `testbed reproduce`"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from testbed.cli import options
from testbed.cli.options import option
from testbed.common.display import Display
from testbed.common.errors import UsageError
from testbed.common.plurals import counted

if TYPE_CHECKING:
    from testbed.experiments.plan import Sweep
    from testbed.experiments.results import Results
    from testbed.experiments.workers import Workers

Out = Annotated[Path | None, option("--out", "DIR", "For the results. The same command again resumes from there.")]
Quick = Annotated[bool, option("--quick", None, "A tenth of the trials.")]
WorkerCount = Annotated[int | None, option("--workers", "N", "Processes; one per core by default.", min=1, max=1024)]
Scheduler = Annotated[str | None, option("--scheduler", "ADDRESS", "Run on the Dask cluster at tcp://HOST:PORT.")]
Fresh = Annotated[bool, option("--fresh", None, "Measure again what the folder already holds.")]


def sweep(
    file: Annotated[Path, typer.Argument(help="A sweep file; `testbed reproduce --show FIGURE` prints examples.")],
    out: Out = None,
    changes: Annotated[list[str] | None, option("--set", "KEY=VALUE", "Replace a setting; repeatable.")] = None,
    recordings: Annotated[
        list[Path] | None, option("--recordings", "PATH", "Compare on this file or folder; repeatable.")
    ] = None,
    radio: Annotated[str | None, option("--radio", "URI", "Compare over this radio, which will transmit.")] = None,
    plugins: options.Plugins = None,
    check: Annotated[bool, option("--check", None, "Only check the file, and list what it would measure.")] = False,
    quick: Quick = False,
    workers: WorkerCount = None,
    scheduler: Scheduler = None,
    fresh: Fresh = False,
    force: options.Force = False,
    quiet: options.Quiet = False,
) -> None:
    """Compare estimators over simulated air, recordings or a radio, as a TOML file says."""
    from testbed.experiments import report
    from testbed.experiments.measuring import workers_for
    from testbed.experiments.sweepfile import load_sweep, parse_changes

    flags = {
        "recordings": [str(path.expanduser().absolute()) for path in recordings or ()],
        "radio": radio,
        "plugins": [Path(path).expanduser().absolute() for path in plugins or ()],
    }
    plan = load_sweep(file, parse_changes(changes or ()) | {key: flag for key, flag in flags.items() if flag}, quick)
    with Display(quiet) as display:
        for note in plan.notes:
            display.warn(note)
        if check:
            print(*report.describe(plan), sep="\n")
            return
        folder = _folder(out)
        report.check_folder(folder, plan, force)
        with workers_for(plan, workers, scheduler, display) as pool:
            results = _run(plan, folder, pool, display, fresh)
    if not quiet:
        print(*report.summary(results), sep="\n", end="")


def reproduce(
    figures: Annotated[
        list[str] | None, typer.Argument(metavar="[FIGURE|all]...", help="Without one, they are listed.")
    ] = None,
    out: Out = None,
    show: Annotated[bool, option("--show", None, "Print the figure's sweep file, to start your own from.")] = False,
    quick: Quick = False,
    workers: WorkerCount = None,
    scheduler: Scheduler = None,
    fresh: Fresh = False,
    force: options.Force = False,
    quiet: options.Quiet = False,
) -> None:
    """Redraw the papers' figures, each into a folder of its name, and test their claims."""
    from testbed.experiments.figures import figure_paths, figure_titles

    if not figures:
        print(*(f"{name:<17}{title}" for name, title in figure_titles().items()), sep="\n")
        return
    paths = figure_paths(figures)
    if show:
        print(*(path.read_text(encoding="utf-8") for path in paths), sep="\n", end="")
        return

    from testbed.experiments.claims import tally, verdicts
    from testbed.experiments.measuring import workers_for
    from testbed.experiments.report import check_folder, write_claims
    from testbed.experiments.sweepfile import load_sweep

    folder, plans = _folder(out), [load_sweep(path, quick=quick) for path in paths]
    judged = []
    for plan in plans:
        check_folder(folder / plan.name, plan, force)
    with Display(quiet) as display, workers_for(plans[0], workers, scheduler, display) as pool:
        for number, plan in enumerate(plans, 1):
            display.note(f"figure {number} of {len(plans)}, {plan.name}: {plan.title}")
            found = verdicts(_run(plan, folder / plan.name, pool, display, fresh))
            write_claims(folder / plan.name, found)
            judged += found
            lines = [f"{'agrees ' if each.agrees else 'DIFFERS'}  {each.claim}: {each.ours}" for each in found]
            if not quiet:
                print(plan.name + " (quick: so few bursts that a verdict may change)" * quick, *lines, sep="\n  ")
    if not quiet:
        print(tally(judged))


def _folder(out: Path | None) -> Path:
    if out is None:
        raise UsageError("give --out DIR, the folder for the results")
    if out.exists() and not out.is_dir():
        raise UsageError(f"--out {out} is a file; give a folder")
    return out


def _run(plan: "Sweep", folder: Path, workers: "Workers", display: Display, fresh: bool) -> "Results":
    from testbed.experiments.measuring import measure

    display.note(f"measuring {counted(len(plan.points), 'point')} ({plan.medium})")
    results = measure(plan, folder, workers, display, fresh)
    display.note(f"results are in {folder}")
    return results
