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
        layout = row(self.burst, self.activity, margins=(6, 0, 6, 0), spacing=20)
        for place, (label, share) in enumerate(((self.burst, 2), (self.activity, 3))):
            label.setSizePolicy(QSizePolicy.Ignored, QSizePolicy.Fixed)
            layout.setStretch(place, share)
        self.setLayout(layout)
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
        self.activity.setVisible(bool(self.activity.text()))  # which leaves the whole line to the burst
        self.activity.setToolTip(tip(self.activity.text()))
