"""Keeping what is on show: a panel as a picture with its legend, its numbers, or the whole window."""

import csv
import io
from collections.abc import Callable
from pathlib import Path

from PyQt5.QtCore import QBuffer, QIODevice, QPoint, QRect, Qt
from PyQt5.QtGui import QImage
from PyQt5.QtSvg import QSvgGenerator
from PyQt5.QtWidgets import QFileDialog, QWidget

from testbed.common.errors import UsageError
from testbed.dashboard import documents, pdf
from testbed.dashboard.panels.panel import Panel, PlotPanel
from testbed.dashboard.panels.scores import ScoresPanel
from testbed.dashboard.scene import Scene
from testbed.dashboard.sheet import Sheet
from testbed.export.csv_results import cell
from testbed.iq.outputs import check_output, replacing

PNG_SCALE = 2


def formats_of(panel: Panel) -> dict[str, str]:
    """By suffix, in the words of the menu."""
    formats = {".png": "as PNG", ".svg": "as SVG"}
    if isinstance(panel, PlotPanel):
        formats[".pdf"] = "as PDF at a chosen size"
    formats[".csv"] = "the numbers as CSV"
    if isinstance(panel, ScoresPanel):
        formats |= {".md": "the table as Markdown", ".tex": "the table as LaTeX"}
    return formats


def ask_where(parent: QWidget, suggestion: Path, use: Callable[[Path], None]) -> QFileDialog:
    """The dialog asks before it lets a file be overwritten."""
    suffix = suggestion.suffix
    dialog = QFileDialog(parent, "Export", str(suggestion), f"{suffix[1:].upper()} (*{suffix})")
    dialog.setAcceptMode(QFileDialog.AcceptSave)
    dialog.setDefaultSuffix(suffix[1:])
    dialog.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
    dialog.fileSelected.connect(lambda name: use(Path(name)))
    dialog.open()
    return dialog


def export_panel(panel: Panel, scene: Scene, path: Path, page: pdf.Page | None = None) -> None:
    """In the format that the suffix names. `page` is for a PDF."""
    suffix, suffixes = path.suffix.lower(), list(formats_of(panel))
    if suffix not in suffixes:
        endings = f"{', '.join(suffixes[:-1])} or {suffixes[-1]}"
        raise UsageError(f"cannot tell the format of {path.name}; end its name in {endings}")
    panel.draw(scene)
    if suffix == ".pdf" and isinstance(panel, PlotPanel):
        data = pdf.drawn(panel, scene, page or pdf.Page())
    elif suffix in (".md", ".tex") and isinstance(panel, ScoresPanel):
        data = (documents.markdown if suffix == ".md" else documents.latex)(panel.document(scene)).encode()
    else:
        data = {".png": _png, ".svg": _svg, ".csv": _csv}[suffix](panel, scene)
    _write(path, data, scene)


def export_window(window: QWidget, scene: Scene, path: Path) -> None:
    if path.suffix.lower() != ".png":
        raise UsageError(f"a picture of the window is a PNG; end the name of {path.name} in .png")
    _write(path, _encoded(window.grab().toImage()), scene)


def _write(path: Path, data: bytes, scene: Scene) -> None:
    check_output(path, force=True, inputs=[scene.session.source] if scene.session else [])
    with replacing(path) as file:
        file.write(data)


def _csv(panel: Panel, scene: Scene) -> bytes:
    names, rows = panel.table()
    simulated = scene.session is not None and scene.session.simulated
    text = io.StringIO()
    labels = cell(simulated), cell(str(scene.frames.filter))
    csv.writer(text).writerows([[*names, "simulated", "filter"], *([*map(cell, row), *labels] for row in rows)])
    return text.getvalue().encode()


def _png(panel: Panel, scene: Scene) -> bytes:
    sheet = Sheet(panel, scene)
    image = QImage(sheet.size * PNG_SCALE, QImage.Format_RGB32)
    image.setDevicePixelRatio(PNG_SCALE)
    sheet.paint(image)
    return _encoded(image)


def _svg(panel: Panel, scene: Scene) -> bytes:
    sheet, buffer, generator = Sheet(panel, scene), QBuffer(), QSvgGenerator()
    generator.setOutputDevice(buffer)
    generator.setResolution(panel.logicalDpiX())
    generator.setSize(sheet.size)
    generator.setViewBox(QRect(QPoint(), sheet.size))
    generator.setTitle(panel.title)
    generator.setDescription("Exported by testbed")
    sheet.paint(generator)
    return buffer.data().data()


def _encoded(image: QImage) -> bytes:
    buffer = QBuffer()
    buffer.open(QIODevice.OpenModeFlag.WriteOnly)
    image.save(buffer, "PNG")
    return buffer.data().data()
