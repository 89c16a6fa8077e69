"""`testbed doctor`: checks the installation and a radio, and names the fix for each fault."""

import os
import subprocess
import sys
from typing import TYPE_CHECKING, Annotated

import typer

from testbed.dashboard.application import LIBRARIES

if TYPE_CHECKING:
    from testbed.radio.pluto.checkup import Finding

# Qt aborts the whole process when it cannot start, so it is tried in another.
_QT_PROBE = """
import pyqtgraph
from PyQt5 import QtCore, QtGui, QtWidgets
application = QtWidgets.QApplication([])
print(QtCore.QT_VERSION_STR, pyqtgraph.__version__, application.platformName(), len(QtGui.QFontDatabase().families()))
"""


def doctor(
    uri: Annotated[str | None, typer.Argument(help="A radio to check too, such as ip:192.168.2.1.")] = None,
) -> None:
    """Check libiio, Qt and, if one is named, a radio. Transmits nothing."""
    from testbed.radio.pluto.checkup import check_libraries, check_radio
    from testbed.radio.pluto.uri import check_uri

    def show(finding: "Finding") -> bool:
        print(finding, flush=True)
        return finding.verdict != "fault"

    if uri is not None:
        check_uri(uri)
    verdicts = [show(check_libraries()), show(check_qt())]
    if uri is not None and verdicts[0]:
        verdicts += [show(finding) for finding in check_radio(uri)]
    if not all(verdicts):
        raise typer.Exit(1)


def check_qt() -> "Finding":
    from testbed.radio.pluto.checkup import Finding

    headless = sys.platform == "linux" and not any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY")))
    environment = {"QT_QPA_PLATFORM": "offscreen", **os.environ} if headless else None
    try:
        done = subprocess.run(
            [sys.executable, "-c", _QT_PROBE], capture_output=True, text=True, env=environment, timeout=120
        )
    except subprocess.TimeoutExpired:
        return Finding("fault", "Qt", "does not start in two minutes; check that DISPLAY names a working display")
    if done.returncode:
        return Finding("fault", "Qt", _explain_qt(done.stderr))
    qt, pyqtgraph, platform, n_fonts = done.stdout.split()[-4:]
    text = f"Qt {qt} on {platform}, pyqtgraph {pyqtgraph}"
    if n_fonts == "0":
        fix = "sudo apt install fonts-dejavu-core" if sys.platform == "linux" else "unset QT_QPA_PLATFORM"
        return Finding("fault", "Qt", f"{text} has no font, so labels vanish; {fix}")
    if headless:
        return Finding("note", "Qt", f"{text}; there is no display, so use the dashboard with --screenshot")
    return Finding("ok", "Qt", text)


def _explain_qt(errors: str) -> str:
    last_line = (errors.strip().splitlines() or ["it crashed"])[-1]
    if "Could not find the Qt platform plugin" in errors:
        return "has no such platform plug-in; unset QT_QPA_PLATFORM and QT_PLUGIN_PATH"
    if sys.platform != "linux":  # elsewhere, Qt's wheel brings all that it needs
        return f"{last_line}; pip install --force-reinstall PyQt5 pyqtgraph"
    if "cannot open shared object" in errors:
        return f"{last_line}; sudo apt install {LIBRARIES}"
    if "could not connect to display" in errors:
        return "cannot reach the display; check DISPLAY (over ssh, use -X), or use the dashboard with --screenshot"
    if "platform plugin" in errors:
        return f"cannot load its platform plug-in; sudo apt install {LIBRARIES}"
    return f"{last_line}; pip install --force-reinstall PyQt5 pyqtgraph, and sudo apt install {LIBRARIES}"
