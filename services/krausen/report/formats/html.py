"""HTML: the pieces of a page, as strings. Every `text` is escaped here; only `markup` is trusted."""

from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path

# Even if some text got through as markup, the page could neither run nor fetch anything.
_POLICY = "default-src 'none'; style-src 'unsafe-inline'"


def element(tag: str, text: str, css_class: str = "") -> str:
    attribute = f' class="{css_class}"' if css_class else ""
    shown = "".join(letter if letter in "\n\t" or not _is_control(letter) else "\ufffd" for letter in text)
    return f"<{tag}{attribute}>{escape(shown)}</{tag}>"


def page(title: str, markup: Iterable[str]) -> str:
    """A whole document that needs no other file."""
    style = (Path(__file__).parent / "report.css").read_text(encoding="utf-8")
    body = "\n".join(part for part in markup if part)
    return (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        f"{element('title', title)}\n<style>\n{style}</style>\n</head>\n"
        f"<body>\n<main>\n{body}\n</main>\n</body>\n</html>\n"
    )


def header(title: str, status: str = "", *, good: bool = True) -> str:
    """A page's title, with a badge for its status if it has one."""
    badge = element("span", status, "status good" if good else "status") if status else ""
    return f"<header>{element('h1', title)}{badge}</header>"


def section(title: str, note: str, markup: str, css_class: str = "") -> str:
    """A titled section, or nothing at all when there is nothing to show."""
    if not markup:
        return ""
    opening = f'<section class="{css_class}">' if css_class else "<section>"
    return f"{opening}{element('h2', title)}{element('p', note, 'note') if note else ''}\n{markup}</section>"


def folded(title: str, markup: str) -> str:
    """A section that is closed until it is clicked."""
    return f"<details>{element('summary', title)}{markup}</details>" if markup else ""


def table(titles: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    body = "\n".join(f"<tr>{''.join(element('td', cell) for cell in row)}</tr>" for row in rows)
    head = "".join(element("th", cell) for cell in titles)
    return body and f'<div class="scroll"><table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table></div>'


def facts(pairs: Iterable[tuple[str, str]]) -> str:
    """Labelled lines, as a summary gives them."""
    return f"<dl>{''.join(element('dt', label) + element('dd', text) for label, text in pairs)}</dl>"


def labelled_rows(pairs: Iterable[tuple[str, str]]) -> str:
    """Labelled lines as a table, for a page whose style sheet is not Krausen's."""
    style = ' style="text-align: left; vertical-align: top; white-space: pre-line">'
    cells = ((element("th", label), element("td", text)) for label, text in pairs)
    rows = "".join(f"<tr>{''.join(cell.replace('>', style, 1) for cell in pair)}</tr>" for pair in cells)
    return f"<table>{rows}</table>"


def warnings(sentences: Sequence[str]) -> str:
    items = "".join(element("li", sentence) for sentence in sentences)
    return items and f'<section class="warnings"><h2>Warnings</h2><ul>{items}</ul></section>'


def figure(name: str, unit: str | None, remark: str, svg: str, axis: str) -> str:
    caption = element("strong", name) + element("span", unit or "", "unit") + element("span", remark, "remark")
    return f"<figure><figcaption>{caption}</figcaption>{svg}{element('div', axis, 'axis')}</figure>"


def bars(rows: Iterable[tuple[str, float, str]]) -> str:
    """Labelled shares from 0 to 1, each with a text."""
    body = "".join(
        f'{element("dt", label)}<dd><i style="width: {100 * min(max(share, 0), 1):.1f}%"></i></dd>{element("dd", text)}'
        for label, share, text in rows
    )
    return body and f'<dl class="bars">{body}</dl>'


def legend(entries: Iterable[tuple[str, str]]) -> str:
    """Texts with their colours, which are trusted."""
    body = "".join(f'<span><i style="background: {colour}"></i>{element("span", x)}</span>' for x, colour in entries)
    return body and f'<div class="legend">{body}</div>'


def grid(figures: Iterable[str], css_class: str = "grid") -> str:
    markup = "\n".join(figures)
    return markup and f'<div class="{css_class}">{markup}</div>'


def _is_control(letter: str) -> bool:
    """Whether it is a control character, or one that changes the direction of the text."""
    return (
        letter < " " or "\x7f" <= letter <= "\x9f" or "\u202a" <= letter <= "\u202e" or "\u2066" <= letter <= "\u2069"
    )
