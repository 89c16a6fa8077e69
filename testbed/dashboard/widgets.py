"""Small parts that the whole window shares: labels that never interpret their text, icons, and figures as text."""

import html
from functools import cache

from PyQt5.QtCore import QSize, Qt
from PyQt5.QtGui import QFont, QIcon, QPainter, QPaintEvent, QPixmap
from PyQt5.QtSvg import QSvgRenderer
from PyQt5.QtWidgets import QAction, QHBoxLayout, QLabel, QToolButton, QWidget

from testbed.dashboard.theme import Theme

NOTHING = "–"

# Outlines on a square of 16.
_SHAPES = {
    "add": '<path d="M8 3v10M3 8h10"/>',
    "close": '<path d="M5 5l6 6M11 5l-6 6"/>',
    "dot": '<circle cx="8" cy="8" r="4" fill="currentColor"/>',
    "dashes": '<path d="M2 8h3.5M10.5 8h3.5" stroke-width="3"/>',
    "line": '<path d="M2 8h12" stroke-width="4"/>',
    "down": '<path d="M5 6.5l3 3 3-3"/>',
    "enlarge": '<path d="M9.5 4H12v2.5M6.5 12H4V9.5"/>',
    "freeze": '<path d="M8 2v12M2.8 5l10.4 6M2.8 11l10.4-6"/>',
    "loop": '<path d="M2.5 8V7a2.5 2.5 0 0 1 2.5-2.5h8l-2-2M13.5 8v1a2.5 2.5 0 0 1-2.5 2.5H3l2 2"/>',
    "more": '<path d="M3 8h.1M8 8h.1M13 8h.1" stroke-width="2.2"/>',
    "next": '<path d="M4 4v8l6-4zM12.5 4v8" fill="currentColor"/>',
    "open": '<path d="M2 3.5h4.5l1.5 2h6v7H2z"/>',
    "pause": '<path d="M5.5 3.5v9M10.5 3.5v9" stroke-width="2.5"/>',
    "play": '<path d="M5 3v10l8-5z" fill="currentColor"/>',
    "previous": '<path d="M12 4v8l-6-4zM3.5 4v8" fill="currentColor"/>',
    "stop": '<path d="M4.5 4.5h7v7h-7z" fill="currentColor"/>',
    "theme": '<circle cx="8" cy="8" r="5.5"/><path d="M8 2.5a5.5 5.5 0 0 1 0 11z" fill="currentColor"/>',
}


@cache
def icon(shape: str, colour: str) -> QIcon:
    pen = 'fill="none" stroke="currentColor" stroke-width="1.4" stroke-linecap="round" stroke-linejoin="round"'
    svg = f'<svg viewBox="0 0 16 16"><g {pen}>{_SHAPES[shape]}</g></svg>'.replace("currentColor", colour)
    drawn = QIcon()
    for size in (16, 32, 48):
        pixmap = QPixmap(size, size)
        pixmap.fill(Qt.GlobalColor.transparent)
        with QPainter(pixmap) as painter:
            QSvgRenderer(svg.encode()).render(painter)
        drawn.addPixmap(pixmap)
    return drawn


def swatch(theme: Theme, slot: int) -> QIcon:
    """An estimator's mark, as in a legend."""
    return icon("dashes" if theme.is_dashed(slot) else "dot", theme.colour(slot))


class Label(QLabel):
    """Plain text, whatever it looks like. `role` picks its style."""

    def __init__(self, text: str = "", role: str = "", wrap: bool = False) -> None:
        super().__init__()
        self.setTextFormat(Qt.TextFormat.PlainText)
        self.setText(text)
        self.setObjectName(role)
        self.setWordWrap(wrap)


class ShortLabel(Label):
    """One line that ends in an ellipsis rather than widen the window."""

    def minimumSizeHint(self) -> QSize:
        return QSize(0, super().minimumSizeHint().height())

    def paintEvent(self, event: QPaintEvent | None) -> None:
        text = self.fontMetrics().elidedText(
            " ".join(self.text().splitlines()), Qt.TextElideMode.ElideRight, self.width()
        )
        with QPainter(self) as painter:
            painter.drawText(self.rect(), int(self.alignment()), text)


class Footnote(ShortLabel):
    """Small print under a panel, on so many lines. Resting the pointer on it gives the whole text."""

    def __init__(self, n_lines: int = 1) -> None:
        super().__init__(role="muted")
        self.setFont(small_font())
        self.setFixedHeight(n_lines * self.fontMetrics().lineSpacing() + 3)
        self._n_lines = n_lines

    def paintEvent(self, event: QPaintEvent | None) -> None:
        box = self.contentsRect()
        room = self._n_lines * box.width() - 60 * (self._n_lines - 1)  # a line breaks up to a word early
        text = self.fontMetrics().elidedText(self.text(), Qt.TextElideMode.ElideRight, room)
        with QPainter(self) as painter:
            painter.drawText(box, Qt.TextFlag.TextWordWrap, text)

    def setText(self, text: str | None) -> None:
        super().setText(text)
        self.setToolTip(tip(text or ""))


def font_of(pixels: float, bold: bool = False) -> QFont:
    font = QFont()
    font.setPixelSize(int(pixels))
    font.setBold(bold)
    return font


def small_font(bold: bool = False) -> QFont:
    """For axes and captions."""
    return font_of(11, bold)


def tip(text: str) -> str:
    """A tool tip that shows `text` as it is. Qt would take anything like HTML for HTML."""
    return f"<p style='white-space: pre-wrap'>{html.escape(text[:2000])}</p>" if text else ""


def button(action: QAction, text: bool = False) -> QToolButton:
    made = QToolButton()
    made.setDefaultAction(action)
    made.setFocusPolicy(Qt.FocusPolicy.TabFocus)
    if text:
        made.setToolButtonStyle(Qt.ToolButtonStyle.ToolButtonTextBesideIcon)
    return made


def row(*widgets: QWidget | None, margins: tuple[int, int, int, int] = (0, 0, 0, 0), spacing: int = 6) -> QHBoxLayout:
    """Widgets side by side. None takes up the spare room."""
    layout = QHBoxLayout()
    layout.setContentsMargins(*margins)
    layout.setSpacing(spacing)
    for widget in widgets:
        if widget is None:
            layout.addStretch()
        else:
            layout.addWidget(widget)
    return layout


def figure(value: float | None, unit: str = "", digits: int = 1, scale: float = 1) -> str:
    """`−12.3 dB`, or a dash for what was not measured."""
    if value is None:
        return NOTHING
    return f"{value * scale:z,.{digits}f} {unit}".replace("-", "−").strip()
