"""Text as HTML. Whatever goes in stays text."""

from collections.abc import Iterable, Sequence
from html import escape

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """body{font:15px/1.45 system-ui,sans-serif;color:#1f2937;max-width:1050px;margin:2em auto;padding:0 1em}
h2{margin-top:1.6em;font-size:1.15em}img{width:100%}table{border-collapse:collapse}
td,th{text-align:left;vertical-align:top;padding:.2em 1.2em .2em 0;border-bottom:1px solid #e5e7eb}
"""


def html_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    def row_of(tag: str, cells: Sequence[str]) -> str:
        return "<tr>" + "".join(f'<{tag} style="text-align:left">{escape(cell)}</{tag}>' for cell in cells) + "</tr>"

    return f"<table>{row_of('th', header) * bool(header)}{''.join(row_of('td', row) for row in rows)}</table>"


def html_heading(title: str, level: int = 2) -> str:
    return f"<h{level}>{escape(title)}</h{level}>"


def html_page(title: str, style: str, parts: Iterable[str]) -> str:
    """One file that fetches nothing and runs nothing. `style` and `parts` are markup already."""
    head = (
        '<!doctype html><html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}"><title>{escape(title)}</title>'
    )
    return "\n".join([head, f"<style>{_STYLE}{style}</style>", *parts, "</html>\n"])


def html_lines(text: str) -> str:
    return "<p>" + "<br>".join(map(escape, text.splitlines())) + "</p>"
