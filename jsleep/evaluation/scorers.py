"""Models and human scorers against the scorers' consensus, by the method of Guillot et al. 2020."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jsleep.data.cohorts.consensus import Consensus, consensus, ranking
from jsleep.data.night import RK_STAGES, UNSCORED
from jsleep.errors import InputError
from jsleep.evaluation.metrics import defined, headline, ratio, stage_f1
from jsleep.evaluation.stages import as_stages

AGAINST_CONSENSUS = ("weighted_f1", "accuracy", "kappa")


def against_scorers(predicted: ArrayLike, scorings: ArrayLike) -> dict[str, Any]:
    """How a model, and each of several scorers, agree with the scorers' consensus on one night.

    The scorers are ranked by their soft agreement with the others. A group's consensus is its majority, or in a
    tie the stage of its best-ranked member, and an epoch weighs as much as the share of the group that gave that
    stage. Each scorer is compared with the consensus of the others, and the model with that of all but the lowest
    ranked. Unscored votes like a stage: an epoch whose consensus is unscored is left out, and any other that the
    model or the scorer leaves unscored is wrong (Guillot et al. 2020, Dreem Open Datasets).

    Args:
      predicted: the model's stages, `[epochs]`, with -1 or a mask for unscored.
      scorings: those of two or more scorers, `[scorers, epochs]`. Of equals, the earlier ranks higher.

    Returns:
      `model`, a dict of `accuracy`, `kappa` and `weighted_f1` (each stage's F1, weighted by its support), and
      `scorers`, a list of the same for each scorer. A score of 0/0 is None.

    Examples:
      >>> found = against_scorers([0, 2, 2, 2], [[0, 1, 2, 2], [0, 1, 2, 2], [0, 0, 2, 3]])
      >>> found["model"]["accuracy"], found["scorers"][2]["accuracy"]
      (0.75, 0.5)
    """
    predicted, scorings = _checked("predicted", predicted, 1), _checked("scorings", scorings, 2)
    if len(scorings) < 2 or scorings.shape[1] != len(predicted) or not len(predicted):
        raise InputError(
            "A consensus needs two scorings or more, each as long as the predicted stages. There are "
            f"{len(scorings)} of {scorings.shape[1]} epochs, and {len(predicted)} predicted epochs."
        )
    for_models, for_scorers = references(scorings)
    return {
        "model": weighted_scores(predicted, for_models),
        "scorers": list(map(weighted_scores, scorings, for_scorers)),
    }


def references(scorings: np.ndarray) -> tuple[Consensus, list[Consensus]]:
    """The consensus that a model is compared with, and the one for each scorer."""
    order = ranking(scorings)
    others = ([other for other in order if other != scorer] for scorer in range(len(scorings)))
    return consensus(scorings[order[:-1]]), [consensus(scorings[group]) for group in others]


def weighted_scores(stages: np.ndarray, reference: Consensus) -> dict[str, float | None]:
    kept, size = reference.stages != UNSCORED, max(stages.max(), reference.stages.max()) + 2
    confusion = np.zeros((size, size))  # The last class is unscored.
    np.add.at(confusion, (reference.stages[kept], stages[kept]), reference.weights[kept])
    scores, support = headline(confusion), confusion.sum(1)
    scores["weighted_f1"] = ratio(np.nansum(stage_f1(confusion) * support), support.sum())
    return {name: defined(scores[name]) for name in ("accuracy", "kappa", "weighted_f1")}


def _checked(name: str, stages: ArrayLike, axes: int) -> np.ndarray:
    array = as_stages(name, stages, len(RK_STAGES))
    if array.ndim != axes:
        shape = "[scorers, epochs]" if axes == 2 else "[epochs]"
        raise InputError(f"{name} must have the shape {shape}, not {array.shape}.")
    return array
