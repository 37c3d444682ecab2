"""What all reports share: the page around them, and tables."""

from html import escape

#: The most columns that get a plot, and the most lines in a table of columns or keys.
MOST_FIGURES, MOST_LINES = 60, 1000
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1d2430; max-width: 1040px; margin: 24px auto; padding: 0 16px }
h1 { font-size: 24px; margin: 0 } h2 { font-size: 17px; margin: 22px 0 6px } h3 { font-size: 15px; margin: 0 }
p { margin: 4px 0 } .quiet { color: #5b6575 } .drift { color: #c2410c } .recovered, .steady { color: #237534 }
svg { width: 100%; height: auto } table { border-collapse: collapse; width: 100% }
th, td { text-align: left; vertical-align: top; padding: 4px 14px 4px 0; border-bottom: 1px solid #e3e7ed }
th { color: #5b6575; font-weight: 500 } td:last-child, h3, li { overflow-wrap: anywhere }
.cards { display: grid; grid-template-columns: repeat(auto-fill, minmax(290px, 1fr)); gap: 12px; margin-top: 8px }
.card { border: 1px solid #e3e7ed; border-radius: 8px; padding: 10px 12px } .card p { font-size: 13px }
.scroll { overflow-x: auto } .narrow { display: none } summary { cursor: pointer; color: #1c5fb0; margin: 8px 0 }
.incident { display: grid; grid-template-columns: 21em 9em 1fr; gap: 0 14px }
.incident { padding: 7px 0; border-top: 1px solid #e3e7ed } .column { margin-top: 10px }
.incident > *, .notice, h1, .card p { overflow-wrap: anywhere; min-width: 0 } .verdict { font-size: 17px }
.pair { display: grid; grid-template-columns: 2fr 1fr; gap: 12px; align-items: center }
@media (max-width: 700px) {
  .wide { display: none } .narrow { display: block } .incident, .pair { grid-template-columns: 1fr }
  .cards { grid-template-columns: 1fr } h1 { font-size: 21px }
}
.notice { background: #fff6e0; border-radius: 6px; padding: 6px 10px }
"""


def as_page(title: str, parts: list[str]) -> str:
    head = f'<meta charset="utf-8"><meta name="viewport" content="width=device-width"><title>{escape(title)}</title>'
    head += """<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">"""
    page = f'<!doctype html>\n<html lang="en"><head>{head}<style>{_STYLE}</style></head><body>\n' + "\n".join(parts)
    return f"{page}\n</body></html>\n"


def folded(title: str, content: str) -> str:
    return f"<details><summary>{escape(title)}</summary>{content}</details>"


def card(rank: int, name: str, distance: float, words: str, figure: str) -> str:
    facts = f'<p class="quiet">distance {distance:.2f}; {escape(words)}</p>'
    return f'<div class="card"><h3>{rank}. {escape(name)}</h3>{facts}{figure}</div>'


def table(header: list[str], rows: list[list[str]]) -> str:
    lines = [
        "".join(f"<{tag}>{cell}</{tag}>" for cell in row)
        for tag, part in (("th", [header]), ("td", rows))
        for row in part
    ]
    return f"""<div class="scroll"><table>{"".join(f"<tr>{line}</tr>" for line in lines)}</table></div>"""
