"""Staging each channel alone with a one-channel model, and combining them epoch by epoch."""

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jsleep.data.night import UNSCORED, Night, with_channels
from jsleep.data.recordings.channels import Kind
from jsleep.errors import InputError

if TYPE_CHECKING:
    from jsleep.model import Model

# Spindles and slow waves are fainter at the eyes than on the scalp.
_WEIGHT_BESIDE_EEG = 0.5


class Vote(NamedTuple):
    """What one channel gives alone, and how much that counts."""

    channel: str
    weight: float
    stages: Int[np.ndarray, " epochs"]
    probabilities: Float[np.ndarray, "epochs classes"]


def votes_of(source: str, night: Night, kinds: Sequence[Kind], model: "Model") -> tuple[Vote, ...]:
    """Stages each channel alone. One that the model refuses, such as for its rate, is left out unless all are."""
    votes, refusals = [], {}
    for place, (name, kind) in enumerate(zip(night.channels, kinds, strict=True)):
        weight = _WEIGHT_BESIDE_EEG if kind != "EEG" and "EEG" in kinds else 1.0
        try:
            votes.append(Vote(name, weight, *model.predict(with_channels(night, [place]))))
        except InputError as error:
            refusals[name] = error
    if not votes:
        raise next(iter(refusals.values()))
    for name, refusal in refusals.items():
        warnings.warn(f"{source}: {name} is left out: {refusal}", stacklevel=3)
    return tuple(votes)


def combined(votes: Sequence[Vote]) -> tuple[Int[np.ndarray, " epochs"], Float[np.ndarray, "epochs classes"]]:
    """The weighted mean of the probabilities of the channels that are usable in each epoch, and its stages."""
    weights = np.stack([np.float32(vote.weight) * (vote.stages != UNSCORED) for vote in votes])[..., None]
    total = weights.sum(axis=0, keepdims=True)
    shares = weights / np.where(total > 0, total, np.nan)
    probabilities = (shares * np.nan_to_num([vote.probabilities for vote in votes])).sum(axis=0)
    # A system may decide on another stage than the most probable, so unanimous channels keep theirs.
    unanimous = np.max([vote.stages for vote in votes], axis=0)
    return np.where(disputed(votes), probabilities.argmax(axis=1), unanimous), probabilities


def disputed(votes: Sequence[Vote]) -> Bool[np.ndarray, " epochs"]:
    """Where two usable channels give different stages."""
    stages = np.stack([vote.stages for vote in votes])
    return ((stages != UNSCORED) & (stages != stages.max(axis=0, keepdims=True))).any(axis=0)
