import math

from PyQt5.QtGui import QFontMetrics
from PyQt5.QtWidgets import QGridLayout, QSizePolicy

from testbed.dashboard.curves import level_db
from testbed.dashboard.panels.panel import Cell, Panel, Table
from testbed.dashboard.scene import Scene
from testbed.dashboard.widgets import NOTHING, ShortLabel, figure, font_of, tip

# A row of tiles each: the column in an exported table, the caption, and how the figure is written.
TILES: tuple[tuple[tuple[str, str, str, int, float], ...], ...] = (
    (
        ("snr_db", "SNR", "dB", 1, 1),
        ("level_dbfs", "Level", "dBFS", 1, 1),
        ("clipped_share", "Clipped", "%", 2, 100),
        ("captured_share", "Air time heard", "%", 0, 100),
    ),
    (
        ("cfo_hz", "Carrier offset", "kHz", 1, 1e-3),
        ("clock_ppm", "Clock offset", "ppm", 1, 1),
        ("gaps", "Gaps", "", 0, 1),
        ("missed", "Missed bursts", "", 0, 1),
    ),
    (
        ("detected", "Detected", "", 0, 1),
        ("header_ok", "Header read", "", 0, 1),
        ("fcs_ok", "FCS good", "", 0, 1),
        ("fcs_failed", "FCS failed", "", 0, 1),
    ),
)
# Counts that are mentioned only when they are not zero.
ASIDES = {
    "named_only": "skipped as 802.11n or later",
    "others": "of other stations",
    "cut": "cut off",
    "unscored": "not scored, to keep up",
    "reconnections": "reconnections",
}
MARGINS, SPACING = (12, 0, 8, 4), 8
USUAL_PIXELS, LEAST_PIXELS = 15, 9  # of a figure's font


class LinkPanel(Panel):
    key = "link"
    title = "Link"
    explanation = (
        "Measurements of the burst on show, and how far all bursts so far, or all of a recording, have come. A dash "
        "is what this source cannot tell: clipping needs a radio, and missed bursts need the test pattern. The last "
        "line names any interferer, gain step, IQ imbalance or Doppler that was found in the burst."
    )
    interval_s = 0.25

    def __init__(self) -> None:
        super().__init__()
        self.figures: dict[str, ShortLabel] = {}
        self._captions: list[ShortLabel] = []
        self._values: dict[str, float | None] = {}
        self._findings = ""
        layout = QGridLayout(self)
        layout.setContentsMargins(*MARGINS)
        layout.setHorizontalSpacing(SPACING)
        layout.setVerticalSpacing(0)
        for place, tiles in enumerate(TILES):
            layout.setRowStretch(3 * place, 1)
            for column, (key, caption, *_) in enumerate(tiles):
                self.figures[key] = ShortLabel(NOTHING)
                self._captions.append(ShortLabel(caption, "muted"))
                layout.addWidget(self._captions[-1], 3 * place + 1, column)
                layout.addWidget(self.figures[key], 3 * place + 2, column)
                layout.setColumnStretch(column, 1)
                for label in (self._captions[-1], self.figures[key]):  # so that the columns stay equal
                    label.setSizePolicy(QSizePolicy.Ignored, QSizePolicy.Fixed)
        layout.setRowStretch(3 * len(TILES), 1)
        self.findings = ShortLabel("")
        layout.addWidget(self.findings, 3 * len(TILES) + 1, 0, 1, -1)

    def draw(self, scene: Scene) -> None:
        status, burst = scene.status, None if scene.is_stale else scene.burst
        self._values = {key: getattr(burst, key, None) for key in ("snr_db", "level_dbfs", "cfo_hz", "clock_ppm")}
        self._values |= {key: getattr(status, key) for key in ("clipped_share", "captured_share", "reconnections")}
        self._values |= status.counts
        if burst is None and scene.session and status.spectra_db is not None:
            # The level matters most when nothing is detected. It is then that of the strongest samples.
            self._values["level_dbfs"] = level_db(status.spectra_db[0], scene.session.sample_rate_hz)
        if not (scene.has_test_pattern or status.counts.get("missed")):
            self._values["missed"] = None
        if scene.responses() and not (status.counts.get("fcs_ok") or status.counts.get("fcs_failed")):
            self._values["fcs_ok"] = self._values["fcs_failed"] = None  # the waveform has no check sum
        for tiles in TILES:
            for key, _, unit, digits, scale in tiles:
                self.figures[key].setText(
                    figure(self._values.get(key), unit.replace("dBFS", scene.level_unit), digits, scale)
                )
        asides = " · ".join(f"{self._values[key]:,} {words}" for key, words in ASIDES.items() if self._values.get(key))
        asides = " · ".join(filter(None, ("the counts ignore the filter" * bool(status.filter), asides)))
        self._findings = burst.findings if burst else ""
        self.findings.setText(self._findings and f"Found: {self._findings}")
        self.findings.setToolTip(tip(self._findings))
        self.remark.setText(asides)
        self.remark.setToolTip(tip(asides))
        self._fit_figures()

    def _fit_figures(self) -> None:
        """As large as the panel allows, since an enlarged one is read from across the room, but never cut."""
        pixels = int(max(min(self.width() / 30, self.height() / 12), USUAL_PIXELS))
        room = (self.width() - sum(MARGINS[::2]) + SPACING) / len(TILES[0]) - SPACING - 1
        self._set_size([*self.figures.values()], pixels, room)
        self._set_size(self._captions, max(pixels // 2, 12), room)
        self._set_size([self.findings], max(pixels // 2, 12), math.inf)

    def _set_size(self, labels: list[ShortLabel], pixels: int, room: float) -> None:
        def widest(pixels: int) -> int:
            return max(map(QFontMetrics(font_of(pixels)).horizontalAdvance, (label.text() for label in labels)))

        pixels = next((size for size in range(pixels, LEAST_PIXELS, -1) if widest(size) <= room), LEAST_PIXELS)
        for label in labels:
            if label.font().pixelSize() != pixels:
                label.setFont(font_of(pixels))

    def table(self) -> Table:
        rows: list[list[Cell]] = [[*self._values.values(), self._findings]]
        return [*self._values, "findings"], rows
