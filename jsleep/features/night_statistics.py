"""A night's own mean and variance, as they would be if it had the training nights' mix of stages.

Plain statistics follow the mix: a recording that is mostly wake would have its wake standardised to look like sleep.
So each stage's moments are estimated apart, from predicted probabilities, and then mixed in the training shares.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float, Int

from jsleep.transforms.arithmetic import namespace

Moments = tuple[Float[np.ndarray, " features"], Float[np.ndarray, " features"]]
# The training fold counts for this many epochs of each stage, so it stands in for a stage that a recording lacks.
_PRIOR_EPOCHS = 10


def stage_profiles(
    nights: Sequence[Float[np.ndarray, "_ features"]], labels: Int[np.ndarray, " epochs"], n_classes: int
) -> dict[str, np.ndarray]:
    """Each stage's share of the epochs, and its means and variances once each night is standardised."""
    deviations = (night.std(axis=0, dtype=float) for night in nights)
    standard = np.concatenate(
        [
            (night - night.mean(axis=0, dtype=float)) / np.where(deviation > 0, deviation, 1)
            for night, deviation in zip(nights, deviations, strict=True)
        ]
    )
    counts, means, scatter = _by_stage(standard, np.eye(n_classes)[labels])
    profiles = {
        "shares": counts[:, 0] / len(labels),
        "means": means,
        "variances": scatter / np.maximum(counts, 1),
    }
    return {f"stage_{name}": values.astype(np.float32) for name, values in profiles.items()}


def balanced_moments(
    night: Float[np.ndarray, "epochs features"],
    probabilities: Float[np.ndarray, "epochs classes"],
    profiles: Mapping[str, np.ndarray],
    training: Moments,
) -> Moments:
    """The night's mean and variance. `training` holds those of the mean training night.

    An epoch whose probabilities are all 0 does not count. The arrays may be traced.
    """
    xp = namespace(night)
    mean, variance = (xp.asarray(moment, float)[None] for moment in training)
    usual_means = mean + xp.sqrt(variance) * profiles["stage_means"]
    counts, night_means, scatter = _by_stage(night.astype(float), probabilities.astype(float))
    total = counts + _PRIOR_EPOCHS
    means = (counts * night_means + _PRIOR_EPOCHS * usual_means) / total
    scatter += counts * (night_means - means) ** 2
    scatter += _PRIOR_EPOCHS * (variance * profiles["stage_variances"] + (usual_means - means) ** 2)
    shares = profiles["stage_shares"] / profiles["stage_shares"].sum(dtype=float)
    mixed = shares @ means
    spread = shares @ (scatter / total + (means - mixed[None]) ** 2)
    return mixed.astype(night.dtype), spread.astype(night.dtype)


def _by_stage(x: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each stage's weight `[classes, 1]`, and its means and sums of squared deviations `[classes, features]`."""
    xp, counts = namespace(x), weights.sum(axis=0)[:, None]
    means = weights.T @ x / xp.maximum(counts, 1e-12)
    scatter = [weight @ (x - mean[None]) ** 2 for weight, mean in zip(weights.T, means, strict=True)]
    return counts, means, xp.stack(scatter)
