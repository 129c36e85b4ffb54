"""Occlusion: how the probabilities change when a band, some seconds or a channel is taken away."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Literal, NamedTuple, get_args

import numpy as np
from jaxtyping import ArrayLike, Float, Int

from jsleep.data.night import EPOCH_SECONDS, Night
from jsleep.errors import InputError, suggestion
from jsleep.explain.baselines import checked_baseline, chosen_epochs

if TYPE_CHECKING:
    from jsleep.model import Model

By = Literal["band", "seconds", "channel"]
Bands = Mapping[str, tuple[float, float]]
BANDS: Bands = {
    "delta": (0.5, 4),
    "theta": (4, 8),
    "alpha": (8, 12),
    "sigma": (12, 16),
    "beta": (16, 30),
    "gamma": (30, 50),
}
# A sudden change of signal would be a click, with power in every band.
_FADE_SECONDS = 0.2


class Occlusion(NamedTuple):
    """What `occlusion` returns.

    Attributes:
      parts: the name of each band, stretch of seconds or channel.
      epochs: `[chosen]`, the epochs that were explained.
      probabilities: `[chosen, classes]`, with nothing taken away.
      drops: `[chosen, parts, classes]`, how much lower each probability is without that part.
    """

    parts: tuple[str, ...]
    epochs: Int[np.ndarray, " chosen"]
    probabilities: Float[np.ndarray, "chosen classes"]
    drops: Float[np.ndarray, "chosen parts classes"]


def occlusion(
    model: "Model",
    night: Night,
    by: By = "band",
    epochs: Sequence[int] | ArrayLike | None = None,
    *,
    baseline: ArrayLike | None = None,
    bands: Bands = BANDS,
    seconds: float = 2.0,
) -> Occlusion:
    """Stages the night once for each part, with the baseline in that part's place. It works for any model.

    Args:
      model: from `load_model`.
      night: at the model's rate.
      by: what the parts are: `band`, `seconds` or `channel`.
      epochs: the indices of the epochs to explain; by default all usable ones. They lose the part together, so choose
        epochs that lie far apart to leave each one's context whole.
      baseline: `[epochs, channels, samples]` or a number; by default `background(night)`.
      bands: by name, each band's edges in Hz.
      seconds: the length of each stretch.

    Returns:
      An `Occlusion`, whose `drops` are `[chosen, parts, classes]`.

    Examples:
      >>> import jsleep
      >>> cohort = jsleep.simulator.SimulatedCohort(1, epochs=60)
      >>> night = cohort.load(cohort.entries[0], ["C4-M1"], 100)
      >>> occlusion(jsleep.load_model("starter"), night, "band", [30]).drops.shape
      (1, 6, 5)
    """
    chosen = chosen_epochs(night, epochs)
    names, drops, whole = [], [], model.predict(night)[1][chosen]
    for name, without_part in occluded(night, by, chosen, checked_baseline(night, baseline), bands, seconds):
        names.append(name)
        drops.append(whole - model.predict(without_part)[1][chosen])
    return Occlusion(tuple(names), chosen, whole, np.stack(drops, axis=1))


def occluded(
    night: Night, by: By, chosen: np.ndarray, baseline: np.ndarray, bands: Bands = BANDS, seconds: float = 2.0
) -> Iterator[tuple[str, Night]]:
    """Each part's name, and the night with the baseline for that part of the chosen epochs."""
    difference = night.signals[chosen] - baseline[chosen]
    if by == "band":
        parts = _bands(difference, bands)
    elif by == "seconds":
        parts = _stretches(difference, seconds)
    elif by == "channel":
        alone = np.eye(len(night.channels), dtype=np.float32)[:, None, :, None]
        parts = ((name, difference * mask) for name, mask in zip(night.channels, alone, strict=True))
    else:
        raise InputError(f"There is no occlusion by {by!r}. {suggestion(str(by), get_args(By))}")
    for name, part in parts:
        signals = night.signals.copy()
        signals[chosen] -= part
        yield name, dataclasses.replace(night, signals=signals)


def _bands(x: np.ndarray, bands: Bands) -> Iterator[tuple[str, np.ndarray]]:
    """By the cosine transform, which does not join an epoch's end to its start."""
    import scipy.fft

    spectrum, hz = scipy.fft.dct(x), np.arange(x.shape[-1]) / (2 * EPOCH_SECONDS)
    if not bands:
        raise InputError("bands is empty. Give each a name and its edges, as in {'sigma': (12, 16)}.")
    for name, (low, high) in bands.items():
        inside = (low <= hz) & (hz < high)
        if not inside.any():
            raise InputError(
                f"The band {name}, {low:g} to {high:g} Hz, holds nothing from 0 to {hz[-1]:.0f} Hz."
            )
        yield name, scipy.fft.idct(spectrum * inside)


def _stretches(x: np.ndarray, seconds: float) -> Iterator[tuple[str, np.ndarray]]:
    if not _FADE_SECONDS <= seconds <= EPOCH_SECONDS:
        raise InputError(f"seconds must lie between {_FADE_SECONDS} and {EPOCH_SECONDS}, not {seconds}.")
    time = np.linspace(0, EPOCH_SECONDS, x.shape[-1], endpoint=False, dtype=np.float32)
    for start in np.arange(0, EPOCH_SECONDS - 1e-6, seconds).tolist():
        end = min(start + seconds, EPOCH_SECONDS)
        share = np.clip(0.5 + np.minimum(time - start, end - time) / _FADE_SECONDS, 0, 1)
        yield f"{start:g}–{end:g} s", x * share
