"""What a run of `frft_bilstm` adds to its report: You et al.'s Figures 5, 7 and 8, and their tables of ANOVAs."""

from collections.abc import Iterator, Sequence

import numpy as np

from jsleep.data.night import STAGES
from jsleep.features import selection
from jsleep.training.dataset import Dataset, Examples
from jsleep.training.panels import Distributions, Heatmap, Panel, Table
from jsleep.training.system import Inspection

_MOST_NAMED = 15


def distributions(names: Sequence[str], dataset: Dataset) -> Iterator[Panel]:
    if shown := [name for feature in ("ar", "cid") for name in names if name.split("@")[0] == feature]:
        rows = np.flatnonzero((dataset.labels >= 0) & dataset.usable)
        rows = rows[:: len(rows) // 20_000 + 1]
        values, labels = dataset.inputs.take(rows, axis=0), dataset.labels[rows]
        stages = {STAGES[label]: labels == label for label in np.unique(labels)}
        yield Distributions(
            title="Features by stage and FRFT order",
            caption="The AR coefficient and CID of the filtered EEG, and after @ of its FRFT at that order.",
            samples={n: {s: values[own, names.index(n)] for s, own in stages.items()} for n in shown},
        )


def activations(phase: str, inspection: Inspection) -> Iterator[Panel]:
    rows, values = inspection.probe(phase, "activations")
    labels, values = inspection.dataset.labels[rows[rows >= 0]], values[rows >= 0]
    if len(present := np.unique(labels)):
        yield Heatmap(
            title="Mean activations by stage",
            caption="The first fold's recurrent cells on its test epochs: forward cells, then backward.",
            x_label="Cell",
            y_label="Stage",
            values=np.stack([values[labels == label].mean(axis=0) for label in present]),
            rows=[STAGES[label] for label in present],
            signed=True,
        )


def screening(
    names: Sequence[str], training: Sequence[Examples], kept: Sequence[np.ndarray], alpha: float
) -> Iterator[Panel]:
    """`training` and `kept` have an entry for each fold."""
    if not training:
        return
    shares, p = np.stack([selection.anova(fold.inputs(), fold.labels) for fold in training], axis=1)
    dropped = ~np.array(kept, bool)
    failed, repeated = dropped & (p >= alpha), dropped & (p < alpha)

    def folds(chosen: np.ndarray) -> str:
        return "all" if chosen.all() else ", ".join(map(str, np.flatnonzero(chosen)))

    yield Table(
        title="Feature screening",
        caption="Each feature's one-way ANOVA across the stages in the training folds, and the folds that dropped "
        "it: for failing the ANOVA, or for repeating a feature that was kept.",
        columns=["Feature", "Variance between stages", "Largest p", "Failed in folds", "Repeated in folds"],
        rows=[
            [
                name,
                float(shares[:, i].mean()),
                float(p[:, i].max()),
                folds(failed[:, i]),
                folds(repeated[:, i]),
            ]
            for i, name in enumerate(names)
        ],
        note=_screening_note(names, dropped),
    )


def _screening_note(names: Sequence[str], dropped: np.ndarray) -> str:
    if not dropped.any():
        return ""
    least, most = dropped.sum(axis=1).min(), dropped.sum(axis=1).max()
    ever = [name for name, own in zip(names, dropped.T, strict=True) if own.any()]
    fractional = sum("@" in name for name in ever)
    listed = ", ".join(ever[:_MOST_NAMED]) + ", ..." * (len(ever) > _MOST_NAMED)
    return (
        f"Screening dropped {least}{f' to {most}' * int(most > least)} of the {len(names)} features in each fold, "
        f"{len(ever)} in all{f' ({fractional} fractional)' * bool(fractional)}: {listed}. The report has each "
        "one's folds and ANOVA."
    )
