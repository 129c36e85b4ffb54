"""Tables for the terminal."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from jsleep.report.wording import (
    cautions,
    counted,
    decimal,
    headline_rows,
    interval_note,
    percent,
    published_note,
    run_name,
    scorer,
)


def print_summary(results: Mapping[str, Any]) -> None:
    """Prints the scores of results.json, with the caveats that belong to them."""
    label = " (simulated)" if results["data"]["simulated"] else ""
    counts = {
        "test epoch": results["n_epochs"],
        "subject": len(results["per_subject"]),
        "fold": len(results["folds"]),
    }
    sizes = ", ".join(counted(count, noun) for noun, count in counts.items() if count)
    print(f"\n{run_name(results)}: {sizes}")
    rows = [list(row.values()) for row in headline_rows(results)]
    width = 4 if any(row[3] for row in rows) else 3
    print_table([f"Score{label}", "Measured", "95% interval", "Published"][:width], [r[:width] for r in rows])
    if note := published_note(results):
        print(note)
    kinds = ("precision", "recall", "specificity", "f1")
    print_table(
        [f"Stage{label}", "Epochs", *(kind.capitalize() for kind in kinds)],
        [
            [name, f"{scores['n_epochs']:,}", *(percent(scores[kind]) for kind in kinds)]
            for name in results["classes"]
            for scores in [results["per_class"][name]]
        ],
    )
    print_table(
        [f"{scorer(results['data']['simulated'])} \\ predicted", *results["classes"]],
        [
            [name, *(f"{n:,}" for n in row)]
            for name, row in zip(results["classes"], results["confusion"], strict=True)
        ],
    )
    for heading, key in ((f"Part{label}", "parts"), ("Cohort", "per_cohort")):
        rows = [
            [
                f"{name} (simulated)" if scores.get("simulated") else name,
                f"{scores['n_epochs']:,}",
                percent(scores["accuracy"]),
                percent(scores["macro_f1"]),
                decimal(scores["kappa"]),
            ]
            for name, scores in (results.get(key) or {}).items()
        ]
        if len(rows) > 1 or (rows and key == "parts"):  # A single cohort's scores are those of the run.
            print_table([heading, "Epochs", "Accuracy", "Macro-F1", "Kappa"], rows)
    print(interval_note(results))
    for note in results.get("notes", ()):
        print(f"Note: {note}")
    for caution in cautions(results):
        print(f"CAUTION: {caution}")


def print_places(folder: object) -> None:
    print(f"Results: {folder}\nReport:  {folder}/report.html\nFor a manuscript: {folder}/manuscript")


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Prints a table whose first column names its rows. Cells are plain text, never markup."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for index, name in enumerate(header):
        table.add_column(Text(name), justify="right" if index else "left", overflow="fold")
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    console = Console()
    if not console.is_terminal:
        console.width = 200  # A log has no right edge, so nothing need fold.
    console.print("", table, "", sep="")


def printable(text: str) -> str:
    """`text` without the control characters with which a file name could drive a terminal."""
    return "".join(character if character.isprintable() else "?" for character in text)
