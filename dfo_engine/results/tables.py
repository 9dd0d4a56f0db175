"""Rows of cells, as text in columns and as HTML."""

import html
from collections.abc import Collection, Sequence


def aligned(rows: Sequence[Sequence[str]], *, left: Collection[int] = (0,)) -> str:
    """Return cells in columns, flush right but for those whose index is in `left`."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    sides = ["<" if j in left or j - len(widths) in left else ">" for j in range(len(widths))]
    formats = [f"{side}{width}" for side, width in zip(sides, widths, strict=True)]
    return "\n".join("  ".join(map(format, row, formats)).rstrip() for row in rows)


def html_table(rows: Sequence[Sequence[str]], *, has_header: bool = True) -> str:
    """Return a table with all its text escaped."""
    lines = []
    for k, row in enumerate(rows):
        tag = "th" if has_header and k == 0 else "td"
        cells = (f'<{tag} style="text-align:left">{html.escape(cell)}</{tag}>' for cell in row)
        lines.append(f"<tr>{''.join(cells)}</tr>")
    return f"<table>{''.join(lines)}</table>"
