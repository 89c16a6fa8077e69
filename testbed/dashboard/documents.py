"""A table with its caption and notes, as Markdown or LaTeX. Any text comes out as it reads, and never as markup."""

import re
import unicodedata
from typing import NamedTuple

_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "`": r"\`{}",
    '"': "''",
    "[": "{[}",  # after a line's end it would open an argument
    "*": "{*}",
    "-": "-{}",  # two would join into a dash
    "|": r"\textbar{}",
    "<": "$<$",
    ">": "$>$",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
    "−": "$-$",
    "–": "--",
    "†": r"$\dagger$",
    "µ": r"$\mu$",
    "°": r"$^\circ$",
}
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0308\u030a\u030c\u0327", "`'^~\"rvc", strict=True))


class Document(NamedTuple):
    caption: str
    headings: list[str]
    rows: list[list[str]]  # a name, and then figures
    notes: list[str]


def markdown(document: Document) -> str:
    headings, *rows = ([*map(_for_markdown, row)] for row in (document.headings, *document.rows))
    rule = ["---"] + ["--:"] * (len(headings) - 1)
    table = "\n".join(f"| {' | '.join(row)} |" for row in (headings, rule, *rows))
    notes = "\n".join(f"- {_for_markdown(note)}" for note in document.notes)
    return "\n\n".join(filter(None, (_for_markdown(document.caption), table, notes))) + "\n"


def latex(document: Document) -> str:
    """It needs no package. Headings stand on two lines and long names wrap, to keep it narrow."""
    headings = (r"\\".join(map(_for_latex, heading.split(" ", 1))) for heading in document.headings)
    # A name may break after any of these.
    rows = (
        [re.sub(r"[+:,]", r"\g<0>\\allowbreak{}", _for_latex(name)), *map(_for_latex, cells)]
        for name, *cells in document.rows
    )
    lines = [
        r"\begin{table*}",
        r"\centering",
        rf"\caption{{{_for_latex(document.caption)}}}",
        r"\smallskip\scriptsize\setlength{\tabcolsep}{3pt}\renewcommand{\arraystretch}{1.2}",
        r"\makebox[\textwidth]{%",  # on a narrow page it overhangs both margins alike
        rf"\begin{{tabular}}{{@{{}}p{{0.2\textwidth}}{'r' * (len(document.headings) - 1)}@{{}}}}",
        r"\hline",
        " & ".join(rf"\begin{{tabular}}[t]{{@{{}}r@{{}}}}{heading}\end{{tabular}}" for heading in headings) + r" \\",
        r"\hline",
        *(rf"\raggedright {' & '.join(row)} \tabularnewline" for row in rows),
        r"\hline",
        r"\end{tabular}}",
        r"\par\smallskip\raggedright",
        *(rf"{_for_latex(note)}\par" for note in document.notes),
        r"\end{table*}",
    ]
    return "\n".join(lines) + "\n"


def _for_markdown(text: str) -> str:
    return re.sub(r"[\\`*_\[\]<>|&~$#]", r"\\\g<0>", " ".join(text.split()))


def _for_latex(text: str) -> str:
    return "".join(map(_latex_character, " ".join(text.split())))


def _latex_character(character: str) -> str:
    """pdfLaTeX stops at a character that its fonts lack, so such a one is given by its code point."""
    if character in _LATEX or " " <= character <= "~":
        return _LATEX.get(character, character)
    parts = unicodedata.normalize("NFD", character)
    if parts[0].isascii() and parts[1:] in _ACCENTS:
        return rf"\{_ACCENTS[parts[1:]]}{{{parts[0]}}}"
    return f"(U+{ord(character):04X})"
