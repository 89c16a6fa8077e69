"""Transmitting from the window: the dialog that starts a radio, and the sign that shows while it may radiate."""

from collections.abc import Callable
from dataclasses import replace

from PyQt5.QtCore import pyqtSignal
from PyQt5.QtWidgets import QAction, QFrame, QPushButton, QWidget

from testbed.common.errors import TestbedError, UsageError
from testbed.common.units import format_hz, parse_hz
from testbed.dashboard.connection import Answered
from testbed.dashboard.forms import Field, Form, number, whole_number
from testbed.dashboard.header import Setting
from testbed.dashboard.status_text import sentence
from testbed.dashboard.widgets import Label, ShortLabel, figure, row, tip
from testbed.link.remote.radio_sender import RadioSender, Transmission
from testbed.link.rx_settings import RxSettings
from testbed.phy.catalogue import DEFAULT_PRESET, preset_names
from testbed.radio.pluto.settings import RadioSettings
from testbed.radio.pluto.uri import check_uri

WARNING = (
    "The radio repeats the test pattern until you stop it or this window closes. Use a cable with an attenuator, or "
    "a frequency and a power on which you are allowed to transmit."
)


class OnAir(QFrame):
    """Nothing but the dialog's button starts a transmitter, and nothing of it is kept for the next launch.

    `release` is told the radio before it is set up. `listen` gets a receiver's settings once it is on air.
    """

    changed = pyqtSignal()  # the radio has begun to send something else, or at another gain

    def __init__(
        self, window: QWidget, stop: QAction, release: Callable[[str], None], listen: Callable[[RxSettings], None]
    ) -> None:
        super().__init__()
        self.setObjectName("onair")
        self.radio: RadioSender | None = None
        self._window, self._stop, self._release, self._listen = window, stop, release, listen
        self._typed = {"gain": f"{RadioSettings.tx_gain_db:g}", "waveform": DEFAULT_PRESET, "listen": "yes"}
        self._answered: Answered | None = None  # the dialog's, until the radio is on air
        self._is_stopping = False
        self._refusal = ""
        self._sent: Transmission | None = None
        self.sign, self.facts = Label(role="sign"), ShortLabel()
        self.gain = Setting("−00.00 dB", "The transmit gain; 0 dB is full power. Type another, and press Enter.")
        self.gain.returnPressed.connect(self._set_gain)
        self.button = QPushButton()
        self.button.clicked.connect(stop.trigger)
        stop.triggered.connect(self.stop)
        stop.setEnabled(False)
        layout = row(self.sign, self.facts, Label("Transmit gain"), self.gain, self.button, margins=(12, 3, 4, 3))
        layout.setStretch(1, 1)
        layout.setSpacing(12)
        self.setLayout(layout)
        self.hide()

    @property
    def may_radiate(self) -> bool:
        return self.radio is not None and not self.radio.has_ended

    def ask(self) -> None:
        typed = self._typed
        fields = {
            "radio": Field("Radio", hint="ip:HOST or usb:ADDRESS"),
            "frequency": Field("Frequency", hint="such as 2.437 GHz"),
            "gain": Field("Gain", hint="in dB; 0 is full power"),
            "waveform": Field("Waveform", choices=preset_names(), browses=True),
            "bandwidth": Field("Bandwidth", hint="the waveform's own"),
            "rate": Field("Rate", hint="in Mb/s, named as at 20 MHz"),
            "length": Field("Length", hint="in bytes"),
            "listen": Field("Listen too", hint="on the same radio", choices=("yes", "no")),
        }
        fields = {key: replace(field, value=typed.get(key, "")) for key, field in fields.items()}
        Form(self._window, "Transmit", WARNING, fields, self._start, "Go on air")

    def stop(self) -> None:
        """The sign stays until the radio is quiet. After a failure, this takes the sign down."""
        if self.radio and self.radio.has_ended:
            self.radio = None
        elif self.radio and not self._is_stopping:
            self._is_stopping = True
            self.radio.stop_soon()

    def draw(self) -> None:
        if (radio := self.radio) and self._answered and (radio.is_on_air or radio.has_ended):
            self._answer(radio, self._answered)
        if self.radio and self.radio.has_ended and not self.radio.error:
            self.radio = None
        self.setVisible(self.radio is not None)
        self._stop.setEnabled(self.radio is not None)
        if (radio := self.radio) is None:
            return
        sent, has_failed = radio.transmission, radio.has_ended
        if radio.is_on_air and sent != self._sent:
            self._sent = sent
            self.changed.emit()
        state = "GOING QUIET" if self._is_stopping else "ON AIR" if radio.is_on_air else "GOING ON AIR"
        facts = f"{sent.uri}{' (simulated)' * radio.is_simulated}", format_hz(sent.frequency_hz), sent.waveform
        text = " · ".join(filter(None, (*facts, self._refusal or radio.note)))
        self.sign.setText("TRANSMITTER FAULT" if has_failed else state)
        self.facts.setText(sentence(radio.error) if radio.error else text)
        self.facts.setToolTip(tip(self.facts.text()))
        self.gain.follow(figure(sent.gain_db, "dB", digits=2))
        self.gain.setEnabled(state == "ON AIR" and not has_failed)
        self.button.setText("Dismiss" if has_failed else "Stop")

    def _start(self, typed: dict[str, str], answered: Answered) -> None:
        if self.may_radiate:
            raise UsageError("this window already transmits; stop that first")
        if not (typed["radio"] and typed["frequency"]):
            raise UsageError("name both the radio and the frequency; neither is ever assumed")
        if typed["listen"].lower() not in ("yes", "no"):
            raise UsageError(f"whether to listen too is yes or no, not {typed['listen']!r}")
        transmission = Transmission(
            check_uri(typed["radio"]),
            parse_hz(typed["frequency"], "the frequency"),
            _gain_db(typed["gain"]),
            typed["waveform"] or DEFAULT_PRESET,
            parse_hz(typed["bandwidth"], "the bandwidth") if typed["bandwidth"] else None,
            number(typed["rate"], "the rate", "Mb/s"),
            whole_number(typed["length"], "the length", least=1),
        )
        self.radio = RadioSender(transmission)
        self._typed, self._answered, self._is_stopping, self._refusal = typed, answered, False, ""
        if typed["listen"].lower() == "yes":
            self._release(transmission.uri)  # a radio's two ends share one sample rate, which may now change
        self.draw()

    def _answer(self, radio: RadioSender, answered: Answered) -> None:
        self._answered = None
        if radio.error and not radio.has_radio:  # nothing was sent, and the dialog can be put right
            self.radio = None
            answered(None if self._is_stopping else str(radio.error))
            return
        answered(None)
        if self._typed["listen"].lower() == "yes" and not (self._is_stopping or radio.has_ended):
            self._listen(radio.transmission.rx_settings())

    def _set_gain(self) -> None:
        text, self._refusal = self.gain.text(), ""
        self.gain.clearFocus()
        try:
            if self.radio:
                self.radio.set_gain(_gain_db(text))
        except TestbedError as error:
            self._refusal = str(error)


def _gain_db(text: str) -> float:
    if (gain_db := number(text.strip(), "the gain", "dB")) is None:
        raise UsageError(f"give a gain, such as {RadioSettings.tx_gain_db:g} dB")
    return gain_db
