"""`testbed demo`"""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from testbed.cli import options
from testbed.cli.dashboard import Layout, RecordFolder, Screenshot, Theme, check_window_flags, make_window
from testbed.cli.options import option
from testbed.cli.signals import stopping
from testbed.common.errors import UsageError
from testbed.common.filenames import unused_path

if TYPE_CHECKING:
    from testbed.dashboard.scene import Scene

ESTIMATORS = ("ls", "ls-dft", "ls-dft+pd", "csc", "beam+em")
UNWATCHED_S = 8.0


def demo(
    seconds: Annotated[float | None, option("--seconds", "S", "End after showing results for so long.")] = None,
    screenshot: Screenshot = None,
    estimators: options.Estimators = None,
    waveform: options.Waveform = None,
    equaliser: options.Equaliser = None,
    rate: options.Rate = None,
    constellation: Annotated[
        str | None, option("--constellation", "NAME", "In place of --rate, such as 16qam.")
    ] = None,
    length: options.Length = None,
    channel: options.Channel = None,
    speed: Annotated[float | None, option("--speed", "M/S", "Of a fading channel, at 5.2 GHz; default 0.01.")] = None,
    snr: options.Snr = None,
    null: Annotated[int | None, option("--null", "CARRIER", "Give the channel a zero on this carrier.")] = None,
    tone: Annotated[float | None, option("--tone", "DB", "A simulated tone, relative to the signal.")] = None,
    bluetooth: Annotated[
        float | None, option("--bluetooth", "DB", "Simulated Bluetooth, relative to the signal.")
    ] = None,
    no_truth: options.NoTruth = False,
    theme: Theme = None,
    layout: Layout = None,
    record_folder: RecordFolder = None,
    force: options.Force = False,
) -> None:
    """Run a transmitter, a receiver and the dashboard over a simulated channel that you can steer. Needs no radio."""
    from testbed.common.display import Display
    from testbed.dashboard.application import run, why_no_display
    from testbed.dashboard.demo_scenes import DemoScene
    from testbed.estimators.chain import parse_estimator
    from testbed.link.remote.controls import SetEstimators
    from testbed.link.simulation import SimulatedTransmitter, Simulation

    check_window_flags(seconds, screenshot, force, theme, layout, record_folder)
    chosen = SetEstimators(tuple(dict.fromkeys(estimators or ESTIMATORS))).estimators
    for text in estimators or ():
        parse_estimator(text)
    if tone is not None and bluetooth is not None:
        raise UsageError("the demo has one interferer at a time; give either --tone or --bluetooth")
    settings: dict[str, Any] = {
        "waveform": waveform,
        "equaliser": equaliser,
        "rate_mbps": rate,
        "constellation": constellation and constellation.lower().replace("-", ""),
        "length": length,
        "channel": channel,
        "speed_mps": speed,
        "snr_db": snr,
        "null": null,
        "interferer": "tone" if tone is not None else "bluetooth" if bluetooth is not None else None,
        "interferer_db": bluetooth if tone is None else tone,
    }
    simulation = Simulation(**{key: value for key, value in settings.items() if value is not None})
    description = SimulatedTransmitter(simulation).describe()
    with Display() as display:
        display.note(f"simulated link: {description}")
        if not screenshot and (reason := why_no_display()):
            screenshot = unused_path(Path(), "testbed-demo", ".png")
            display.note(f"there is no display ({reason}), so the scores are printed and the dashboard is saved")
        window = make_window(screenshot is not None, theme, layout, record_folder)
        from testbed.dashboard.screenshot import Results

        window.simulate(DemoScene("", "", simulation, chosen), use_truth=not no_truth)
        sender = window.steering.simulator
        results = Results(window, seconds or (UNWATCHED_S if screenshot else math.inf), display.note)
        table = ""

        def is_done() -> bool:
            nonlocal table
            if screenshot and sender and sender.error:
                raise sender.error
            if screenshot and display.is_due() and window.scene.burst and window.scene.status.counts.get("detected"):
                display.status(_table(window.scene))
            done = results.save_when_ready(screenshot) if screenshot else results.time_is_up()
            table = _table(window.scene) if done else ""
            return done

        if not screenshot:
            display.note("close the window, or press Ctrl-C, to stop")
        with stopping() as stop:
            run(window, stop, is_done)
    if screenshot and stop.is_set():
        raise KeyboardInterrupt
    if table:
        print(table)


def _table(scene: "Scene") -> str:
    """The estimators, best first."""
    from testbed.link.report import basis_of, scoreboard_table

    counts, standings = scene.status.counts, scene.standings()
    heard = f"{counts.get('detected', 0)} simulated bursts detected, {counts.get('fcs_ok', 0)} with a good FCS"
    return "\n".join([f"{heard}; scored {basis_of(standings) or 'none'}:", *scoreboard_table(standings)])
