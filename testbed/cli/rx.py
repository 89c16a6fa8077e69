"""`testbed rx`"""

import os
import sys
from contextlib import ExitStack, closing, redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from testbed.cli import options
from testbed.cli.options import option
from testbed.cli.signals import stopping
from testbed.common.errors import TestbedError, UsageError

if TYPE_CHECKING:
    from testbed.common.display import Display
    from testbed.link.flags import RxFlags
    from testbed.link.rx_run import RxRun


@options.with_flags(options.RX_FLAGS)
def rx(
    source: Annotated[
        str, typer.Argument(metavar="SOURCE", help="A file, - for a pipe, tcp://HOST:PORT, ip:HOST or usb:ADDRESS.")
    ],
    waveform: options.Waveform = None,
    estimators: options.Estimators = None,
    plugins: options.Plugins = None,
    reference: options.Reference = None,
    *,
    flags: "RxFlags",
    bursts: Annotated[int | None, option("--bursts", "N", "Stop after so many.", min=1)] = None,
    seconds: Annotated[float | None, option("--seconds", "S", "Stop after so long; in a file, so much of it.")] = None,
    list_bursts: Annotated[bool, option("--list", None, "Print a row for each burst.")] = False,
    jsonl: Annotated[str | None, option("--jsonl", "PATH|-", "Write a line of JSON for each burst.")] = None,
    summary: Annotated[
        str | None, option("--summary", "PATH|-", "Write the counts and the scoreboard of the whole run as JSON.")
    ] = None,
    by_modulation: Annotated[bool, option("--by-modulation", None, "Print a scoreboard for each, too.")] = False,
    export: Annotated[
        list[str] | None, option("--export", "PATH", "Save estimates and scores as .npz, .mat or .csv; repeatable.")
    ] = None,
    pcap: Annotated[str | None, option("--pcap", "PATH|-", "Save the frames for Wireshark.")] = None,
    record: Annotated[str | None, option("--record", "PATH", "Save the samples, as annotated SigMF.")] = None,
    publish: Annotated[
        str | None, option("--publish", "ADDRESS", "Serve `testbed dashboard --connect`, on tcp://127.0.0.1:PORT.")
    ] = None,
    record_folder: Annotated[
        Path | None,
        option("--record-folder", "DIR", "Where a dashboard's Record button saves.", exists=True, file_okay=False),
    ] = None,
    score_all: Annotated[bool, option("--score-all", None, "Never skip estimators to keep up.")] = False,
    no_truth: options.NoTruth = False,
    force: options.Force = False,
    quiet: options.Quiet = False,
) -> None:
    """Receive bursts from a file, a socket or a radio, and score estimators on them."""
    from testbed.cli.watch import BurstList, Watch
    from testbed.common.display import Display
    from testbed.estimators.plugins import load_plugin
    from testbed.link.destinations import Destinations
    from testbed.link.flags import rx_settings_for
    from testbed.link.report import opening
    from testbed.link.rx_run import RxRun, waiting_for

    options.check_seconds(seconds)
    if record_folder and not publish:
        raise UsageError("--record-folder is for a dashboard, and needs --publish; to record now, give --record")
    rx_settings = rx_settings_for(
        source, flags, waveform, estimators, reference, truth=not no_truth, score_all=score_all
    )
    read = source, flags["q_file"], reference, waveform, flags["profile"], *(plugins or ())
    inputs = tuple(path for path in read if path)
    destinations = Destinations(jsonl, summary, record, pcap, tuple(export or ()), force, inputs)
    destinations.check()
    if list_bursts and destinations.use_standard_output:
        raise UsageError("--list prints to standard output, so nothing else can; name a file in place of -")

    stdout = sys.stdout
    shares_terminal = (list_bursts or destinations.use_standard_output) and os.isatty(1)
    with ExitStack() as stack:
        stack.enter_context(redirect_stdout(sys.stderr))  # what a plug-in prints must not get among the results
        display = stack.enter_context(Display(quiet, in_place=not shares_terminal))
        for plugin in plugins or ():
            load_plugin(plugin)
        if publish:
            from testbed.link.remote.publisher import Publisher
            from testbed.link.remote.server import Server

            server = stack.enter_context(closing(Server(publish)))
        run = RxRun(rx_settings, display.warn, waiting_for(source, seconds, display.note), bursts, display.note)
        reception = stack.enter_context(run.reception)
        destinations.open(run)
        reception.add(Watch(run, display))
        display.note(opening(reception))
        run.flush()  # what was assumed about the source
        if export and not estimators:
            display.warn("without an estimator the export holds no channel; add one, such as -e ls")
        if list_bursts:
            reception.add(BurstList(stdout))
        if publish:
            reception.add(Publisher(reception, server, record_folder or Path()))
            display.note(f"publishing; watch with `testbed dashboard --connect {server.address}`")
        _receive(run, seconds, by_modulation, display)


def _receive(run: "RxRun", seconds: float | None, by_modulation: bool, display: "Display") -> None:
    from testbed.link.report import summary

    def conclude() -> None:
        display.conclude(summary(run.reception, run.tally, by_modulation))
        run.conclude()

    with stopping() as stop:
        try:
            with run.reception as reception:
                reception.run(stop, seconds)
        except TestbedError:
            if run.reception.counts.samples:
                conclude()
            raise
    conclude()
    if stop.is_set() and not reception.source.info.live:  # for a live source, this is the usual way to end
        raise KeyboardInterrupt
