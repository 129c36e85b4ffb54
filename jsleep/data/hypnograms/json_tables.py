"""The lists in a JSON file, as tables: of stages, of events, or of columns."""

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from jsleep.data import limits
from jsleep.data.hypnograms import labels
from jsleep.data.hypnograms.cells import role
from jsleep.data.tables import Row, Table, cell_text
from jsleep.errors import InputError

_SEARCH_DEPTH, _MAX_TABLES, _MAX_COLUMNS = 4, 100, 256


def read(source: str, text: str) -> list[Table]:
    """Every list that may hold stages. Plain values beside one, such as `epoch_length`, become its comments."""
    text = re.sub(r"(?m)^//.*", "", text)
    values: list[Any] = []
    decoder, filled, position = json.JSONDecoder(), re.compile(r"\S"), 0
    try:
        while following := filled.search(text, position):  # More than one value is JSON Lines.
            value, position = decoder.raw_decode(text, following.start())
            values.append(value)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{source}: its JSON is damaged or cut short ({error}).") from error
    tables = []
    for name, rows in _lists(source, values[0] if len(values) == 1 else values, "", [], _SEARCH_DEPTH):
        tables.append(Table(f"{source}, list {name!r}" if name else source, rows, name=name))
        limits.check_count(source, len(tables), _MAX_TABLES, "lists that may hold stages")
    if not tables:
        raise labels.NoStagesError(f"{source}: it holds no sleep stages: it is JSON without a list of them.")
    return tables


def _is_plain(value: object) -> bool:
    return not isinstance(value, list | dict)


def _lists(
    source: str, value: Any, name: str, notes: list[Row], depth: int
) -> Iterator[tuple[str, list[Row]]]:
    if not depth or not value or _is_plain(value):
        return
    limits.check_count(source, len(value), limits.MAX_ROWS, "values in one list")
    if isinstance(value, dict):
        notes = notes + _comments(value)
        if columns := _columns(source, value):
            yield name, notes + _rows(list(columns), list(zip(*columns.values(), strict=True)))
        for key, inner in value.items():
            if key not in columns and not (columns and key in ("columns", "data", "index")):
                yield from _lists(source, inner, f"{name}.{key}".lstrip("."), notes, depth - 1)
    elif all(map(_is_plain, value)):
        if not name or _holds_stages(name.rpartition(".")[2], value):
            yield name, notes + _rows(["stage"], [[item] for item in value])
    elif all(isinstance(item, dict) for item in value):
        keys = list(dict.fromkeys(key for item in value for key in item if _is_plain(item[key])))
        limits.check_count(source, len(keys) * len(value), limits.MAX_CELLS, "cells")
        if any(_holds_stages(key, [item.get(key) for item in value]) for key in keys):
            yield name, notes + _rows(keys, [[item.get(key) for key in keys] for item in value])
        elif len(value) == 1:
            yield from _lists(source, value[0], name, notes, depth - 1)
    elif len(value) > 1 and all(isinstance(item, list) and all(map(_is_plain, item)) for item in value):
        if not name or _holds_stages(name.rpartition(".")[2], [cell for item in value for cell in item]):
            yield name, notes + _rows([], value)
    else:
        for i, inner in enumerate(value[:_MAX_TABLES]):
            yield from _lists(source, inner, name if len(value) == 1 else f"{name}[{i}]", notes, depth - 1)


def _holds_stages(key: str, values: Sequence[Any]) -> bool:
    """Whether a list holds stages. Numbers do only under a name that says so, as sidecars list other numbers."""
    texts = {cell_text(value) for value in values if _is_plain(value)}
    is_named = role(key) in ("stage", "event") and any(map(labels.is_code, texts))
    return is_named or role(key) == "stage" or any(map(labels.is_scored_word, texts))


def _columns(source: str, value: Mapping[str, Any]) -> dict[str, list[Any]]:
    """The lists of a dictionary that are the columns of one table, also in the forms that pandas writes."""
    names, body = value.get("columns"), value.get("data")
    if isinstance(names, list) and isinstance(body, list):
        if not all(isinstance(row, list) and len(row) == len(names) for row in body):
            return {}
        value = {str(name): [row[i] for row in body] for i, name in enumerate(names[:_MAX_COLUMNS])}
    elif all(map(str.isdecimal, value)) and all(map(_is_plain, value.values())):
        return _columns(source, {"stage": value}) if _holds_stages("", list(value.values())) else {}
    elif all(isinstance(column, dict) and all(map(str.isdecimal, column)) for column in value.values()):
        # A legend looks the same, but names each stage once.
        if all(len(set(map(str, column.values()))) == len(column) for column in value.values()):
            return {}
        index = list(next(iter(value.values())))
        limits.check_count(source, len(index) * len(value), limits.MAX_CELLS, "cells")
        value = {"index": index} | {key: [column.get(i) for i in index] for key, column in value.items()}
    longest = max((len(column) for column in value.values() if isinstance(column, list)), default=0)
    limits.check_count(source, longest, limits.MAX_ROWS, "values in one list")
    lists = {
        key: column
        for key, column in value.items()
        if isinstance(column, list) and all(map(_is_plain, column))
    }
    lengths = [len(column) for key, column in lists.items() if _holds_stages(key, column)]
    if not lengths:
        return {}
    # Times of another length would leave the stages without any, so they are not passed over.
    columns = {
        key: column for key, column in lists.items() if len(column) == max(lengths) or role(key) == "onset"
    }
    limits.check_count(source, max(lengths) * len(columns), limits.MAX_CELLS, "cells")
    return {key: (column + [None] * max(lengths))[: max(lengths)] for key, column in columns.items()}


def _comments(value: Mapping[str, Any]) -> list[Row]:
    notes = []
    for key, entry in list(value.items())[:_MAX_COLUMNS]:
        if isinstance(entry, dict) and len(entry) < 20 and labels.legend_in(legend := json.dumps(entry)):
            notes.append(legend)
        elif _is_plain(entry) and entry is not None:
            notes.append(f"{key}: {entry}")
    return [Row(0, (f"# {note}",)) for note in notes]


def _rows(header: Sequence[str], records: Sequence[Sequence[Any]]) -> list[Row]:
    """A row's line is its place in the list. A missing value keeps its epoch."""
    rows = [
        Row(line, tuple((cell_text(value).strip() if _is_plain(value) else "") or "n/a" for value in record))
        for line, record in enumerate(records, 1)
        if record
    ]
    return [Row(0, tuple(heading or "n" for heading in header)), *rows] if header else rows
