"""The bottom line: the burst on show, and what is going on."""

import time

from PyQt5.QtCore import Qt
from PyQt5.QtWidgets import QSizePolicy, QWidget

from testbed.dashboard.widgets import ShortLabel, row, tip

MENTION_S = 10.0
READABLE_S = 0.2  # between changes


class Footer(QWidget):
    def __init__(self) -> None:
        super().__init__()
        self.burst, self.activity = ShortLabel(role="muted"), ShortLabel(role="muted")
        self.activity.setAlignment(Qt.AlignmentFlag.AlignRight)
        self._row = row(self.burst, self.activity, margins=(6, 0, 6, 0), spacing=20)
        for label in (self.burst, self.activity):
            label.setSizePolicy(QSizePolicy.Ignored, QSizePolicy.Fixed)
        self.setLayout(self._row)
        self._mention, self._mentioned_s, self._drawn_s = "", -MENTION_S, 0.0

    def mention(self, text: str) -> None:
        """Say this for a while, in place of the activity."""
        self._mention, self._mentioned_s, self._drawn_s = text, time.monotonic(), 0.0

    def draw(self, burst: str, activity: str, at_once: bool = False) -> None:
        now_s = time.monotonic()
        if now_s - self._drawn_s < READABLE_S and not at_once:
            return
        self._drawn_s = now_s
        self.burst.setText(burst)
        self.activity.setText(self._mention if now_s - self._mentioned_s < MENTION_S else activity)
        for place, label in enumerate((self.burst, self.activity)):  # so that neither is cut while the other has room
            self._row.setStretch(place, 1 + len(label.text()))
        self.activity.setToolTip(tip(self.activity.text()))
