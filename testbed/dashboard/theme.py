"""The two looks. Estimators take their colours from Okabe and Ito, Color Universal Design, 2008."""

from dataclasses import asdict, dataclass
from string import Template

from PyQt5.QtGui import QColor, QPalette


@dataclass(frozen=True)
class Theme:
    name: str
    window: str
    panel: str
    raised: str
    line: str
    text: str
    muted: str
    accent: str
    warning: str
    alarm: str
    reference: str
    series: tuple[str, ...]

    def colour(self, slot: int) -> str:
        return self.series[slot % len(self.series)]

    def pale(self, slot: int) -> QColor:
        """An estimator's colour, as if mostly transparent on a panel."""
        front, back = QColor(self.colour(slot)).getRgb(), QColor(self.panel).getRgb()
        return QColor(*(round(0.3 * (top or 0) + 0.7 * (under or 0)) for top, under in zip(front, back, strict=True)))

    def is_dashed(self, slot: int) -> bool:
        """Once the colours run out they come round again, dashed."""
        return slot >= len(self.series)


DARK = Theme(
    "dark",
    window="#0f1216",
    panel="#181c22",
    raised="#262c35",
    line="#333a45",
    text="#e4e8ee",
    muted="#98a2b1",
    accent="#56b4e9",
    warning="#f0b545",
    alarm="#ff7a66",
    reference="#59626f",
    series=("#e69f00", "#56b4e9", "#12b886", "#d98cb8", "#f0e442", "#e8661a", "#3d82e0"),
)
# On white, the set's black stands in for its yellow, and its sky blue is darkened and comes last.
LIGHT = Theme(
    "light",
    window="#eceff3",
    panel="#ffffff",
    raised="#e0e5eb",
    line="#ccd3dc",
    text="#1b222c",
    muted="#5b6675",
    accent="#0072b2",
    warning="#8f5c00",
    alarm="#c2371f",
    reference="#c3c9d2",
    series=("#e69f00", "#0072b2", "#009e73", "#cc79a7", "#22262c", "#d55e00", "#45a5dc"),
)
THEMES = {theme.name: theme for theme in (DARK, LIGHT)}

_STYLE = Template("""
QMainWindow::separator { background: $window; width: 6px; height: 6px; }
QMainWindow::separator:hover { background: $line; }
QMenuBar { background: $window; color: $muted; }
QMenuBar::item { padding: 4px 5px; border-radius: 4px; }
QMenuBar::item:selected, QMenu::item:selected { background: $raised; color: $text; }
QMenu { background: $panel; border: 1px solid $line; }
QMenu::item:disabled { color: $reference; }
QToolTip { background: $raised; color: $text; border: 1px solid $line; padding: 4px; }
QToolButton { border: none; border-radius: 5px; padding: 4px 6px; background: transparent; }
QToolButton:hover, QToolButton:checked { background: $raised; }
QToolButton:checked { color: $accent; }
QToolButton::menu-indicator { image: none; }
QPushButton { background: $raised; border: 1px solid $line; border-radius: 5px; padding: 6px 16px; }
QPushButton:hover, QPushButton:focus { border-color: $accent; }
QPushButton:default, QPushButton#primary { background: $accent; border-color: $accent; color: $panel; }
QPushButton:disabled { background: $raised; border-color: $line; color: $muted; }
QLineEdit { background: $panel; border: 1px solid $line; border-radius: 4px; padding: 3px 5px; }
QLineEdit:focus { border-color: $accent; }
QListWidget { border: 1px solid $line; border-radius: 4px; outline: none; }
QListWidget::item { padding: 2px 6px 2px 14px; border: none; }
QListWidget::item:disabled { color: $muted; padding: 0 4px; }
QListWidget::item:selected { background: $accent; color: $panel; }
QTabBar { qproperty-drawBase: 0; }
QTabBar::tab { background: $window; color: $muted; padding: 4px 8px; border: none; }
QTabBar::tab:selected { background: $panel; color: $text; }
QTableView { border: none; outline: none; }
QHeaderView { background: $panel; }
QHeaderView::section { background: $panel; color: $muted; border: none; border-bottom: 1px solid $line; padding: 3px; }
QScrollArea { border: none; }
QScrollBar { background: $panel; width: 8px; height: 8px; }
QScrollBar::handle { background: $line; border-radius: 4px; min-width: 24px; min-height: 24px; }
QScrollBar::add-line, QScrollBar::sub-line { width: 0; height: 0; }
QScrollBar::add-page, QScrollBar::sub-page { background: none; }
#card, #title { background: $panel; }
#title { border-top-left-radius: 6px; border-top-right-radius: 6px; }
#chip { background: $panel; border-radius: 6px; }
#heading { font-weight: bold; }
#muted { color: $muted; }
#hero { font-size: 28px; }
#code { font-family: monospace; background: $panel; border-radius: 5px; padding: 7px 12px; }
#badge { color: $warning; border: 1px solid $warning; border-radius: 4px; padding: 1px 6px; font-weight: bold; }
#banner { background: $panel; border-left: 3px solid $warning; }
#onair { background: #c62817; border-radius: 5px; }
#onair QLabel { color: white; }
#sign { font-size: 18px; font-weight: bold; }
#remedy { color: $accent; }
QProgressBar { background: $raised; border: none; }
QProgressBar::chunk { background: $accent; }
#error { color: $alarm; }
""")


def style_sheet(theme: Theme) -> str:
    return _STYLE.substitute(asdict(theme))


def palette(theme: Theme) -> QPalette:
    colours = QPalette(QColor(theme.raised), QColor(theme.window))
    for role, colour in (
        (QPalette.Base, theme.panel),
        (QPalette.AlternateBase, theme.raised),
        (QPalette.Text, theme.text),
        (QPalette.WindowText, theme.text),
        (QPalette.ButtonText, theme.text),
        (QPalette.PlaceholderText, theme.muted),
        (QPalette.Highlight, theme.accent),
        (QPalette.HighlightedText, theme.panel),
    ):
        colours.setColor(role, QColor(colour))
    for role in (QPalette.Text, QPalette.WindowText, QPalette.ButtonText):
        colours.setColor(QPalette.Disabled, role, QColor(theme.reference))
    return colours
