"""Everything that the menus offer, with its keys."""

from collections.abc import Iterable

from PyQt5.QtGui import QKeySequence
from PyQt5.QtWidgets import QAction, QActionGroup, QMenu, QMenuBar, QWidget

from testbed.dashboard.demo_scenes import FREE_LINK, SCENES
from testbed.dashboard.layouts import LAYOUTS
from testbed.dashboard.theme import Theme
from testbed.dashboard.widgets import icon


class Actions:
    def __init__(self, window: QWidget) -> None:
        self._window = window
        self._shapes: dict[QAction, str] = {}
        self.open = self._make("Open a recording…", "Ctrl+O", "open")
        self.open_with = self._make("Open with a waveform or reference…", "Ctrl+Shift+O")
        self.listen = self._make("Listen to a radio or stream…", "Ctrl+L")
        self.attach = self._make("Attach to a receiver…", "Ctrl+K")
        self.reading = self._make("Reading options…", "Ctrl+I")
        self.restart = self._make("Restart the receiver", "F5")
        self.export = self._make("Save a picture of the window…", "Ctrl+S")
        self.close = self._make("Close the source", "Ctrl+W")
        self.quit = self._make("Quit", "Ctrl+Q")

        self.add = self._make("Add an estimator…", "A", "add")
        self.record = self._make("Record", "R", checkable=True)
        self.freeze = self._make("Freeze", "F", "freeze", checkable=True)

        self.scenes = {
            self._make(scene.title, f"Ctrl+{number}"): scene for number, scene in enumerate((FREE_LINK, *SCENES), 1)
        }
        self.transmit = self._make("Transmit with a radio…", "Ctrl+T")
        self.stop_transmitting = self._make("Stop transmitting", "Ctrl+.")

        self.explain = self._make("What the window shows", "F1")
        self.keys = self._make("Keys", "?")
        self.about = self._make("About testbed", "")

        self.play = self._make("Play", "Space")
        self.previous = self._make("Previous burst", "Left", "previous")
        self.next = self._make("Next burst", "Right", "next")
        self.first = self._make("First burst", "Home")
        self.last = self._make("Last burst", "End")
        self.slower = self._make("Slower", "-")
        self.faster = self._make("Faster", "+")
        self.faster.setShortcuts([QKeySequence("+"), QKeySequence("=")])
        self.loop = self._make("Loop", "L", "loop", checkable=True)
        self.replay = self.play, self.previous, self.next, self.first, self.last, self.slower, self.faster, self.loop

        self.layouts: dict[str, QAction] = {}
        group = QActionGroup(window)
        for number, (name, layout) in enumerate(LAYOUTS.items(), 2):
            action = self.layouts[name] = self._make(f"{name.capitalize()} layout", f"F{number}", checkable=True)
            action.setIconText(name.capitalize())
            action.setToolTip(f"{layout.purpose} (F{number})")
            group.addAction(action)
        self.theme = self._make("Light or dark", "T", "theme")
        self.full_screen = self._make("Full screen", "F11")
        self.reset_axes = self._make("Fit all axes", "0")
        self.all_panels = self._make("Back to all panels", "Escape")
        self.reset_layout = self._make("Reset the layout", "Ctrl+0")

    def menu_bar(self, panels: Iterable[QAction]) -> QMenuBar:
        """`panels` show and hide the panels."""
        sources = self.open, self.open_with, self.listen, self.attach, None, self.reading, self.restart, self.close
        looks = self.theme, self.full_screen, self.reset_axes, self.all_panels, self.reset_layout
        menus: dict[str, Iterable[QAction | None]] = {
            "&File": (*sources, None, self.export, None, self.quit),
            "&Receiver": (self.add, self.record, self.freeze),
            "Re&play": self.replay,
            "&View": (*self.layouts.values(), None, *looks, None, *panels),
            "&Scenes": self.scenes,
            "&Transmit": (self.transmit, self.stop_transmitting),
            "&Help": (self.explain, self.keys, self.about),
        }
        bar = QMenuBar()
        for title, actions in menus.items():
            menu = QMenu(title, bar)
            for action in actions:
                if action is None:
                    menu.addSeparator()
                else:
                    menu.addAction(action)
            bar.addMenu(menu)
        return bar

    def restyle(self, theme: Theme) -> None:
        for action, shape in self._shapes.items():
            action.setIcon(icon(shape, theme.text))

    def _make(self, text: str, key: str, shape: str = "", checkable: bool = False) -> QAction:
        action = QAction(text, self._window)
        action.setShortcut(QKeySequence(key))
        action.setCheckable(checkable)
        action.setIconVisibleInMenu(False)
        action.setToolTip(f"{text.rstrip('…')} ({key})")
        self._window.addAction(action)
        if shape:
            self._shapes[action] = shape
        return action
