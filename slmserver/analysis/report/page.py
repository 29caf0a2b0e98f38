"""One HTML file that needs nothing else. All text is escaped here, whoever wrote it."""

import base64
import io
from collections.abc import Iterable, Sequence
from html import escape

from matplotlib.figure import Figure

SIGNATURE = '<meta name="generator" content="slmserver">'

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2228; background: #fff;
       max-width: 64rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.7rem } h2 { font-size: 1.25rem; margin-top: 2.2rem }
.table { overflow-x: auto; margin: 1rem 0 }
table { border-collapse: collapse; font-size: .9rem; font-variant-numeric: tabular-nums }
th, td { padding: .3rem .55rem; text-align: right; white-space: nowrap;
         border-bottom: 1px solid #dde2e7 }
thead th { border-bottom: 2px solid #1c2228 }
th:first-child, td:first-child { text-align: left }
figure { margin: 1.5rem 0 } img { width: 100%; height: auto }
figcaption { color: #4b5560; font-size: .92rem }
.lead { font-size: 1.1rem; background: #eef4f9; padding: .8rem 1rem }
.warning { background: #fff3dc; padding: .6rem 1rem }
"""


class Page:
    def __init__(self, title: str) -> None:
        self._title = escape(title)
        self._parts = [f"<h1>{self._title}</h1>"]

    def heading(self, text: str) -> None:
        self._parts.append(f"<h2>{escape(text)}</h2>")

    def paragraph(self, text: str, style: str = "") -> None:
        self._parts.append(f'<p class="{escape(style)}">{escape(text)}</p>')

    def bullets(self, items: Iterable[str]) -> None:
        self._parts.append(f"<ul>{_each('li', items)}</ul>")

    def table(self, headings: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
        head = f"<thead><tr>{_each('th', headings)}</tr></thead>"
        body = "\n".join(f"<tr>{_each('td', row)}</tr>" for row in rows)
        self._parts.append(f'<div class="table"><table>{head}<tbody>{body}</tbody></table></div>')

    def figure(self, figure: Figure, caption: str) -> None:
        png = io.BytesIO()
        figure.savefig(png, format="png", dpi=150, metadata={"Software": None})
        source = "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()
        self._parts.append(
            f'<figure><img alt="{escape(caption.partition(". ")[0])}" src="{source}">'
            f"<figcaption>{escape(caption)}</figcaption></figure>"
        )

    def html(self) -> str:
        return "\n".join(
            [
                f'<!doctype html><html lang="en"><head><meta charset="utf-8">{SIGNATURE}',
                '<meta name="viewport" content="width=device-width, initial-scale=1">',
                f"<title>{self._title}</title><style>{_STYLE}</style></head><body>",
                *self._parts,
                "</body></html>\n",
            ]
        )


def _each(tag: str, texts: Iterable[str]) -> str:
    return "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts)
