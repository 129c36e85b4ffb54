"""Samples in memory as a `Recording`."""

import datetime
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from jsleep.data.night import EPOCH_SECONDS, masked_as_nan
from jsleep.data.recordings import channels, units
from jsleep.data.recordings.montage import Montage
from jsleep.data.recordings.recording import Recording, Stretch, Trace, exact_rate
from jsleep.errors import InputError


def from_array(
    signals: Any,
    rate: float,
    names: Sequence[str] | None,
    unit: str | None = None,
    start: datetime.datetime | None = None,
    source: str = "the array",
) -> Recording:
    """Of `[samples]`, `[channels, samples]`, or epochs as `night_from_array` describes. By default in µV."""
    exact, scale = exact_rate(source, rate), 1 if unit is None else units.given_scale(unit)
    epoch = EPOCH_SECONDS * exact
    try:
        array = np.atleast_2d(masked_as_nan(signals))
    except ValueError as error:
        raise InputError(f"{source}: its channels differ in length.") from error
    if array.ndim == 2 and array.shape[1] == epoch:  # One channel's epochs, or one epoch's channels.
        array = array[:, None] if names is not None and len(names) == 1 else array[None]
    if array.ndim == 3 and epoch in array.shape[1:]:
        array = array if array.shape[2] == epoch else array.swapaxes(1, 2)
        if names is None and array.shape[1] > len(array):
            raise InputError(
                f"{source}: its shape {np.shape(signals)} could be {array.shape[1]} channels, or that many epochs of "
                'one channel. Put the epochs first, and name the channels, as with channels=["EEG"] for one.'
            )
        array = array.swapaxes(0, 1).reshape(array.shape[1], -1)
    if array.ndim != 2 or array.dtype.kind not in "fiu" or not 0 < array.shape[0] <= array.shape[1]:
        raise InputError(
            f"{source}: it must hold real numbers, as [samples], [channels, samples] or epochs of "
            f"{EPOCH_SECONDS} s, not {array.dtype} of shape {np.shape(signals)}."
        )
    if names is None:
        names = ["EEG"] if len(array) == 1 else [f"EEG {i + 1}" for i in range(len(array))]
    if len(names) != len(array):
        raise InputError(f"{source}: it has {len(array)} channels, but {len(names)} names were given.")
    return Recording(
        source=source,
        montage=Montage(channels.distinct([str(name) for name in names])),
        rates=(exact,) * len(array),
        start=start,
        unit_is_given=unit is not None,
        stretches=(Stretch(0.0, Fraction(0), array.shape[1] / exact),),
        trace=lambda i: Trace(lambda first, last: (array[i, first:last] * scale).astype(np.float32)),
    )
