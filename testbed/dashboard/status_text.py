"""The state of the link and of the receiver, in words."""

from pathlib import PurePath

from testbed.common.errors import TestbedError
from testbed.dashboard.connection import Connection
from testbed.dashboard.scene import Scene
from testbed.dashboard.widgets import figure
from testbed.link.remote.frames import air_rate_bps, rate_in_words
from testbed.link.remote.messages import Session

COMPILING = "The receiver is compiling its kernels for this machine, which takes half a minute. Later runs skip this."


def sentence(message: str | TestbedError) -> str:
    """An error's message, which on the command line follows a colon, standing by itself."""
    text = str(message)
    if text.partition(" ")[0].isalpha():  # a file's name keeps its case
        text = text[0].upper() + text[1:]
    return text if text.endswith((".", "?")) else f"{text}."


def compiling(connection: Connection) -> str:
    """Why a first run is slow, and how far it has got."""
    progress = connection.worker.progress if connection.worker else ""
    return f"{COMPILING} {sentence(progress)}" if progress else COMPILING


def awaited(connection: Connection, is_simulated: bool) -> tuple[str, str]:
    """What the window waits for before a receiver's first report, and more about it."""
    if is_simulated:
        return "Starting the simulated link", compiling(connection) * connection.is_compiling
    if connection.state == "starting" and connection.worker:
        return "Starting the receiver", f"{connection.name}\n{compiling(connection) * connection.is_compiling}"
    if connection.state == "starting":
        return "Connected", f"The receiver at {connection.name} is opening its source."
    if connection.worker:
        return "Waiting for samples", f"Start a sender, such as\ntestbed tx --to {connection.name}"
    return "Waiting for a receiver", f"Start one with\ntestbed rx SOURCE --publish {connection.name}"


def trouble(connection: Connection, scene: Scene) -> str:
    """What the user should know or mend, the gravest first; "" while all is well."""
    status = scene.status
    if connection.error:
        return sentence(connection.error)
    if status.ended:
        return "The stream has ended. This is its last burst." if scene.burst else "The stream has ended."
    if connection.state == "lost":
        return f"The receiver at {connection.name} has gone. The window reconnects as soon as it is back."
    if connection.is_compiling and scene.session and scene.burst is None:
        return compiling(connection)
    if scene.session and scene.session.mismatch and not status.fault:
        return f"{sentence(scene.session.mismatch)} The figures then tell of that mismatch, and not of the link."
    if status.fault:
        return sentence(status.fault)
    if status.diagnosis and scene.burst is None:
        return f"{status.diagnosis} The Signal layout (F3) shows the samples."
    return status.diagnosis or ""


def activity(connection: Connection, scene: Scene) -> str:
    """Why nothing moves, or else what the source wants known."""
    if connection.state == "busy":
        return f"Receiver busy for {connection.silent_s:.0f} s: an estimator is slow, or compiles on its first use"
    if scene.frozen:
        return "The view is frozen; the receiver runs on"
    if scene.timeline and scene.timeline.searched < 1:
        return f"Finding bursts: {scene.timeline.searched:.0%} of the file"
    source = scene.session.source if scene.session and scene.timeline else ""
    return " · ".join(scene.status.notes).replace(source, PurePath(source).name)


def bit_rate(session: Session, rate_mbps: float) -> str:
    return rate_in_words(air_rate_bps(rate_mbps, session.bandwidth_hz))


def burst_on_show(scene: Scene) -> str:
    if (burst := scene.burst) is None or scene.session is None or scene.is_stale:
        return ""
    if burst.is_named_only:
        return f"{burst.note} · data skipped · sample {burst.start:,}"
    check = {True: "FCS good", False: "FCS failed", None: "no FCS"}[burst.fcs_ok]
    rate = bit_rate(scene.session, burst.rate_mbps)
    parts = rate, burst.modulation, f"{burst.length:,} bytes", figure(burst.snr_db, "dB SNR")
    return " · ".join(
        filter(None, (*parts, check, burst.note, "" if scene.history.live else f"sample {burst.start:,}"))
    )
