"""The top row: the menus, what is being heard, a radio's settings, and recording."""

from collections.abc import Callable
from pathlib import PurePath

from PyQt5.QtCore import Qt
from PyQt5.QtWidgets import QLineEdit, QMenuBar, QSizePolicy, QWidget

from testbed.common.errors import TestbedError
from testbed.common.units import format_hz, parse_hz
from testbed.dashboard.actions import Actions
from testbed.dashboard.scene import Scene
from testbed.dashboard.widgets import Label, ShortLabel, button, figure, icon, row, tip
from testbed.link.remote.controls import Control, Tune
from testbed.radio.pluto.settings import radio_settings

WITH_TEXT = Qt.ToolButtonStyle.ToolButtonTextBesideIcon


class Setting(QLineEdit):
    """Shows what the radio says, except while the user types."""

    def __init__(self, widest: str, explanation: str) -> None:
        super().__init__()
        self.setFixedWidth(self.fontMetrics().horizontalAdvance(widest) + 20)
        self.setFocusPolicy(Qt.FocusPolicy.ClickFocus)
        self.setToolTip(tip(explanation))

    def follow(self, text: str) -> None:
        if not self.hasFocus() and text != self.text():
            self.setText(text)


class Header(QWidget):
    def __init__(
        self,
        scene: Scene,
        actions: Actions,
        menus: QMenuBar,
        send: Callable[[Control], None],
        complain: Callable[[TestbedError], None],
    ) -> None:
        super().__init__()
        self._scene, self._actions, self._send, self._complain = scene, actions, send, complain
        self.source, self.facts = ShortLabel(role="heading"), ShortLabel(role="muted")
        self.badge = Label("SIMULATED", "badge")
        self.badge.setSizePolicy(QSizePolicy.Fixed, QSizePolicy.Fixed)
        self.frequency = Setting("2.437125 GHz", "The radio's frequency. Type another, and press Enter.")
        self.gain = Setting("slow_attack", "The radio's gain. Type another or auto, and press Enter.")
        self.frequency.returnPressed.connect(lambda: self._tune(self.frequency))
        self.gain.returnPressed.connect(lambda: self._tune(self.gain))
        self._radio = QWidget()
        self._radio.setLayout(row(self.frequency, Label("Gain", "muted"), self.gain))
        self._radio.setSizePolicy(QSizePolicy.Fixed, QSizePolicy.Fixed)
        menus.setSizePolicy(QSizePolicy.Fixed, QSizePolicy.Fixed)
        layouts = QWidget()
        layouts.setLayout(row(*map(button, actions.layouts.values()), spacing=0))
        layouts.setSizePolicy(QSizePolicy.Fixed, QSizePolicy.Fixed)
        self._record, self._freeze = button(actions.record), button(actions.freeze)
        self._buttons = layouts, self._record, self._freeze
        parts = menus, self.source, self.badge, self.facts, None, self._radio, *self._buttons, button(actions.theme)
        layout = row(*parts, margins=(2, 3, 6, 0), spacing=7)
        layout.insertSpacing(1, 8)
        self.setLayout(layout)

    def draw(self) -> None:
        session, status, record = self._scene.session, self._scene.status, self._actions.record
        is_radio = session is not None and session.kind == "radio"
        self.badge.setVisible(session is not None and session.simulated)
        self._radio.setVisible(is_radio)
        for part in self._buttons:
            part.setVisible(session is not None)
        if session is None:
            self.source.clear()
            self.facts.clear()
            return
        facts = [session.waveform, f"{format_hz(session.bandwidth_hz)} wide"]
        if session.equaliser:
            facts.append(f"{session.equaliser} equaliser")
        if status.frequency_hz and not is_radio:
            facts.append(f"at {format_hz(status.frequency_hz)}")
        self.source.setText(session.source if "://" in session.source else PurePath(session.source).name)
        self.facts.setText(" · ".join(facts))
        about = session.source, self.facts.text(), status.description or session.description
        for label in (self.source, self.badge, self.facts):
            label.setToolTip(tip("\n".join(about).strip()))
        # Beside a radio's fields and a badge or an equaliser, the buttons' words would cut the source's name.
        has_room = not (is_radio and (session.simulated or session.equaliser))
        for shown, has_text in ((self._record, has_room or status.recording), (self._freeze, has_room)):
            shown.setToolButtonStyle(WITH_TEXT if has_text else Qt.ToolButtonStyle.ToolButtonIconOnly)
        self.frequency.follow(format_hz(status.frequency_hz) if status.frequency_hz else "")
        self.gain.follow(status.gain_mode if status.gain_db is None else figure(status.gain_db, "dB"))
        record.setChecked(status.recording is not None)
        record.setIcon(icon("stop" if status.recording else "dot", self._scene.theme.alarm))
        record.setIconText(f"Recording, {status.recorded_bytes / 1e6:,.1f} MB" if status.recording else "Record")

    def _tune(self, setting: Setting) -> None:
        text = setting.text()
        setting.clearFocus()
        try:
            self._send(Tune(parse_hz(text, "the frequency")) if setting is self.frequency else _gain(text))
        except TestbedError as error:
            self._complain(error)


def _gain(text: str) -> Tune:
    settings = radio_settings("rx", gain=text)
    return Tune(gain_db=settings.rx_gain_db) if settings.gain_mode == "manual" else Tune(gain_mode=settings.gain_mode)
