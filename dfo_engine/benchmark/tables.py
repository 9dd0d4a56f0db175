"""Plain-text tables, which are also valid reStructuredText."""

from collections.abc import Iterable, Mapping, Sequence


def format_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Align `rows` under `header`."""
    cells = [list(header), *([str(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    rule = "  ".join("=" * width for width in widths)
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]
    return "\n".join([rule, lines[0], rule, *lines[1:], rule])


def format_records(records: Sequence[Mapping[str, object]]) -> str:
    """Align rows that hold their cells by heading. A row may lack some."""
    header = list(dict.fromkeys(heading for record in records for heading in record))
    return format_table(header, ([record.get(h, "") for h in header] for record in records))
