"""Text as HTML. Whatever goes in stays text."""

from collections.abc import Iterable, Sequence
from html import escape


def html_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    def row_of(tag: str, cells: Sequence[str]) -> str:
        return "<tr>" + "".join(f'<{tag} style="text-align:left">{escape(cell)}</{tag}>' for cell in cells) + "</tr>"

    return f"<table>{row_of('th', header) * bool(header)}{''.join(row_of('td', row) for row in rows)}</table>"


def html_lines(text: str) -> str:
    return "<p>" + "<br>".join(map(escape, text.splitlines())) + "</p>"
