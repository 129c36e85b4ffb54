"""Figures that a system adds to its report, as plain data."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float


@dataclasses.dataclass(frozen=True, kw_only=True)
class Curves:
    """A figure of lines, for `System.panels`.

    Attributes:
      title, caption: the text above and below it.
      x_label, y_label: the names of the axes.
      lines: by name, each line's values at x = 1, 2, 3 and so on.
      mark_maximum: put a dot on each line's peak.
    """

    title: str
    caption: str
    x_label: str
    y_label: str
    lines: Mapping[str, Sequence[float]]
    mark_maximum: bool = False


@dataclasses.dataclass(frozen=True, kw_only=True)
class Heatmap:
    """A figure of a matrix, for `System.panels`.

    Attributes:
      title, caption: the text above and below it.
      x_label, y_label: the names of the axes.
      values: `[rows, columns]`.
      rows, columns: their names. Without names, they are numbered.
      signed: centre the colours on zero.
    """

    title: str
    caption: str
    x_label: str
    y_label: str
    values: Float[np.ndarray, "rows columns"]
    rows: Sequence[str] = ()
    columns: Sequence[str] = ()
    signed: bool = False


@dataclasses.dataclass(frozen=True, kw_only=True)
class Distributions:
    """A figure of several box plots, for `System.panels`.

    Attributes:
      title, caption: the text above and below it.
      samples: `samples[a plot's title][stage]` holds that stage's values, `[n]`.
    """

    title: str
    caption: str
    samples: Mapping[str, Mapping[str, Float[np.ndarray, " _"]]]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Table:
    """A table, for `System.panels`. results.json keeps it too.

    Attributes:
      title, caption: the text above and below it.
      columns: their headings.
      rows: of text and finite numbers.
      note: joins the run's notes.
    """

    title: str
    caption: str
    columns: list[str]
    rows: list[list[str | int | float]]
    note: str = ""


Panel = Curves | Heatmap | Distributions | Table
_KINDS = {kind.__name__: kind for kind in (Curves, Heatmap, Distributions, Table)}


def as_record(panel: Panel) -> dict[str, Any]:
    """The panel for JSON. Of a distribution it keeps every fifth percentile, which gives the same boxes."""
    name, kind = next((name, kind) for name, kind in _KINDS.items() if isinstance(panel, kind))
    fields = {field.name: getattr(panel, field.name) for field in dataclasses.fields(kind)}
    if isinstance(panel, Distributions):
        fields["samples"] = {
            title: {stage: _percentiles(values) for stage, values in samples.items()}
            for title, samples in panel.samples.items()
        }
    return {"kind": name, **_plain(fields)}


def from_record(record: Mapping[str, Any]) -> Panel:
    fields = {key: value for key, value in record.items() if key != "kind"}
    if "values" in fields:
        fields["values"] = np.array(fields["values"], float, ndmin=2)
    return _KINDS[record["kind"]](**fields)


def _percentiles(values: np.ndarray) -> np.ndarray:
    finite = np.asarray(values, float)[np.isfinite(values)]
    return np.percentile(finite, np.arange(0, 101, 5)) if finite.size else finite


def _plain(value: Any) -> Any:
    """Python's own types, with None for a number that is not finite."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, Sequence) and not isinstance(value, str):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
