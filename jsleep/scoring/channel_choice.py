"""Which channels a recording is staged from when none is named."""

import warnings
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from jsleep import data
from jsleep.data.loading import check_readable
from jsleep.data.recordings.brain_channels import brain_channels
from jsleep.data.recordings.recording import Recording
from jsleep.errors import InputError

if TYPE_CHECKING:
    from jsleep.model import Model

# The channel of a model that was trained on all kinds of derivation.
ANY_CHANNEL = "EEG or EOG"


def takes_any_channel(model: "Model") -> bool:
    return model.is_starter or model.channels == (ANY_CHANNEL,)


def check_channel_count(model: "Model", named: Sequence[str]) -> None:
    """A model needs as many channels as it was trained on. One that was trained on one takes any number."""
    for i, name in enumerate(named):
        if len(model.channels) == 1 and name in named[:i]:
            raise InputError(f"The channel {name!r} is named twice.")
    if named and len(model.channels) not in (1, len(named)):
        raise InputError(
            f"The model takes {len(model.channels)} channel(s) ({', '.join(model.channels)}), "
            f"not the {len(named)} given ({', '.join(named)})."
        )


def default_night(
    recording: Recording, model: "Model", load: Callable[[Sequence[str]], data.Night]
) -> data.Night:
    """Loads the model's channels; or all EEG and EOG if it takes any channel, as the starter does."""
    if not takes_any_channel(model):
        return load(_trained_channels(recording, model))
    choice = brain_channels(recording.montage)
    if not choice.eeg and (recording.montage.eeg or not choice.eog):
        return load(recording.choose([]))
    for guess in choice.guesses:
        warnings.warn(f"{recording.source}: {guess} Name the channels with --channels.", stacklevel=3)
    if not choice.eeg:
        warnings.warn(f"{recording.source}: it has no EEG, so it is staged from EOG alone.", stacklevel=3)
    night = load(_readable(recording, choice.eeg + choice.eog))
    assert night.usable_channels is not None
    lost = (~night.usable_channels.any(axis=0)).sum()
    if lost and choice.spare:
        return load(_readable(recording, [*night.channels, *choice.spare[:lost]]))
    return night


def _readable(recording: Recording, names: Sequence[str]) -> list[str]:
    """The channels that can be read, with a warning for each other. It is an error if none can."""
    problems = {}
    for name in names:
        try:
            check_readable(recording, name)
        except InputError as error:
            problems[name] = error
    if len(problems) == len(names):
        raise problems[names[0]]
    for name, problem in problems.items():
        warnings.warn(f"{problem} So {name} is left out.", stacklevel=4)
    return [name for name in names if name not in problems]


def _trained_channels(recording: Recording, model: "Model") -> tuple[str, ...]:
    chosen = recording.choose([model.channels])
    # The only EEG channel can stand in for one EEG channel, but not for several, nor for an EOG.
    kinds = [[data.channel_kind(name) for name in names] for names in (chosen, model.channels)]
    if kinds[0] != kinds[1]:
        raise InputError(
            f"{recording.source}: the model needs {', '.join(model.channels)}, and its channels are "
            f"{', '.join(recording.names)}. Name their counterparts with --channels."
        )
    return chosen
