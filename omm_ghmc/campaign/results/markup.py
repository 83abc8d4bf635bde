"""The pieces of an HTML page that needs no other file and no network. All text is escaped here."""

import base64
from collections.abc import Iterable, Mapping, Sequence
from html import escape

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem; color: #1c2330 }
header { margin-bottom: 1rem }
header p { margin: .2rem 0; color: #566074 }
h1 { margin: 0; font-size: 1.7rem }
h2 { margin-top: 2rem; border-bottom: 1px solid #d5d9e0 }
h1, p { overflow-wrap: anywhere }
nav a { margin-right: .9rem; white-space: nowrap; color: #1f5fa8 }
img { display: block; max-width: 100% }
summary { cursor: pointer; color: #1f5fa8 }
.table { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .15rem .7rem; text-align: left; border-bottom: 1px solid #e6e9ee }
th { vertical-align: bottom; border-color: #aab2c0 }
td { vertical-align: top }
.number { text-align: right }
td.number { white-space: nowrap }
.warning, .sound, .answer { padding: .6rem 1rem; border-left: 5px solid }
.warning { border-color: #b3261e; background: #fdeeed }
.sound { border-color: #1e7a3c; background: #edf7f0 }
.answer { border-color: #1f5fa8; background: #eef4fb; font-size: 1.15rem }
"""
_LONGEST_CELL = 300  # characters


def paragraphs(texts: Iterable[str], kind: str = "") -> str:
    """Return a paragraph for each text that is not empty. `kind` is "warning", "sound", "answer" or nothing."""
    start = f'<p class="{kind}">' if kind else "<p>"
    return "".join(f"{start}{escape(text)}</p>\n" for text in texts if text)


def image(png: bytes, description: str) -> str:
    """Return an image that holds its own PNG file."""
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{base64.b64encode(png).decode()}">\n'


def table(header: Sequence[str], rows: Sequence[Sequence[str]], text_columns: int = 0, most_open_rows: int = 40) -> str:
    """Return a table, which is folded away if it is long. All but the first `text_columns` hold numbers."""
    lines = [_row("th", header, text_columns), *(_row("td", row, text_columns) for row in rows)]
    markup = f'<div class="table"><table>\n{"".join(lines)}</table></div>\n'
    if len(rows) > most_open_rows:
        return f"<details><summary>Show the {len(rows):,} rows</summary>\n{markup}</details>\n"
    return markup


def _row(tag: str, texts: Sequence[str], text_columns: int) -> str:
    cells = []
    for column, text in enumerate(texts):
        if len(text) > _LONGEST_CELL:
            text = text[:_LONGEST_CELL] + "..."
        start = f"<{tag}>" if column < text_columns else f'<{tag} class="number">'
        cells.append(f"{start}{escape(text)}</{tag}>")
    return f"<tr>{''.join(cells)}</tr>\n"


def page(title: str, subtitles: Iterable[str], opening: str, sections: Mapping[str, str]) -> str:
    """Return a whole page. `opening` and each section's content are markup, and an empty section is left out."""
    links = []
    body = []
    for number, name in enumerate(name for name, content in sections.items() if content):
        links.append(f'<a href="#s{number}">{escape(name)}</a>')
        body.append(f'<h2 id="s{number}">{escape(name)}</h2>\n{sections[name]}')
    return (
        f'<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8"><title>{escape(title)}</title>\n'
        f'<meta name="viewport" content="width=device-width, initial-scale=1"><style>{_STYLE}</style></head>\n'
        f"<body><header><h1>{escape(title)}</h1>\n{paragraphs(subtitles)}</header>\n"
        f"{opening}<nav>{' '.join(links)}</nav>\n{''.join(body)}</body></html>\n"
    )
