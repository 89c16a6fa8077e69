"""The frames that pass the filter, in a chosen order. Text is made only for the cells on view."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from PyQt5.QtCore import QAbstractTableModel, QModelIndex, Qt
from PyQt5.QtGui import QColor

from testbed.common.arrays import Ints
from testbed.dashboard.scene import Scene
from testbed.dashboard.widgets import NOTHING, figure, tip
from testbed.link.remote.frames import FCS, UNKNOWN, FrameList, address_of, rate_in_words

Role = Qt.ItemDataRole
NO_PARENT = QModelIndex()


class Column(NamedTuple):
    heading: str
    explanation: str
    field: str  # of the rows; "" for the frame's number
    condition: str  # of the filter
    width: int  # relative
    is_figure: bool
    spell: Callable[[Any], str] = str


COLUMNS = (
    Column("Frame", "Its number among all that were heard.", "", "", 62, True, lambda number: f"{number + 1:,}"),
    Column(
        "Time (s)",
        "From the first sample. Samples that a live source has lost may not count.",
        "time_us",
        "time_s",
        84,
        True,
        lambda time_us: figure(time_us, digits=6, scale=1e-6),
    ),
    Column(
        "Kind",
        "The format, if later than 802.11a, and the type of a frame whose FCS holds.",
        "kind",
        "kind",
        124,
        False,
    ),
    Column(
        "Rate",
        "On the air, at the waveform's bandwidth.",
        "rate_bps",
        "rate_bps",
        88,
        True,
        lambda rate_bps: rate_in_words(rate_bps) if rate_bps > 0 else NOTHING,
    ),
    Column(
        "Length",
        "In bytes, with the check sums.",
        "length",
        "length",
        64,
        True,
        lambda length: f"{length:,}" if length >= 0 else NOTHING,
    ),
    Column(
        "Sender", "Read from a frame whose FCS holds. An ACK names none.", "sender", "sender", 142, False, address_of
    ),
    Column("SNR (dB)", "As the receiver measured it.", "snr_db", "snr_db", 72, True, figure),
    Column(
        "FCS",
        "Whether the check sums hold. A format that the waveform does not decode is skipped.",
        "fcs",
        "fcs",
        78,
        False,
        FCS.__getitem__,
    ),
)


class FramesModel(QAbstractTableModel):
    def __init__(self) -> None:
        super().__init__()
        self.frames = FrameList()
        self.order: Ints = np.empty(0, int)  # the number of the frame in each row
        self.sorted_by, self.is_descending = 0, False
        self._scene = Scene()
        self._basis: object = None  # what `order` was made for
        self._n_rows = 0

    def show(self, scene: Scene) -> None:
        frames, n_before = scene.frames, self.frames.n_heard
        basis = scene.session, frames.filter, self.sorted_by, self.is_descending
        is_same = basis == self._basis
        has_changed = not is_same or (frames.oldest, frames.n_heard) != (self.frames.oldest, n_before)
        self._scene, self.frames, self._basis = scene, frames, basis
        if not has_changed:
            return
        order = chosen = frames.chosen
        if not self.sorted_by:
            order = chosen[::-1] if self.is_descending else chosen
        else:
            if is_same:  # a list that is nearly in order sorts many times faster
                order = np.append(self.order[self.order >= frames.oldest], chosen[chosen.searchsorted(n_before) :])
            order = order[np.argsort(self._keys(order), kind="stable")]
        self.order = order
        # Unlike a reset, these leave the scroll bar where it is.
        if len(order) > self._n_rows:
            self.beginInsertRows(NO_PARENT, self._n_rows, len(order) - 1)
            self._n_rows = len(order)
            self.endInsertRows()
        elif len(order) < self._n_rows:
            self.beginRemoveRows(NO_PARENT, len(order), self._n_rows - 1)
            self._n_rows = len(order)
            self.endRemoveRows()

    def row_of(self, number: int | None) -> int | None:
        rows = np.flatnonzero(self.order == (-1 if number is None else number))
        return int(rows[0]) if len(rows) else None

    def rowCount(self, parent: QModelIndex = NO_PARENT) -> int:
        return 0 if parent.isValid() else self._n_rows

    def columnCount(self, parent: QModelIndex = NO_PARENT) -> int:
        return 0 if parent.isValid() else len(COLUMNS)

    def headerData(self, section: int, orientation: Qt.Orientation, role: int = Role.DisplayRole) -> Any:
        if orientation != Qt.Orientation.Horizontal:
            return None
        column = COLUMNS[section]
        if role == Role.DisplayRole:
            return ("▾" if self.is_descending else "▴") * (section == self.sorted_by) + column.heading
        if role == Role.ToolTipRole:
            return tip(f"{column.explanation} Click to sort.")
        return _alignment(column) if role == Role.TextAlignmentRole else None

    def data(self, index: QModelIndex, role: int = Role.DisplayRole) -> Any:
        if role not in _ROLES or index.row() >= len(self.order):
            return None
        column, number, scene = COLUMNS[index.column()], int(self.order[index.row()]), self._scene
        if role == Role.TextAlignmentRole:
            return _alignment(column)
        if role == Role.BackgroundRole:
            return QColor(scene.theme.line) if scene.frame == number else None
        value = self.frames.rows[column.field][number - self.frames.oldest].item() if column.field else number
        if role == Role.ForegroundRole:
            if column.field == "fcs" and FCS[value] == "bad":
                return QColor(scene.theme.alarm)
            return None if scene.can_show(number) else QColor(scene.theme.muted)
        text = self.frames.kinds[value] if column.field == "kind" else column.spell(value)
        return tip(text) if role == Role.ToolTipRole else NOTHING if text == UNKNOWN else text

    def _keys(self, numbers: Ints) -> Any:
        """What a frame does not tell comes last in either order."""
        field = COLUMNS[self.sorted_by].field
        keys = self.frames.rows[field][numbers - self.frames.oldest].astype(float)
        if field == "kind":
            ranks = np.argsort(np.argsort(self.frames.kinds)).astype(float)
            ranks[self.frames.kinds.index(UNKNOWN)] = np.nan
            keys = ranks[keys.astype(int)]
        elif field in ("length", "sender"):
            keys[keys < 0] = np.nan
        return -keys if self.is_descending else keys


_ROLES = Role.DisplayRole, Role.ToolTipRole, Role.TextAlignmentRole, Role.ForegroundRole, Role.BackgroundRole


def _alignment(column: Column) -> int:
    side = Qt.AlignmentFlag.AlignRight if column.is_figure else Qt.AlignmentFlag.AlignHCenter
    return int(side) | int(Qt.AlignmentFlag.AlignVCenter)
