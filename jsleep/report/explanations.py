"""The tables and figures of what a run's models rest on, from the entry `explanations` of results.json."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from jsleep import plots
from jsleep.plots.style import label
from jsleep.report.manuscript import Figure, Table
from jsleep.report.wording import counted, percent

Entry = Mapping[str, Any]
_MOST_BARS = 15


class Section(NamedTuple):
    title: str
    figure: Callable[[Entry], Figure]
    table: Callable[[Entry], Table]


def _sample(epochs: int, nights: int) -> str:
    return f"From {counted(epochs, 'test epoch')} of {counted(nights, 'night')}, each staged by its own fold's model."


def _bands_caption(entry: Entry) -> str:
    return (
        "The points of probability that each stage loses in its own epochs when a band is replaced by featureless "
        f"background. {_sample(sum(entry['n_epochs']), entry['n_nights'])}"
    )


def _band_edges(entry: Entry) -> dict[str, str]:
    return {name: f"{low:g}–{high:g}" for name, (low, high) in entry["bands"].items()}


def _bands_figure(entry: Entry) -> Figure:
    edges = _band_edges(entry)
    return Figure(
        name="bands",
        caption=f"{_bands_caption(entry)} The bands are {', '.join(edges.values())} Hz.",
        draw=lambda ax: plots.band_reliance(entry["drops"], entry["classes"], list(edges), ax=ax),
        height=0.7 + 0.3 * max(len(entry["classes"]), 4),
    )


def _bands_table(entry: Entry) -> Table:
    shares = ["Probability", *(f"{name}, {hz} Hz" for name, hz in _band_edges(entry).items())]
    columns = (entry[key] for key in ("classes", "n_epochs", "probability", "drops"))
    return Table(
        name="bands",
        caption=_bands_caption(entry),
        header=["Stage", "Epochs", *shares],
        rows=[[*first, *drops] for *first, drops in zip(*columns, strict=True)],
        formats=dict.fromkeys(shares, percent),
    )


def _features_caption(entry: Entry) -> str:
    return (
        "Permutation importance: what the scored stage's probability loses when a group of features is shuffled "
        "within each night. Groups that repeat each other all seem small. "
        + _sample(entry["n_epochs"], entry["n_nights"])
    )


def _features_figure(entry: Entry) -> Figure:
    by_kind: dict[str, dict[str, float]] = {}
    for group in sorted(entry["groups"], key=lambda group: -group["probability_drop"]):
        by_kind.setdefault(group["kind"], {})[group["name"]] = group["probability_drop"]
    most = max(map(len, by_kind.values()))
    cut = f" The figure has the {_MOST_BARS} largest." if most > _MOST_BARS else ""

    def draw(grid: Sequence[Any]) -> None:
        for ax, kind in zip(grid, sorted(by_kind, key=str.casefold), strict=True):
            label(plots.importance(dict(list(by_kind[kind].items())[:_MOST_BARS]), ax=ax), title=kind)

    return Figure(
        name="feature_importance",
        caption=_features_caption(entry) + cut,
        draw=draw,
        height=0.7 + 0.16 * min(most, _MOST_BARS),
        wide=len(by_kind) > 1,
        grid=(1, len(by_kind)),
    )


def _features_table(entry: Entry) -> Table:
    shares = ["Probability lost", "Accuracy lost"]
    keys = ("n_features", "probability_drop", "accuracy_drop")
    return Table(
        name="feature_importance",
        caption=_features_caption(entry),
        header=["Group", "Features", *shares],
        rows=[[f"{group['kind']}: {group['name']}", *map(group.get, keys)] for group in entry["groups"]],
        formats=dict.fromkeys(shares, percent),
    )


# By their keys in `explanations`.
SECTIONS = {
    "bands": Section("Bands that each stage rests on", _bands_figure, _bands_table),
    "features": Section("Features that the model rests on", _features_figure, _features_table),
}
