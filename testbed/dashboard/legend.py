"""The row of running estimators: the legend of every plot, and the place to add, tune and remove them.

It also names the filter, which so stays in sight in every layout.
"""

from collections.abc import Callable

from PyQt5.QtCore import Qt
from PyQt5.QtWidgets import QAction, QFrame, QScrollArea, QWidget

from testbed.dashboard.connection import Answered
from testbed.dashboard.editor import Editor
from testbed.dashboard.scene import Scene
from testbed.dashboard.widgets import Label, button, icon, row, small_font, swatch, tip
from testbed.link.remote.controls import Control, SetEstimators, SetFilter
from testbed.link.remote.frames import FrameFilter

CHIP_WIDTH = 240
MARKS = {
    "trained": "It learns the channel from known symbols alone: the training, or the pilots.",
    "semi-blind": "It learns the channel from known symbols and from the unknown data together.",
    "blind": "It sees no training, and starts from the unknown data. Pilots settle the factor that those leave open.",
}


class Chip(QFrame):
    def __init__(self, scene: Scene, text: str) -> None:
        super().__init__()
        self.setObjectName("chip")
        shown = self.fontMetrics().elidedText(text, Qt.TextElideMode.ElideMiddle, CHIP_WIDTH)
        self.tune = QAction(swatch(scene.theme, scene.slots[text]), "", self)
        self.tune.setIconText(shown)
        self.tune.setToolTip(tip(f"Tune {text}"))
        self.remove = QAction(icon("close", scene.theme.muted), "Remove", self)
        self.mark = Label(scene.status.marks.get(text, ""), "muted")
        self.mark.setFont(small_font())
        self.mark.setToolTip(tip(MARKS.get(self.mark.text(), "")))
        self.setLayout(row(button(self.tune, text=True), self.mark, button(self.remove), spacing=0))


class Legend(QWidget):
    def __init__(self, scene: Scene, add: QAction, send: Callable[[Control, Answered | None], None]) -> None:
        super().__init__()
        self._scene, self._send = scene, send
        self.chips: dict[str, Chip] = {}
        self._shown: object = None
        self._wanted: tuple[str, ...] | None = None  # while a busy receiver has not yet answered
        add.triggered.connect(lambda: self.edit(""))
        self._reference, self.reference_name = Label(), Label("reference", "muted")
        strip = QWidget()
        self._chips = row(button(add, text=True), None)
        strip.setLayout(self._chips)
        self._scroller = QScrollArea()
        self._scroller.setWidgetResizable(True)
        self._scroller.setWidget(strip)
        self._scroller.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        self._scroller.setVerticalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self._scroller.setFixedHeight(self._chips.sizeHint().height() + 8)
        self.unfilter = QAction(self)
        self.unfilter.triggered.connect(lambda: send(SetFilter(FrameFilter()), None))
        self._filter = button(self.unfilter, text=True)
        self._filter.setObjectName("badge")
        self._filter.hide()
        self.setLayout(row(self._scroller, self._filter, self._reference, self.reference_name, margins=(0, 0, 8, 0)))

    def draw(self) -> None:
        scene = self._scene
        if scene.burst is None or scene.burst.reference is not None:
            self.reference_name.setText("true channel" if scene.burst and scene.burst.is_true else "reference")
        if self._wanted == scene.status.estimators:
            self._wanted = None
        shown = scene.theme, list(scene.slots.items()), scene.status.estimators, scene.status.filter
        if shown == self._shown:
            return
        self._shown = shown
        self._reference.setPixmap(icon("line", scene.theme.reference).pixmap(16))
        text = f"Filter: {scene.status.filter}"
        self.unfilter.setIconText(self.fontMetrics().elidedText(text, Qt.TextElideMode.ElideRight, CHIP_WIDTH))
        self.unfilter.setIcon(icon("close", scene.theme.warning))
        self.unfilter.setToolTip(tip(f"{text}. The plots and the scores follow it. Click to show all frames."))
        self._filter.setVisible(bool(scene.status.filter))
        for chip in self.chips.values():
            chip.hide()
            chip.deleteLater()
        self.chips = {text: Chip(scene, text) for text in scene.status.estimators}
        for place, (text, chip) in enumerate(self.chips.items()):
            chip.tune.triggered.connect(lambda _, text=text: self.edit(text))
            chip.remove.triggered.connect(lambda _, text=text: self._remove(text))
            self._chips.insertWidget(place, chip, alignment=Qt.AlignmentFlag.AlignVCenter)

    def forget_wishes(self) -> None:
        self._wanted = None

    def edit(self, old: str) -> None:
        """Tune this estimator, or with "" add one."""

        def use(new: str, answered: Answered) -> None:
            self._scene.bequeath(old, new)
            texts = self._current()
            self._ask_for(tuple(new if text == old else text for text in texts) + (new,) * (old not in texts), answered)

        if session := self._scene.session:
            Editor(self, session.methods, self._current(), old, use)

    def _remove(self, text: str) -> None:
        self._ask_for(tuple(other for other in self._current() if other != text))

    def _current(self) -> tuple[str, ...]:
        return self._scene.status.estimators if self._wanted is None else self._wanted

    def _ask_for(self, estimators: tuple[str, ...], answered: Answered | None = None) -> None:
        def settle(error: str | None) -> None:
            if error:
                self._wanted = None
            if answered:
                answered(error)

        control = SetEstimators(estimators)
        self._wanted = estimators
        self._send(control, settle)
