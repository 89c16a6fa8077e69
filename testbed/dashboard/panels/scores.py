import math
from collections.abc import Callable
from dataclasses import asdict
from pathlib import PurePath
from typing import NamedTuple

from PyQt5.QtCore import QModelIndex, QSize, Qt
from PyQt5.QtGui import QColor, QFontMetrics, QPainter, QPen
from PyQt5.QtWidgets import (
    QComboBox,
    QHeaderView,
    QProgressBar,
    QStyledItemDelegate,
    QStyleOptionViewItem,
    QTableWidget,
    QTableWidgetItem,
    QVBoxLayout,
    QWidget,
)

from testbed.dashboard.coverage import frames_covered
from testbed.dashboard.documents import Document
from testbed.dashboard.line import solid_pen
from testbed.dashboard.panels.panel import Cell, Panel, Table
from testbed.dashboard.scene import Scene
from testbed.dashboard.status_text import sentence
from testbed.dashboard.widgets import NOTHING, figure, font_of, swatch, tip
from testbed.link.remote.messages import Result
from testbed.link.report import basis_of, percent
from testbed.scoring.scoreboard import ALL, Standing

NAME_WIDTH = 9  # in sizes of the type; columns give way until the names have this much


class Row(NamedTuple):
    text: str
    run: Standing
    burst: Result


class Column(NamedTuple):
    heading: str
    explanation: str
    widest: str  # of its cells and its heading
    value: Callable[[Row], float | None]  # to sort by
    cell: Callable[[Row], str]


def _plain(
    heading: str,
    explanation: str,
    widest: str,
    value: Callable[[Row], float | None],
    spell: Callable[[float | None], str] = figure,
) -> Column:
    return Column(heading, explanation, widest, value, lambda entry: spell(value(entry)))


def _whole(value: float | None) -> str:
    return figure(value, digits=0)


def _share(value: float | None) -> str:
    return NOTHING if value is None else percent(value)


def _interval(entry: Row) -> str:
    return NOTHING if entry.run.low_db is None else f"{figure(entry.run.low_db)} to {figure(entry.run.high_db)}"


def _warning(run: Standing) -> str | None:
    return run.warning and f"On {_share(run.warned_share)} of the bursts: {run.warning}"


COLUMNS = {
    "name": Column("Estimator", "Click a heading to sort by it.", "", lambda _: 0, lambda entry: entry.text),
    "rank": _plain(
        "Rank",
        "By paired differences over the whole run. Those that cannot be told apart share a rank, and a "
        "declined burst counts as the worst.",
        "▴Rank",
        lambda entry: entry.run.rank,
        _whole,
    ),
    "mean": Column(
        "Mean\nNMSE (dB)",
        "Over the whole run: true on a simulated link, else unbiased. “<” marks an upper bound, and “⚠” a warning.",
        "NMSE (dB)",
        lambda entry: entry.run.nmse_db,
        lambda entry: "⚠ " * bool(entry.run.warning) + "<" * entry.run.is_bound + figure(entry.run.nmse_db),
    ),
    "interval": Column("95%\ninterval", "Of that mean.", "−00.0 to −00.0", lambda entry: entry.run.high_db, _interval),
    "median": _plain("Median\n(dB)", "Of the bursts' NMSEs.", "Median", lambda entry: entry.run.median_nmse_db),
    "failed": _plain(
        "Failed", "Bursts with an NMSE above −10 dB.", "00.0%", lambda entry: entry.run.failed_share, _share
    ),
    "declined": _plain(
        "Declined", "Bursts without an estimate.", "Declined", lambda entry: entry.run.declined_share, _share
    ),
    "ber": _plain(
        "BER",
        "Over the whole run, after decoding with this estimate.",
        "0.0e-00",
        lambda entry: entry.run.ber,
        lambda value: f"{value:.1e}" if value else _whole(value),
    ),
    "fer": _plain("FER", "Bursts with a bit error, or declined.", "00.0%", lambda entry: entry.run.fer, _share),
    "evm": _plain(
        "EVM\n(dB)", "The median, weighted by the channel's power.", "−00.0", lambda entry: entry.run.weighted_evm_db
    ),
    "time": _plain(
        "Time\n(ms)",
        "The median that the estimator takes on a burst.",
        "000.0",
        lambda entry: entry.run.seconds,
        lambda value: figure(value, digits=2 if (value or 0) < 0.01 else 0, scale=1e3),
    ),
    "nmse": Column(
        "This\nburst",
        "NMSE in dB of the burst on show. Without the truth it is never below the reference's floor.",
        "declined",
        lambda entry: entry.burst.nmse_db,
        lambda entry: "<" * entry.burst.is_bound + figure(entry.burst.nmse_db),
    ),
    "errors": _plain(
        "Bit\nerrors",
        "In the burst on show, after decoding with this estimate.",
        "00,000",
        lambda entry: entry.burst.bit_errors,
        _whole,
    ),
}
# The order in which columns appear as the panel widens.
PRIORITY = ("mean", "rank", "nmse", "interval", "failed", "time", "fer", "declined", "median", "evm", "ber", "errors")


class _Bars(QStyledItemDelegate):
    """Behind each name, a bar in its colour that is the longer the lower its mean NMSE."""

    def __init__(self, parent: QWidget) -> None:
        super().__init__(parent)
        self.bars: list[tuple[float, str]] = []  # for each row, its share of the width and its colour

    def paint(self, painter: QPainter | None, option: QStyleOptionViewItem, index: QModelIndex) -> None:
        if painter and index.row() < len(self.bars):
            share, name = self.bars[index.row()]
            colour, bar = QColor(name), option.rect.adjusted(0, 1, 0, -1)
            colour.setAlpha(60)
            bar.setWidth(round(share * bar.width()))
            painter.fillRect(bar, colour)
        super().paint(painter, option, index)


class ScoresPanel(Panel):
    key = "scores"
    title = "Scores"
    explanation = (
        "The scoreboard of the frames that its last line names. Lower is better in every column, and a longer "
        "bar is a lower mean NMSE. Click a heading to sort, and enlarge the panel for all the columns."
    )
    interval_s = 0.25

    def __init__(self) -> None:
        super().__init__()
        self.grid = QTableWidget(0, len(COLUMNS))
        for place, column in enumerate(COLUMNS.values()):
            heading = _item(place)
            heading.setToolTip(tip(column.explanation))
            self.grid.setHorizontalHeaderItem(place, heading)
        self._bars = _Bars(self)
        self.grid.setItemDelegateForColumn(0, self._bars)
        self.grid.setShowGrid(False)
        self.grid.setWordWrap(False)
        self.grid.setEditTriggers(QTableWidget.NoEditTriggers)
        self.grid.setSelectionMode(QTableWidget.NoSelection)
        self.grid.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        self._side = QHeaderView(Qt.Orientation.Vertical)
        self.grid.setVerticalHeader(self._side)
        self._side.setMinimumSectionSize(0)
        self._side.hide()
        self.header = QHeaderView(Qt.Orientation.Horizontal)
        self.grid.setHorizontalHeader(self.header)
        self.header.setSectionsClickable(True)
        self.header.setSectionResizeMode(0, QHeaderView.Stretch)
        self.header.sectionClicked.connect(lambda place: self.sort_by(list(COLUMNS)[place]))
        self.progress = QProgressBar()
        self.progress.setTextVisible(False)
        self.progress.setFixedHeight(3)
        self.footnote.setContentsMargins(4, 0, 0, 0)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(6, 0, 8, 0)
        layout.setSpacing(1)
        for widget in (self.grid, self.progress, self.footnote):
            layout.addWidget(widget)
        self.modulation = QComboBox()
        self.modulation.addItem(ALL)
        self.modulation.setToolTip("Count only the bursts of one modulation")
        self.modulation.setSizeAdjustPolicy(QComboBox.AdjustToContents)
        self.modulation.setFocusPolicy(Qt.FocusPolicy.TabFocus)
        self.modulation.currentTextChanged.connect(lambda _: setattr(self, "stale", True))
        self.tools = [self.modulation]
        self._key, self._descending = "rank", False
        self._pixels = 0  # the size of the type
        self._rows: list[Row] = []
        self._warnings: list[str] = []  # of the whole run, as on the banner

    def sort_by(self, key: str) -> None:
        self._descending = key == self._key and not self._descending
        self._key, self.stale = key, True

    def draw(self, scene: Scene) -> None:
        self._offer_modulations([name for name in scene.scoreboard.tables if name != ALL])
        standings, results = scene.standings(self.modulation.currentText()), {} if scene.is_stale else scene.results()
        texts = dict.fromkeys((*standings, *scene.status.estimators))  # best first, which settles ties in any column
        rows = [Row(text, standings.get(text, Standing()), results.get(text, Result())) for text in texts]
        self._rows = sorted(rows, key=self._sort_key)
        self._say_basis(scene, standings)
        troubles = scene.session.mismatch if scene.session else "", scene.status.fault, scene.status.diagnosis
        self._warnings = [sentence(trouble) for trouble in troubles if trouble]
        for place, (key, column) in enumerate(COLUMNS.items()):
            if heading := self.grid.horizontalHeaderItem(place):
                heading.setText(("▾" if self._descending else "▴") * (key == self._key) + column.heading)
        self.grid.setRowCount(len(rows))
        self._fit_type(len(rows))
        self.grid.clearSpans()
        depths_db = [max(-(entry.run.nmse_db or 0), 0) for entry in self._rows]
        self._bars.bars = [
            (depth_db / max(1.0, *depths_db), scene.theme.colour(scene.slots[entry.text]))
            for entry, depth_db in zip(self._rows, depths_db, strict=True)
        ]
        self.update()
        has_winners = any((standing.rank or 0) > 1 for standing in standings.values())
        for place, entry in enumerate(self._rows):
            self._fill(scene, place, entry, is_best=has_winners and entry.run.rank == 1)

    def table(self) -> Table:
        """The burst on show, the whole run under the names of `--summary`, and which frames that is."""
        of_burst = ("nmse_db", "at_floor", "evm_db", "bit_errors", "seconds", "reason", "weighted_evm_db")
        names = ["estimator", "median_nmse_db", *of_burst, "modulation", *(f"run_{key}" for key in asdict(Standing()))]
        modulation = self.modulation.currentText()
        rows: list[list[Cell]] = [
            [text, run.median_nmse_db, *(getattr(burst, key) for key in of_burst), modulation, *asdict(run).values()]
            for text, run, burst in self._rows
        ]
        return [*names, "covers", "warnings"], [[*row, self.footnote.text(), " ".join(self._warnings)] for row in rows]

    def legend(self, scene: Scene) -> dict[str, QPen]:
        """The table on show may have cut a long name."""
        return {entry.text: solid_pen(scene.theme.colour(scene.slots[entry.text]), 2) for entry in self._rows}

    def document(self, scene: Scene) -> Document:
        """The whole run, with all that a reader must know who has only this table."""
        assert scene.session
        session, keys = scene.session, [key for key in COLUMNS if key not in ("nmse", "errors")]
        headings = [COLUMNS[key].heading.replace("Mean\n", "").replace("\n", " ") for key in keys]
        rows = [[COLUMNS[key].cell(entry).replace("⚠ ", "†") for key in keys] for entry in self._rows]
        for row, count in zip(
            (headings, *rows), ("Bursts", *(f"{each.run.bursts:,}" for each in self._rows)), strict=True
        ):
            row.insert(2, count)
        source = PurePath(session.source).name if session.kind == "replay" else session.source
        caption = f"Channel estimators on {source}{' (simulated)' * session.simulated}, waveform {session.waveform}"
        caption += f", equaliser {session.equaliser}" * bool(session.equaliser)
        notes = [self.footnote.text(), f"The NMSE is the mean of {self.remark.text()}" * bool(self.remark.text())]
        notes += ["Failed is an NMSE above −10 dB. EVM, weighted by the channel's power, and time are medians"]
        if any(entry.run.is_bound for entry in self._rows):
            notes.append("< marks an upper bound: too few bursts to measure so small an error, or too fast a channel")
        for text, run, _ in self._rows:
            notes.append(f"† {text}, on {_share(run.warned_share)} of the bursts: {run.warning}" * bool(run.warning))
            notes.append(f"{text} declined {_share(run.declined_share)} of the bursts: {run.reason}" * bool(run.reason))
        notes += [f"Warning: {warning}" for warning in self._warnings]
        return Document(f"{caption}.", headings, rows, [f"{note.removesuffix('.')}." for note in notes if note])

    def _offer_modulations(self, names: list[str]) -> None:
        """The choice stays while a recording is scored afresh."""
        chosen = self.modulation.currentText()
        wanted = list(dict.fromkeys((ALL, *names, chosen)))
        if wanted != [self.modulation.itemText(place) for place in range(self.modulation.count())]:
            self.modulation.clear()
            self.modulation.addItems(wanted)
            self.modulation.setCurrentText(chosen)
        self.modulation.setVisible(len(names) > 1 or chosen != ALL)

    def _say_basis(self, scene: Scene, standings: dict[str, Standing]) -> None:
        modulation, coverage = self.modulation.currentText(), scene.scoreboard.coverage
        self.remark.setText(basis_of(standings))
        self.remark.setToolTip(tip(self.remark.text()))
        self.footnote.setText(frames_covered(scene) + f"; only those in {modulation}" * (modulation != ALL))
        self.progress.setVisible(not scene.scoreboard.is_complete)
        self.progress.setValue(round(100 * min(max(coverage.progress, 0), 1)) if coverage else 0)

    def _fit_type(self, n_rows: int) -> None:
        """An enlarged table is read from across the room, and a small one has only the first of its columns."""
        pixels = int(max(min(self.width() / 72, self.height() / (2 * n_rows + 4)), 12))
        metrics = QFontMetrics(font_of(pixels))
        if pixels != self._pixels:
            self._pixels = pixels
            self.header.setStyleSheet(f"font-size: {max(3 * pixels // 4, 12)}px")
            self.grid.setIconSize(QSize(pixels + 4, pixels + 4))
        room = self.grid.width() - NAME_WIDTH * pixels
        for key in PRIORITY:
            place, width = list(COLUMNS).index(key), metrics.horizontalAdvance(COLUMNS[key].widest) + pixels
            room -= width
            self.grid.setColumnHidden(place, room < 0 and key != PRIORITY[0])
            self.header.resizeSection(place, width)
        height = (self.grid.height() - self.header.sizeHint().height()) // max(n_rows, 1)
        self._side.setDefaultSectionSize(min(max(height, metrics.height() + 2), metrics.height() + 2 * pixels // 3))

    def _sort_key(self, entry: Row) -> list[float]:
        """What was not measured comes last in either order."""
        values = (*map(ord, entry.text), 0) if self._key == "name" else (COLUMNS[self._key].value(entry),)
        return [math.inf if value is None else -value if self._descending else value for value in values]

    def _fill(self, scene: Scene, place: int, entry: Row, is_best: bool) -> None:
        cells = [column.cell(entry) for column in COLUMNS.values()]
        reason_column = None
        if reason := entry.burst.reason:  # it takes the place of whatever has no numbers
            reason_column = list(COLUMNS).index("nmse" if entry.run.bursts else "mean")
            cells[reason_column] = "declined" if entry.run.bursts else reason.removeprefix(f"{entry.text} ")
            self.grid.setSpan(place, reason_column, 1, len(COLUMNS) - reason_column)
        for column, cell in enumerate(cells):
            item = self.grid.item(place, column)
            if item is None:
                self.grid.setItem(place, column, item := _item(column))
            is_reason = column == reason_column
            item.setText(cell)
            remark = reason if is_reason else cell if column == 0 else _warning(entry.run)
            item.setToolTip(tip(remark) if remark else "")
            item.setForeground(QColor(scene.theme.muted if is_reason else scene.theme.text))
            item.setFont(font_of(self._pixels, bold=is_best and column < 3))
            if column == 0:
                item.setIcon(swatch(scene.theme, scene.slots[entry.text]))


def _item(column: int) -> QTableWidgetItem:
    item = QTableWidgetItem()
    side = Qt.AlignmentFlag.AlignRight if column else Qt.AlignmentFlag.AlignLeft
    item.setTextAlignment(int(side) | Qt.AlignmentFlag.AlignVCenter)
    return item
