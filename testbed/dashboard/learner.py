"""The part of the reading options that runs `testbed learn` on the reference, and fills in the waveform."""

import sys
from pathlib import Path

from PyQt5.QtCore import QProcess
from PyQt5.QtWidgets import QPushButton, QVBoxLayout, QWidget

from testbed.common.filenames import unused_path
from testbed.dashboard.forms import Form
from testbed.dashboard.status_text import sentence
from testbed.dashboard.widgets import Label, row, tip
from testbed.link.sent_file import split_variable

MOST_CHARACTERS = 400  # of the findings on view; the tool tip has them all


class Learner(QWidget):
    """The description goes into `folder`, under a name that is still free."""

    def __init__(self, form: Form, folder: Path) -> None:
        super().__init__()
        self._form, self._folder, self._path = form, folder, Path()
        self.button = QPushButton("Learn the waveform from the reference")
        self.button.setAutoDefault(False)
        self.button.clicked.connect(self._start)
        self.findings = Label(role="muted", wrap=True)
        self.findings.hide()
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.addLayout(row(self.button, None))
        layout.addWidget(self.findings)
        self._process = QProcess(self)
        self._process.finished.connect(self._finish)
        form.finished.connect(self._give_up)

    def _start(self) -> None:
        typed = self._form.fields.values()
        if not typed["reference"]:
            self._form.error.setText("Name the reference first: a file of the samples that were sent.")
            self._form.fields.edits["reference"].setFocus()
            return
        name, variable = split_variable(typed["reference"])
        self._path = unused_path(self._folder, Path(name).stem, ".toml").absolute()
        # A raw file does not tell its format, which is then most likely the recording's.
        is_like_recording = Path(name).suffix == Path(typed.get("source") or name).suffix
        flags = {"--out": self._path, "--variable": variable, "--format": typed["format"] * is_like_recording}
        arguments = (f"{flag}={value}" for flag, value in flags.items() if value)
        self._process.start(sys.executable, ["-P", "-m", "testbed", "learn", *arguments, "--", name])
        self.button.setEnabled(False)
        self._form.error.clear()
        self._say(f"Learning from {Path(name).name}…")

    def _finish(self, status: int) -> None:
        self.button.setEnabled(True)
        if status or not self._path.exists():
            errors = self._process.readAllStandardError().data().decode(errors="replace").strip().splitlines()
            cause = errors[-1].removeprefix("testbed: ") if errors else "learning has failed"
            self._form.error.setText(sentence(cause))
            self._say("")
            return
        # The frame's size, a table of its fields, and notes; the last line is advice for the command line.
        report = self._process.readAllStandardOutput().data().decode(errors="replace").strip().rpartition("\n")[0]
        size, *_, notes = report.split("\n\n")
        self._form.fields.edits["waveform"].setText(str(self._path))
        self._say(f"{sentence(size)} {' '.join(notes.splitlines())}")
        self.findings.setToolTip(tip(report))

    def _say(self, text: str) -> None:
        self.findings.setText(text if len(text) <= MOST_CHARACTERS else f"{text[:MOST_CHARACTERS]}…")
        self.findings.setVisible(bool(text))

    def _give_up(self) -> None:
        self._process.finished.disconnect()
        self._process.kill()
        self._process.waitForFinished(100)
