"""A plot as a PDF of a chosen size. It is laid out afresh for that size, so its type is about 8 points on any page."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from PyQt5.QtCore import QBuffer, QEvent, QIODevice, QMarginsF, QSize, QSizeF
from PyQt5.QtGui import QPageSize, QPdfWriter
from PyQt5.QtWidgets import QApplication, QWidget

from testbed.common.errors import UsageError
from testbed.dashboard.connection import Answered
from testbed.dashboard.forms import Field, Form, number
from testbed.dashboard.panels.panel import PlotPanel
from testbed.dashboard.scene import Scene
from testbed.dashboard.sheet import Sheet
from testbed.dashboard.theme import LIGHT, THEMES, Theme

PIXELS_PER_INCH = 96
PIXELS_PER_MM = PIXELS_PER_INCH / 25.4
WIDTHS_MM, HEIGHTS_MM = (60, 1000), (40, 1000)
LEAST_PLOT_PIXELS = 100  # in height


@dataclass(frozen=True)
class Page:
    width_mm: float = 89  # one column of a journal
    height_mm: float = 65
    theme: Theme = LIGHT

    def __post_init__(self) -> None:
        for name, size_mm, (least, most) in (
            ("width", self.width_mm, WIDTHS_MM),
            ("height", self.height_mm, HEIGHTS_MM),
        ):
            if not least <= size_mm <= most:
                raise UsageError(f"the {name} must be from {least} to {most} mm, not {size_mm:g}")


_last = Page()  # a paper's figures share a size


def ask_for_page(parent: QWidget, use: Callable[[Page], None]) -> None:
    def submit(values: dict[str, str], answered: Answered) -> None:
        global _last
        if values["theme"].lower() not in THEMES:
            raise UsageError(f"the colours are {' or '.join(THEMES)}, not {values['theme']!r}")
        width_mm, height_mm = (number(values[side], f"the {side}", "mm") or 0 for side in ("width", "height"))
        _last = Page(width_mm, height_mm, THEMES[values["theme"].lower()])
        answered(None)
        use(_last)

    fields = {
        "width": Field("Width (mm)", f"{_last.width_mm:g}"),
        "height": Field("Height (mm)", f"{_last.height_mm:g}"),
        "theme": Field("Colours", _last.theme.name, choices=list(THEMES)),
    }
    introduction = (
        "The type is about 8 points at any size, so give the size at which the plot will be printed. A journal's "
        "column is about 89 mm wide, and its page 181 mm."
    )
    Form(parent, "Export as PDF", introduction, fields, submit, verb="Choose a name…")


def drawn(panel: PlotPanel, scene: Scene, page: Page) -> bytes:
    buffer = QBuffer()
    buffer.open(QIODevice.OpenModeFlag.WriteOnly)
    writer = QPdfWriter(buffer)
    writer.setPageSize(QPageSize(QSizeF(page.width_mm, page.height_mm), QPageSize.Millimeter, "", QPageSize.ExactMatch))
    writer.setPageMargins(QMarginsF())
    writer.setResolution(PIXELS_PER_INCH)
    writer.setTitle(panel.title)
    writer.setCreator("testbed")
    with _borrowed(panel, scene, page.theme):
        _lay_out(panel, scene, size := QSize(writer.width(), writer.height()))
        height = 2 * size.height() - Sheet(panel, scene).size.height()  # what the legend and the notes leave
        if height < LEAST_PLOT_PIXELS:
            least_mm = page.height_mm + (LEAST_PLOT_PIXELS - height) / PIXELS_PER_MM + 1
            raise UsageError(f"the legend leaves no room for the plot; make the page at least {least_mm:.0f} mm high")
        _lay_out(panel, scene, QSize(size.width(), height))
        Sheet(panel, scene).paint(writer)
    return buffer.data().data()


@contextmanager
def _borrowed(panel: PlotPanel, scene: Scene, theme: Theme) -> Iterator[None]:
    """The panel on show is the one that knows the user's zoom and choices. Nothing is repainted meanwhile."""
    layout, old_theme, old_size = panel.layout(), scene.theme, panel.view.size()
    assert layout
    layout.setEnabled(False)
    scene.theme = theme
    panel.restyle(theme)
    try:
        yield
    finally:
        scene.theme = old_theme
        panel.restyle(old_theme)
        _lay_out(panel, scene, old_size)
        layout.setEnabled(True)


def _lay_out(panel: PlotPanel, scene: Scene, size: QSize) -> None:
    panel.view.resize(size)
    panel.view.grab()  # which delivers the resize even to a hidden panel
    panel.draw(scene)
    QApplication.sendPostedEvents(None, QEvent.Type.LayoutRequest)
    panel.view.grab()  # the axes settle as they are painted
