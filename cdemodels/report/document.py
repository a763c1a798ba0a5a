"""Tables of text, rendered as plain text, HTML, LaTeX or Markdown.

Every cell is literal text: each renderer escapes all that it is given.
"""

import html
import re
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

_TEXT_WIDTH = 78
_CONTROL = re.compile(r"[\x00-\x1f\x7f\x85\u2028\u2029]")
_MARKDOWN = str.maketrans(
    {"&": "&amp;", "<": "&lt;", ">": "&gt;"} | {mark: "\\" + mark for mark in "\\`*_[]|$#~"}
)
_LATEX = str.maketrans(
    {mark: "\\" + mark for mark in "&%$#_{}"}
    # After a line break these would be read as its options.
    | {mark: "{" + mark + "}" for mark in "[]*"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
        "'": r"\textquotesingle{}",
        '"': r'\texttt{"}',
    }
)
_SIDES = {"l": "left", "c": "center", "r": "right"}
_PADDING = {"l": str.ljust, "c": str.center, "r": str.rjust}
_RULE = "1px solid currentColor"


@dataclass(frozen=True)
class Table:
    """Rows of text under an optional header.

    Attributes
    ----------
    header
        One label per column; empty for a table of label and value pairs.
    align
        "l", "c" or "r" for each column.
    rules
        The rows that have a line above them.
    """

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    align: str
    rules: Sequence[int] = ()


@dataclass(frozen=True, repr=False)
class Summary:
    """A report that prints as text, shows as HTML in a notebook, and exports.

    Attributes
    ----------
    title, subtitle
        The lines above the tables.
    tables
        The tables, with their cells already formatted.
    notes
        The remarks below them.
    """

    title: str
    subtitle: str
    tables: Sequence[Table]
    notes: Sequence[str] = ()

    def as_text(self) -> str:
        """Return the report as fixed-width text."""
        natural = max(len(line) for table in self.tables for line in _text_table(table, 0))
        width = max(natural, _TEXT_WIDTH) if self.subtitle else natural
        wrap = textwrap.TextWrapper(
            max(width, _TEXT_WIDTH), break_long_words=False, break_on_hyphens=False
        ).wrap
        lines = [
            line.center(width)
            for heading in (self.title, self.subtitle)
            for line in wrap(_one_line(heading))
        ]
        for table in self.tables:
            lines += ["=" * width, *_text_table(table, width)]
        lines.append("=" * width)
        for note in self.notes:
            lines += wrap(_one_line(note))
        return "\n".join(line.rstrip() for line in lines)

    def as_html(self) -> str:
        """Return the report as an HTML fragment that takes its colours from the page."""
        # The classes keep a notebook from typesetting text between dollar signs.
        parts = [
            '<div class="cdemodels-summary tex2jax_ignore mathjax_ignore" '
            'style="display:inline-block;font-variant-numeric:tabular-nums">'
        ]
        # A zero width with a minimum makes prose wrap to the tables' width.
        prose = '<div style="width:0;min-width:100%;margin:0.3em 0;{}">{}</div>'
        headings = {"font-weight:bold": self.title, "font-family:monospace": self.subtitle}
        for font, text in headings.items():
            if text:
                parts.append(prose.format(f"text-align:center;{font}", _html(text)))
        parts += map(_html_table, self.tables)
        parts += [prose.format("font-size:0.9em", _html(note)) for note in self.notes]
        return "\n".join([*parts, "</div>"])

    def as_latex(self, longtable: bool = False) -> str:
        """Return the report as a LaTeX fragment that needs no package.

        With ``longtable=True`` the tables can cross pages, and need the package of that name.
        """
        parts = [rf"\textbf{{{_latex(self.title)}}}"] if self.title else []
        if self.subtitle:
            parts.append(rf"\texttt{{{_latex(self.subtitle)}}}")
        environment = "longtable" if longtable else "tabular"
        parts += [_latex_table(table, environment) for table in self.tables]
        if self.notes:
            notes = "\\par\n".join(map(_latex, self.notes))
            parts.append(rf"\parbox{{0.9\linewidth}}{{\footnotesize\centering {notes}}}")
        body = "\n\\par\\nopagebreak[2]\\medskip\n".join(parts)
        opening = r"\begin{center}\small\setlength{\tabcolsep}{4pt}"
        return "\n".join([opening, body, r"\end{center}"])

    def as_markdown(self) -> str:
        """Return the report as GitHub-flavoured Markdown."""
        parts = [f"**{_markdown(self.title.strip())}**"] if self.title.strip() else []
        if self.subtitle:
            parts.append(_markdown_paragraph(self.subtitle))
        parts += map(_markdown_table, self.tables)
        return "\n\n".join([*parts, *map(_markdown_paragraph, self.notes)])

    __repr__ = as_text
    _repr_html_ = as_html


def _one_line(text: str) -> str:
    return _CONTROL.sub(lambda match: repr(match[0])[1:-1], text)


def _html(text: str) -> str:
    return html.escape(_one_line(text))


def _latex(text: str) -> str:
    escaped = re.sub("-(?=-)", "-{}", _one_line(text).translate(_LATEX))
    return re.sub(r"^-(?=[\d,]+\.\d)", "$-$", escaped)


def _markdown(text: str) -> str:
    return _one_line(text).translate(_MARKDOWN)


def _markdown_paragraph(text: str) -> str:
    """Escape also what would start a list."""
    return re.sub(r"^(\d*)([-+.)])(?=\s)", r"\1\\\2", _markdown(text.strip()))


def _text_table(table: Table, width: int) -> list[str]:
    """Lay a table out, sharing any spare width among the columns that are not left-aligned."""
    header = [table.header] if table.header else []
    rows = [[_one_line(cell) for cell in row] for row in (*header, *table.rows)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    spare = max(0, width - sum(widths) - 2 * (len(widths) - 1))
    stretching = [i for i, side in enumerate(table.align) if side != "l"]
    for rank, column in enumerate(stretching):
        widths[column] += (spare + rank) // len(stretching)
    lines = [
        "  ".join(
            _PADDING[side](cell, size)
            for cell, size, side in zip(row, widths, table.align, strict=True)
        )
        for row in rows
    ]
    for position in sorted({0, *table.rules} if header else table.rules, reverse=True):
        lines.insert(position + len(header), "-" * len(lines[0]))
    return lines


def _html_table(table: Table) -> str:
    def row(cells: Sequence[str], tag: str, ruled: bool) -> str:
        text = "".join(
            f'<{tag} style="text-align:{_SIDES[side]};'
            f'padding:0.15em 0.6em;white-space:pre">{_html(cell)}</{tag}>'
            for cell, side in zip(cells, table.align, strict=True)
        )
        return f'<tr style="border-top:{_RULE}">{text}</tr>' if ruled else f"<tr>{text}</tr>"

    lines = [
        '<table style="width:100%;table-layout:auto;border-collapse:collapse;color:inherit;'
        f'margin:0 0 0.7em;border-top:{_RULE};border-bottom:{_RULE}">'
    ]
    if table.header:
        lines.append(f"<thead>{row(table.header, 'th', False)}</thead>")
    body = [row(cells, "td", i == 0 or i in table.rules) for i, cells in enumerate(table.rows)]
    return "\n".join([*lines, "<tbody>", *body, "</tbody></table>"])


def _latex_table(table: Table, environment: str) -> str:
    def row(cells: Sequence[str]) -> str:
        return " & ".join(map(_latex, cells)) + r" \\"

    lines = [rf"\begin{{{environment}}}{{{table.align}}}", r"\hline"]
    if table.header:
        lines += [row(table.header), r"\hline"]
        if environment == "longtable":
            lines.append(r"\endhead")
    for position, cells in enumerate(table.rows):
        lines += [r"\hline", row(cells)] if position in table.rules else [row(cells)]
    return "\n".join([*lines, r"\hline", rf"\end{{{environment}}}"])


def _markdown_table(table: Table) -> str:
    from tabulate import tabulate

    return tabulate(
        [[_markdown(cell) for cell in row] for row in table.rows],
        # Markdown has no table without a header.
        headers=[_markdown(label) for label in table.header] or [" "] * len(table.align),
        tablefmt="pipe",
        colalign=[_SIDES[side] for side in table.align],
        disable_numparse=True,
    )
