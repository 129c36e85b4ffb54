"""The files beside a table that explain it: JSON, as in BIDS, and Visbrain's `NAME_description.txt`."""

import json
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from jsleep.data import tables
from jsleep.data.hypnograms import labels
from jsleep.errors import InputError

DESCRIPTION = "_description.txt"


class Sidecar(NamedTuple):
    """`legends` go by a column's `plain` heading. `notes` are read as if they stood above the table."""

    legends: Mapping[str, labels.Legend]
    notes: str


def sidecars(path: Path) -> list[Path]:
    """The files that apply to a table, the most general first, by the inheritance rule of BIDS but in any case."""
    path = path.absolute()
    parts = path.stem.casefold().split("_")
    beside = (path.with_name(path.stem + end) for end in (".json", ".JSON", DESCRIPTION))
    found = [file for file in beside if os.path.isfile(file)][:1]
    for folder in path.parents[:4] if parts[0].startswith("sub-") else ():
        names = {file: file.stem.casefold().split("_") for file in folder.glob("*.json") if file not in found}
        applying = [file for file, name in names.items() if name[-1] == parts[-1] and set(name) <= set(parts)]
        # Of two that differ in case alone, the one that is spelled as the table is.
        found += sorted(
            applying,
            key=lambda file: (-len(file.stem), not set(file.stem.split("_")) <= set(path.stem.split("_"))),
        )
        if not any(name.startswith(("sub-", "ses-")) for name in (folder.name, folder.parent.name)):
            break
    return [file for file in reversed(found) if file != path]


def read(path: Path) -> Sidecar:
    legends, notes = {}, []
    for file in sidecars(path):
        text = tables.read_text(file)
        if file.name.endswith(DESCRIPTION):  # Lines such as "time 30" and "W 0".
            pairs = re.findall(r"(?m)^[ \t]*(\w+)[ \t,;:=]+(-?[\d.,]+)[ \t]*$", text)
            notes += [
                f"epoch length: {n}" if word.casefold() == "time" else f"{word}={labels.key(n)}"
                for word, n in pairs
            ]
            continue
        try:
            columns = json.loads(text)
        except (json.JSONDecodeError, RecursionError) as error:
            raise InputError(f"{file}, which explains {path.name}, is not valid JSON: {error}.") from error
        for name, column in columns.items() if isinstance(columns, dict) else ():
            if isinstance(column, dict) and (legend := _legend({k.casefold(): v for k, v in column.items()})):
                legends[tables.plain(name)] = legend
            elif tables.plain(name) == "epochlength" and isinstance(column, int | float):
                notes.append(f"epoch length: {column}")
    return Sidecar(legends, "\n".join(notes))


def _legend(column: dict[str, object]) -> labels.Legend:
    levels = column.get("levels")
    if not isinstance(levels, dict):
        return labels.legend_in(str(levels or column.get("description", "")))
    legend = {}
    for code, meaning in levels.items():
        text = str(meaning.get("Description", "") if isinstance(meaning, dict) else meaning)
        if labels.is_code(text) and labels.stage_name(code):
            code, text = text, code
        if meaning is not None and (name := labels.described_stage(text)):
            legend[labels.key(code)] = name
    return legend if set(legend.values()) - {"?"} else {}
