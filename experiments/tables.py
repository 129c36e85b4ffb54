"""An experiment's table, in the terminal and as a file."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jsleep.files import csv_text, write_text
from jsleep.report.terminal import print_table


def show_table(path: Path, header: list[str], rows: Sequence[Sequence[Any]], decimals: int = 3) -> None:
    """Prints the rows, rounded, and writes them in full as CSV."""

    def text(cell: Any) -> str:
        if cell is None:
            return ""
        return f"{cell:.{decimals}f}" if isinstance(cell, float) else str(cell)

    print_table(header, [[text(cell) for cell in row] for row in rows])
    write_text(path, csv_text(header, rows))
