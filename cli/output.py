"""Printing results, for people, or as JSON or CSV. Users' text is always shown as text."""

import csv
import json
import sys
from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal
from typing import Any

import click

from ..protocol.text import printable

JSON_SCHEMA = 1
EXIT_FINDING, EXIT_FAILURE, EXIT_INCONCLUSIVE = 1, 2, 3


def print_json(result: Mapping[str, Any]) -> None:
    click.echo(json.dumps({"schema": JSON_SCHEMA, **result}, indent=2, allow_nan=False))


def say(text: str = "") -> None:
    click.echo(printable(text, keep_lines=True))


def warn(text: str) -> None:
    click.echo(f"Warning: {printable(text, keep_lines=True)}", err=True)


def warn_of(warnings: Iterable[str]) -> None:
    for text in warnings:
        warn(text)


def print_fields(fields: Iterable[tuple[str, object]]) -> None:
    """Labels and values in two columns."""
    rows = [(printable(label), printable(str(value))) for label, value in fields]
    width = max((len(label) for label, _ in rows), default=0)
    for label, value in rows:
        click.echo(f"{label:<{width}}  {value}".rstrip())


def print_table(headings: Sequence[str], rows: Iterable[Sequence[object]], align: str = "") -> None:
    """`align` has `<` or `>` for each column. Nothing is cut or wrapped, so pipes get it all."""
    from rich.cells import cell_len

    lines = [list(headings), *([printable(str(cell)) for cell in row] for row in rows)]
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        cells = []
        for cell, width, side in zip(line, widths, align.ljust(len(headings), "<"), strict=True):
            padding = " " * (width - cell_len(cell))
            cells.append(padding + cell if side == ">" else cell + padding)
        click.echo("  ".join(cells).rstrip())


def print_csv(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(headings)
    writer.writerows([_cell(each) for each in row] for row in rows)


def _cell(value: object) -> object:
    """An apostrophe keeps a spreadsheet from running text as a formula."""
    if isinstance(value, str):
        return (
            f"'{printable(value)}" if value.lstrip().startswith(tuple("=+-@")) else printable(value)
        )
    return f"{value:f}" if isinstance(value, Decimal) else value
