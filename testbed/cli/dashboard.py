"""`testbed dashboard`"""

import math
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from testbed.cli import options
from testbed.cli.options import option
from testbed.cli.signals import stopping
from testbed.common.errors import TestbedError, UsageError

if TYPE_CHECKING:
    from testbed.dashboard.window import Window
    from testbed.link.flags import RxFlags

SCREENSHOT_S = 5.0

Screenshot = Annotated[
    Path | None, option("--screenshot", "PNG", "Save the window once results are on it, and exit. Needs no display.")
]
Theme = Annotated[str | None, option("--theme", "dark|light", "Default: the one last used.")]
Layout = Annotated[str | None, option("--layout", "compare|signal|link", "Default: the one last used.")]
RecordFolder = Annotated[Path | None, option("--record-folder", "DIR", "Where Record writes; default: here.")]


@options.with_flags(options.RX_FLAGS)
def dashboard(
    source: Annotated[
        str | None, typer.Argument(metavar="[SOURCE]", help="A file, tcp://HOST:PORT, ip:HOST or usb:ADDRESS.")
    ] = None,
    connect: Annotated[
        str | None, option("--connect", "ADDRESS", "Watch a running `testbed rx --publish ADDRESS`.")
    ] = None,
    estimators: options.Estimators = None,
    plugins: options.Plugins = None,
    waveform: options.Waveform = None,
    reference: options.Reference = None,
    *,
    flags: "RxFlags",
    no_truth: options.NoTruth = False,
    record_folder: RecordFolder = None,
    theme: Theme = None,
    layout: Layout = None,
    seconds: Annotated[float | None, option("--seconds", "S", "Close after showing results for so long.")] = None,
    screenshot: Screenshot = None,
    force: options.Force = False,
) -> None:
    """Compare estimators in a window: on a recording, on a live source, or on a receiver that is running."""
    from testbed.common.display import Display
    from testbed.dashboard.application import run, why_no_display
    from testbed.estimators.chain import parse_estimator
    from testbed.estimators.plugins import load_plugin
    from testbed.iq.open import is_file, open_source
    from testbed.iq.zeromq import parse_endpoint
    from testbed.link.flags import rx_settings_for
    from testbed.link.remote.controls import SetEstimators
    from testbed.link.rx_settings import RxSettings
    from testbed.phy.mac import parse_station

    check_window_flags(seconds, screenshot, force, theme, layout, record_folder)
    rx_settings = rx_settings_for(source or "", flags, waveform, estimators, reference, truth=not no_truth)
    chosen = SetEstimators(rx_settings.estimators)
    if source and connect:
        raise UsageError("give either a SOURCE or --connect: a running receiver already has its source")
    if source == "-":
        raise UsageError("the dashboard cannot read standard input; use `testbed rx - --publish ADDRESS` and --connect")
    if connect and (plugins or record_folder):
        raise UsageError(
            "with --connect, plug-ins and the recording folder are the receiver's; give them to `testbed rx`"
        )
    if not source and rx_settings != RxSettings("", estimators=rx_settings.estimators):
        raise UsageError("the flags that describe a source need a SOURCE; with --connect, give them to `testbed rx`")
    for plugin in plugins or ():
        load_plugin(plugin)
    for text in () if connect else rx_settings.estimators:
        parse_estimator(text)
    # Without --waveform, only the source can tell whether it has padding to equalise.
    replace(rx_settings, waveform=waveform or (rx_settings.equaliser and "wifi-zp")).load_waveform()
    if rx_settings.station is not None:
        parse_station(rx_settings.station)
    if connect:
        parse_endpoint(connect)
    if source and is_file(source) and not Path(source).is_file():  # it may yet be the stem of a SigMF recording
        open_source(source, rx_settings.options).close()
    if not screenshot and (reason := why_no_display()):
        raise TestbedError(f"there is no display ({reason}); --screenshot PNG needs none")

    window = make_window(screenshot is not None, theme, layout, record_folder)
    from testbed.dashboard.screenshot import Results

    if connect:
        window.attach(connect, chosen.estimators)
    elif source:
        window.listen(rx_settings)
    elif chosen.estimators:
        window.habits.estimators = chosen.estimators
    with stopping() as stop, Display() as display:
        results = Results(window, seconds or (SCREENSHOT_S if screenshot else math.inf), display.note)
        run(window, stop, (lambda: results.save_when_ready(screenshot)) if screenshot else results.time_is_up)
    if screenshot and stop.is_set():
        raise KeyboardInterrupt


def check_window_flags(
    seconds: float | None,
    screenshot: Path | None,
    force: bool,
    theme: str | None,
    layout: str | None,
    record_folder: Path | None,
) -> None:
    from testbed.iq.outputs import check_output

    options.check_seconds(seconds)
    if theme not in (None, "dark", "light"):
        raise UsageError(f"--theme is dark or light, not {theme!r}")
    if layout not in (None, "compare", "signal", "link"):
        raise UsageError(f"--layout is compare, signal or link, not {layout!r}")
    if record_folder and not record_folder.is_dir():
        raise UsageError(f"--record-folder {record_folder} is not a folder; make it first")
    if screenshot:
        if screenshot.suffix.lower() != ".png":
            raise UsageError(f"--screenshot saves a PNG; end the name of {screenshot} in .png")
        check_output(screenshot, force)


def make_window(unwatched: bool, theme: str | None, layout: str | None, record_folder: Path | None) -> "Window":
    """One that is `unwatched` needs no display, and neither uses nor changes the saved layout."""
    from testbed.dashboard.application import start_qt

    start_qt(offscreen=unwatched)
    from testbed.dashboard.theme import THEMES
    from testbed.dashboard.window import Window, user_settings

    window = Window(record_folder or Path(), None if unwatched else user_settings())
    window.asks = not unwatched
    if theme:
        window.set_theme(THEMES[theme])
    if layout:
        window.workspace.show_layout(layout)
    return window
