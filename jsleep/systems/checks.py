"""Refusals that the systems for raw signals share."""

from collections.abc import Collection, Sequence

from jsleep import data
from jsleep.config import Config
from jsleep.errors import InputError
from jsleep.training.system import Source

# Scoring rules read the EEG up to 35 Hz.
LOWEST_FS = 70.0


def require_signals(name: str, source: Source, refused: Collection[str] = (), single: bool = False) -> None:
    """For `Config.build`: raises an `InputError` unless the source is recordings that the system can take.

    Args:
      name: the system's name, for the message.
      source: what `build` was given.
      refused: kinds of channel that it does not take, as `data.channel_kind` names them.
      single: whether it takes only one channel.
    """
    if source.feature_names is not None:
        raise InputError(
            f"{name} needs the recordings, and this folder holds feature tables. frft_bilstm and nightnet "
            "take those."
        )
    if single and len(source.channels) != 1:
        raise InputError(
            f"{name} takes one EEG channel, not {len(source.channels)} ({', '.join(source.channels)}). "
            "cnn1d, cnn_lstm and nightnet take several."
        )
    for channel in source.channels:
        if (kind := data.channel_kind(channel)) in refused:
            raise InputError(
                f"{name} is not made for {kind} channels such as {channel!r}. Choose another with --channels, "
                "or use cnn_lstm, which takes any."
            )


def require_sizes(config: Config, *keys: str) -> None:
    """Each of these fields is one or more whole numbers above zero."""
    for key in keys:
        if min(sizes := getattr(config, key), default=0) < 1:
            raise InputError(f"{key} must be one or more whole numbers above 0, not {sizes}.")


def are_channels(source: Source, wanted: Sequence[str]) -> bool:
    """Whether the source's channels are exactly these, in any order and spelling."""
    found = (any(data.same_channel(name, channel) for channel in source.channels) for name in wanted)
    return len(source.channels) == len(wanted) and all(found)
