"""Explanations of single epochs of a scored night, for its page."""

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float

from jsleep.data.night import EPOCH_SECONDS, Night
from jsleep.explain.baselines import background, of_epochs
from jsleep.explain.gradients import Attribution, integrated_gradients
from jsleep.explain.occluding import By, occlusion
from jsleep.training.inputs import without_dead_channels
from jsleep.training.traced_scoring import NotTraceableError

if TYPE_CHECKING:
    from jsleep.model import Model

# The epochs to try on either side, and the change in probability that is tolerated.
_CONTEXTS = (0, 8, 32)
_SAME = 0.01
_MOST_STEPS = 48


class Explained(NamedTuple):
    """One epoch's stage, explained.

    Attributes:
      probability, at_baseline: the stage's, with the signal and with background in the whole epoch.
      drops: for bands, seconds and several channels: by each part's name, the probability that is lost without it.
      gradients: its integrated gradients; None if the model has none.
    """

    epoch: int
    stage: str
    probability: float
    at_baseline: float
    channels: tuple[str, ...]
    signal: Float[np.ndarray, "channels samples"]
    drops: dict[str, dict[str, float]]
    gradients: Attribution | None


def explain_epochs(model: "Model", night: Night, epochs: Sequence[int], stages: ArrayLike) -> list[Explained]:
    """Explains why these epochs got their `stages`.

    All are explained at once, so they should lie far apart. To save time, the night is cut to the epochs around them.
    """
    if not len(epochs):
        return []
    classes = np.asarray(stages).tolist()
    names = [model.classes[stage] for stage in classes]
    # Scoring has warned of the night already, and the page shows how far the gradients miss their sum.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        night = without_dead_channels(night)[0]
        probabilities = model.predict(night)[1][epochs]
        kept = _context(model, night, np.asarray(epochs), probabilities)
        excerpt, baseline = of_epochs(night, kept), background(night)[kept]
        places = np.searchsorted(kept, epochs)
        kinds: list[By] = ["band", "seconds", "channel"] if len(night.channels) > 1 else ["band", "seconds"]
        found = {by: occlusion(model, excerpt, by, places, baseline=baseline) for by in kinds}
        empty = occlusion(model, excerpt, "seconds", places, baseline=baseline, seconds=EPOCH_SECONDS)
        try:
            gradients = integrated_gradients(
                model, excerpt, places, names, baseline=baseline, most_steps=_MOST_STEPS
            )
        except NotTraceableError:
            gradients = None
    return [
        Explained(
            epoch=epoch,
            stage=names[i],
            probability=float(probabilities[i, stage]),
            at_baseline=float(empty.probabilities[i, stage] - empty.drops[i, 0, stage]),
            channels=night.channels,
            signal=night.signals[epoch],
            drops={
                by: dict(zip(result.parts, result.drops[i, :, stage].tolist(), strict=True))
                for by, result in found.items()
            },
            gradients=gradients and _of_one(gradients, i),
        )
        for i, (epoch, stage) in enumerate(zip(epochs, classes, strict=True))
    ]


def _of_one(found: Attribution, place: int) -> Attribution:
    """The part of an attribution that is of one of its epochs."""
    arrays = {name: field for name, field in found._asdict().items() if name != "steps"}
    return found._replace(**{name: array[place : place + 1] for name, array in arrays.items()})


def _context(model: "Model", night: Night, epochs: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """The smallest surroundings of `epochs` in which they get the `probabilities` that the whole night gave."""
    every = np.arange(len(night.usable))
    for reach in _CONTEXTS:
        kept = every[np.abs(every[:, None] - epochs[None]).min(axis=1) <= reach]
        found = model.predict(of_epochs(night, kept))[1][np.searchsorted(kept, epochs)]
        if np.abs(found - probabilities).max() <= _SAME:
            return kept
    return every
