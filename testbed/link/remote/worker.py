"""A receiver in a process of its own, for a window that opens a source itself.

It answers with its address, or with why the source did not open.
"""

import sys
import threading
from contextlib import closing
from dataclasses import asdict, replace
from pathlib import Path

from testbed.estimators.plugins import load_plugin, loaded_plugins
from testbed.iq.open import is_file
from testbed.iq.options import SourceOptions
from testbed.iq.stream import SenderChanged
from testbed.link.reception import Reception
from testbed.link.remote.child import Child, Message, Parent
from testbed.link.remote.controls import Record, SetEstimators, SetFilter
from testbed.link.remote.frames import FrameFilter
from testbed.link.remote.publisher import Publisher
from testbed.link.remote.replay import IDLE_S, Replay
from testbed.link.remote.server import Server
from testbed.link.rx_settings import RxSettings
from testbed.phy.waveform import Waveform
from testbed.radio.pluto.settings import RadioSettings

TRAINED_ESTIMATORS = ("ls", "ls-dft", "ls-dft+pd")


class Worker(Child):
    """Without estimators in `rx_settings` it picks some."""

    role = "receiver"

    def __init__(self, rx_settings: RxSettings, folder: Path, after: "Worker | None" = None) -> None:
        """A live source is opened once the worker `after` has ended, which may hold the same radio."""
        self.rx_settings = rx_settings
        self.address: str | None = None  # once the source is open
        self.awaits_sender = False
        order = {"rx_settings": asdict(rx_settings), "folder": folder, "plugins": loaded_plugins()}
        super().__init__(__name__, order, after if rx_settings.is_live else None)

    def take(self, answer: Message) -> None:
        self.address, self.awaits_sender = answer.get("address", self.address), "waiting" in answer


def _receive(order: Message, parent: Parent) -> None:
    for plugin in order["plugins"]:
        load_plugin(plugin)
    values = order["rx_settings"]
    radio = values["radio"] and RadioSettings(**values["radio"])
    rx_settings = RxSettings(**values | {"options": SourceOptions(**values["options"]), "radio": radio})

    def wait_for_sender() -> None:
        if parent.stop.is_set():
            sys.exit()
        parent.answer({"waiting": True})

    wanted = FrameFilter()
    with closing(Server()) as server:
        while not parent.stop.is_set():
            with Reception(rx_settings, waiting=wait_for_sender) as reception:
                kind = Replay if is_file(rx_settings.source) else Publisher
                publisher = kind(reception, server, Path(order["folder"]))
                reception.add(publisher)
                if not rx_settings.estimators:
                    publisher.apply(SetEstimators(_usual_estimators(reception.settings.waveform)))
                publisher.apply(SetFilter(wanted))
                parent.answer({"address": server.address})
                try:
                    _run(publisher, parent.stop)
                except SenderChanged:  # a new receiver takes over the server, and with it the window
                    publisher.apply(Record(on=False))
                    reception.outputs.remove(publisher)
                    rx_settings, wanted = replace(rx_settings, estimators=publisher.estimators), publisher.frames.filter
                finally:
                    if publisher in reception.outputs:
                        reception.remove(publisher)


def _run(publisher: Publisher, stop: threading.Event) -> None:
    (publisher if isinstance(publisher, Replay) else publisher.reception).run(stop)
    while not stop.is_set():  # the stream has ended, and the window may not have heard yet
        publisher.server.serve(publisher.apply, IDLE_S)
        publisher.post_status()


def _usual_estimators(waveform: Waveform) -> tuple[str, ...]:
    return TRAINED_ESTIMATORS if waveform.training.exists else (waveform.decode_with,)


if __name__ == "__main__":
    sys.exit(Parent().serve(_receive))
