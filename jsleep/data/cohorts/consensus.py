"""One scoring of a night from several, as in Guillot et al. 2020. "Unscored" votes like a stage."""

from fractions import Fraction
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jsleep.data.night import UNSCORED

CONSENSUS, UNANIMOUS = "consensus", "unanimous"
COMBINED = (CONSENSUS, UNANIMOUS)
Scorings = Int[np.ndarray, "scorers epochs"]


class Consensus(NamedTuple):
    """`weights` is the share of the group that gave each epoch's stage."""

    stages: Int[np.ndarray, " epochs"]
    weights: Float[np.ndarray, " epochs"]


def soft_agreements(scorings: Scorings) -> list[Fraction]:
    """For each of two or more scorers, the mean of the others' votes for its stage over their most for any.

    They are fractions, so that rounding never decides between equals.
    """
    found = []
    for scorer, stages in enumerate(scorings):
        others = np.delete(scorings, scorer, axis=0)
        for_it, most = (others == stages).sum(0), _votes(others).max(0)
        sums = np.bincount(most, for_it).tolist()
        found.append(
            sum(Fraction(int(total), n) for n, total in enumerate(sums) if n) / Fraction(len(stages))
        )
    return found


def ranking(scorings: Scorings) -> list[int]:
    """The scorers, the highest soft agreement first. Equals stay in their order."""
    agreements = soft_agreements(scorings)
    return sorted(range(len(scorings)), key=lambda scorer: -agreements[scorer])


def consensus(ranked: Scorings) -> Consensus:
    """The majority. In a tie it is the first scorer's stage, even if that is not one of the tied stages."""
    votes = _votes(ranked)
    is_tied = (votes == votes.max(0)).sum(0) > 1
    stages = np.where(is_tied, ranked[0], votes.argmax(0) + UNSCORED)
    return Consensus(stages, (ranked == stages).mean(0))


def _votes(scorings: Scorings) -> Int[np.ndarray, "stages epochs"]:
    return np.stack([(scorings == stage).sum(0) for stage in range(UNSCORED, scorings.max() + 1)])
