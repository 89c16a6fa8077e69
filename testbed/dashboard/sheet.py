"""A panel under its title and legend and over its notes, so that an exported picture stands by itself."""

from PyQt5.QtCore import QPoint, QRect, QSize, Qt
from PyQt5.QtGui import QColor, QFont, QFontMetrics, QPaintDevice, QPainter

from testbed.dashboard.coverage import frame_on_show
from testbed.dashboard.panels.panel import Panel
from testbed.dashboard.scene import Scene
from testbed.dashboard.widgets import font_of, small_font

MARGIN, GAP = 10, 4
STROKE = 14  # of a legend's line
WRAPPED = int(Qt.TextFlag.TextWordWrap)
BROKEN = int(Qt.TextFlag.TextWrapAnywhere)  # a name has no spaces


class Sheet:
    def __init__(self, panel: Panel, scene: Scene) -> None:
        self._panel, self._scene = panel, scene
        body = panel.picture_size()
        room = body.width() - 2 * MARGIN
        self._title = panel.title + " (simulated)" * (scene.session is not None and scene.session.simulated)
        self._title_box = _box(font_of(12, bold=True), self._title, QPoint(MARGIN, GAP), room, WRAPPED)

        self._pens = panel.legend(scene)
        self._names: dict[str, QRect] = {}
        indent, bottom = STROKE + 6, self._title_box.bottom() + GAP
        x, y = MARGIN, bottom
        for name in self._pens:
            box = _box(small_font(), name, QPoint(x + indent, y), room - indent, BROKEN)
            if x > MARGIN and box.right() > MARGIN + room:
                y = bottom
                box.moveTo(MARGIN + indent, y)
            self._names[name] = box
            x, bottom = box.right() + 12, max(bottom, box.bottom() + 2)
        self.top = bottom  # of the panel

        self._notes = _notes(panel, scene)
        self._notes_box = _box(font_of(10), self._notes, QPoint(MARGIN, self.top + body.height()), room, WRAPPED)
        self.size = QSize(body.width(), self.top + body.height() + (self._notes_box.height() + GAP) * bool(self._notes))

    def paint(self, device: QPaintDevice) -> None:
        theme = self._scene.theme
        with QPainter(device) as painter:
            painter.fillRect(QRect(QPoint(), self.size + QSize(1, 1)), QColor(theme.panel))
            for name, box in self._names.items():
                painter.setPen(self._pens[name])
                end = box.topLeft() + QPoint(-6, QFontMetrics(small_font()).height() // 2)
                painter.drawLine(end - QPoint(STROKE, 0), end)
            for text, box, font, colour, flags in (
                (self._title, self._title_box, font_of(12, bold=True), theme.text, WRAPPED),
                *((name, box, small_font(), theme.text, BROKEN) for name, box in self._names.items()),
                (self._notes, self._notes_box, font_of(10), theme.muted, WRAPPED),
            ):
                painter.setFont(font)
                painter.setPen(QColor(colour))
                painter.drawText(box, flags | Qt.TextFlag.TextDontClip, text)
            painter.translate(0, self.top)
            self._panel.paint_onto(painter)


def _notes(panel: Panel, scene: Scene) -> str:
    """What the window says beside the panel. A footnote names the filter itself."""
    notes = [panel.remark.text(), panel.footnote.text()]
    if panel.is_of_one_burst:
        notes.insert(0, frame_on_show(scene))
    elif scene.frames.filter and not panel.footnote.text():
        notes.append(f"filter: {scene.frames.filter}")
    return "; ".join(filter(None, notes))


def _box(font: QFont, text: str, corner: QPoint, width: int, flags: int) -> QRect:
    """With a little to spare, since a PDF spaces its letters slightly otherwise than the screen."""
    size = QFontMetrics(font).boundingRect(QRect(0, 0, int(width / 1.04) - 2, 0), flags, text).size()
    return QRect(corner, QSize(int(1.04 * size.width()) + 2, size.height()))
