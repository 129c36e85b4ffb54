"""Do the explanations find the simulator's spindles, K-complexes and bursts of alpha? Which bands count?

    jsleep train --experiment=experiments/explanations.py --data=DATA/ucd-nights

The measure sums the attribution in each half second, keeps what raises the stage's probability, and gives its mean on
the events as a multiple of its mean elsewhere. `--set=model=WORKDIR` explains another model.
Measured figures: docs/measurements.md.
"""

import copy
import dataclasses
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar

import jax
import numpy as np

from experiments.tables import show_table
from jsleep import STAGES, InputError, Model, Night, Task, explain, load_model, open_cohort
from jsleep.data import EPOCH_SECONDS
from jsleep.explain.baselines import of_epochs
from jsleep.simulator import SimulatedCohort

SPINDLES, K_COMPLEXES, ALPHA = "spindle", "K-complex", "alpha burst"
# A column's name: the stage that is explained, the events, and those that are not counted as elsewhere.
COLUMNS = {
    "N2: both": ("N2", (SPINDLES, K_COMPLEXES), ()),
    "N2: spindles": ("N2", (SPINDLES,), (K_COMPLEXES,)),
    "N2: K-complexes": ("N2", (K_COMPLEXES,), (SPINDLES,)),
    "N2: alpha": ("N2", (ALPHA,), (SPINDLES, K_COMPLEXES)),
    "W: alpha": ("W", (ALPHA,), ()),
}
BINS = 2 * EPOCH_SECONDS
# Explained epochs lie this far apart, so that each keeps most of its context.
APART = 4
EXCERPT = 20
UNSEEN_SEED = 2024


def with_random_weights(model: Model, seed: int) -> Model:
    """Each array of weights becomes noise of its own mean and deviation. What was fitted or averaged stays."""
    rng = np.random.default_rng(seed)

    def drawn(leaf: np.ndarray) -> np.ndarray:
        return rng.normal(leaf.mean(), leaf.std(), leaf.shape).astype(leaf.dtype)

    phases, other = model.variables.items(), copy.copy(model)  # A copy shares the compiled programs.
    other.variables = {
        name: variables | {"params": jax.tree.map(drawn, variables["params"])} for name, variables in phases
    }
    return other


def covered(events: Sequence[Any], kinds: Sequence[str], epochs: int) -> np.ndarray:
    """`[epochs, BINS]`: whether the middle of each half second lies in an event of these kinds."""
    middles, inside = (np.arange(epochs * BINS) + 0.5) * EPOCH_SECONDS / BINS, np.zeros(epochs * BINS, bool)
    for event in events:
        if event.kind in kinds:
            inside[slice(*np.searchsorted(middles, [event.onset, event.onset + event.duration]))] = True
    return inside.reshape(epochs, BINS)


def densities(model: Model, nights: Sequence[tuple[Night, Sequence[Any]]]) -> Iterator[list[Any]]:
    """For each method: its name, each column's ratio, and the largest error of a sum."""
    found: dict[tuple[str, str], list[np.ndarray]] = {}
    places: dict[str, list[np.ndarray]] = {name: [] for name in COLUMNS}
    errors = []
    for night, events in nights:
        for stage in ("N2", "W"):
            if not len(epochs := np.flatnonzero(night.stages == STAGES.index(stage))[::APART]):
                continue
            with warnings.catch_warnings(action="ignore", category=UserWarning):  # The errors are reported.
                gradients = explain.integrated_gradients(model, night, epochs, stage, most_steps=48)
            errors.append(gradients.error)
            drops = explain.occlusion(model, night, "seconds", epochs, seconds=1).drops
            by_method = {
                "gradients": gradients.values.sum(axis=1).reshape(len(epochs), BINS, -1).sum(axis=2),
                "occlusion": drops[..., model.classes.index(stage)].repeat(BINS // EPOCH_SECONDS, axis=1),
            }
            for method, values in by_method.items():
                found.setdefault((method, stage), []).append(np.maximum(values, 0))
            for name, (explained, *kinds) in COLUMNS.items():
                if explained == stage:
                    places[name].append(
                        np.stack([covered(events, k, len(night.stages))[epochs] for k in kinds])
                    )

    def ratio(method: str, name: str) -> float:
        if not places[name]:
            return float("nan")
        values, (inside, other) = (
            np.concatenate(found[method, COLUMNS[name][0]]),
            np.concatenate(places[name], 1),
        )
        elsewhere = values[~inside & ~other].mean()
        return float(values[inside].mean() / elsewhere) if inside.any() and elsewhere else float("nan")

    for method in ("gradients", "occlusion"):
        yield [
            method,
            *(ratio(method, name) for name in COLUMNS),
            max(errors) if method == "gradients" else None,
        ]


def band_drops(model: Model, nights: Sequence[Night]) -> Iterator[list[Any]]:
    """For each scored class: its epochs, its mean probability there, and how far that falls without each band."""
    found = [explain.occlusion(model, night, "band") for night in nights]
    labels = np.concatenate(
        [model.labels(night)[result.epochs] for night, result in zip(nights, found, strict=True)]
    )
    whole, drops = (
        np.concatenate([result.probabilities for result in found]),
        np.concatenate([result.drops for result in found]),
    )
    for label in np.unique(labels[labels >= 0]):
        scored = labels == label
        means = [whole[scored, label].mean(), *drops[scored, :, label].mean(axis=0)]
        yield [model.classes[label], int(scored.sum()), *map(float, means)]


def single_epochs(model: Model, night: Night, count: int) -> list[explain.Attribution]:
    """Integrated gradients of epochs from all over the night, each alone in an excerpt of ten minutes."""
    usable, baseline, found = np.flatnonzero(night.usable), explain.background(night), []
    for start in np.linspace(0, max(len(usable) - EXCERPT, 0), count).astype(int):
        kept = usable[start : start + EXCERPT]
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # The errors are reported.
            attribution = explain.integrated_gradients(
                model, of_epochs(night, kept), len(kept) // 2, baseline=baseline[kept]
            )
        found.append(attribution)
    return found


def against_scoring(model: Model, night: Night) -> float:
    """The largest difference between `apply`, which is not told what is usable, and scoring."""
    return float(np.abs(model.apply(night.signals) - model.predict(night)[1])[night.usable].max())


@dataclasses.dataclass(frozen=True, kw_only=True)
class Explanations(Task):
    """The events are always simulated. The bands are measured on `data`.

    Attributes:
      model: a finished run's workdir, or starter.
      data, channels: the scored nights for the bands, and the channels to read there.
      subjects, epochs: the number of simulated nights, and their length. With 0 the events are left out.
      single_epochs: how many epochs of `data` get integrated gradients of their own.
      random_draws: how often the weights are drawn at random.
    """

    tiny: ClassVar[Mapping[str, Any]] = {
        "subjects": 1,
        "epochs": EXCERPT,
        "random_draws": 1,
        "single_epochs": 1,
    }

    model: str = "starter"
    data: str = "simulated"
    channels: tuple[str, ...] = ()
    subjects: int = 6
    epochs: int = 240
    random_draws: int = 3
    single_epochs: int = 8

    def execute(self, workdir: Path) -> None:
        model = load_model(self.model)
        if model.fs is None or not {"W", "N2"} <= set(model.classes):
            raise InputError("This needs a model of recordings, with the classes W and N2.")
        if min(self.subjects, self.single_epochs, self.random_draws) < 0:
            raise InputError("subjects, single_epochs and random_draws must be 0 or more.")
        channels = ["C4-M1"] if model.is_starter else model.channels
        simulated = SimulatedCohort(max(self.subjects, 1), self.epochs, UNSEEN_SEED)
        if self.subjects:
            nights = [(simulated.load(e, channels, model.fs), simulated.events(e)) for e in simulated.entries]
            models = {"trained": model}
            models |= {
                f"random {seed}": with_random_weights(model, seed) for seed in range(self.random_draws)
            }
            events = [[name, *row] for name, weights in models.items() for row in densities(weights, nights)]
            print(
                f"\nAttribution on events, as a multiple of that elsewhere, in {len(nights)} simulated nights."
            )
            show_table(workdir / "events.csv", ["Weights", "Method", *COLUMNS, "Error of sum"], events)

        cohort = simulated if self.data == "simulated" else open_cohort(self.data)
        channels = self.channels or cohort.choose_channels([channels])
        scored: list[Any] = [cohort.load(entry, channels, model.fs) for entry in cohort.entries]
        print(
            f"\nThe fall in each stage's probability without a band, in {len(scored)} nights of {cohort.name}."
        )
        header = ["Stage", "Epochs", "Probability", *explain.BANDS]
        show_table(workdir / "bands.csv", header, list(band_drops(model, scored)))
        print(
            f"\nIn the last night, apply and scoring differ by at most {against_scoring(model, scored[-1]):.1e}."
        )
        if found := single_epochs(model, scored[-1], self.single_epochs):
            print("The integrated gradients of single epochs in it:")
            rows = [[number, epoch.change, epoch.error, epoch.steps] for number, epoch in enumerate(found, 1)]
            show_table(workdir / "sums.csv", ["Sample", "Change", "Error of sum", "Steps"], rows)


EXPERIMENT = Explanations()
