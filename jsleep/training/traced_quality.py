"""The rules of `data.quality` on bare signals, for `Model.apply` when it is not told which epochs are usable."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jsleep.data.night import EPOCH_SECONDS
from jsleep.data.quality import band_cells, brain_signal, samples
from jsleep.data.quality.faults import NONE
from jsleep.data.quality.foreign_kinds import spikiness
from jsleep.data.recordings.channels import channel_kind
from jsleep.features.nightly import only
from jsleep.training.inputs import finite_rows
from jsleep.transforms import fft
from jsleep.transforms.arithmetic import namespace


def usable_channels(
    signals: Float[Any, "epochs channels samples"], channels: Sequence[str]
) -> Bool[Any, "epochs channels"]:
    """As `Night.usable_channels`, for channels of these names."""
    if isinstance(signals, jax.core.Tracer):
        judge, signals = _traced, jax.lax.stop_gradient(signals)
    else:  # Compiling the rules for each length of night would take a hundred times as long as running them.
        judge, signals = _on_host, np.asarray(signals)
    is_brain = [channel_kind(name) in brain_signal.BRAIN_KINDS for name in channels]
    return namespace(signals).stack([judge(signals[:, i], brain) for i, brain in enumerate(is_brain)], axis=1)


def _intact(epochs: Float[Any, "epochs samples"]) -> tuple[Any, Bool[Any, " epochs"]]:
    """The epochs with zeros for those in a gap, and which are neither that, nor flat, nor clipped."""
    known = finite_rows(epochs)
    epochs = only(known, epochs, 0)
    return epochs, known & ~samples.flat_or_clipped(*samples.as_recorded(epochs))


def _on_host(epochs: Float[Any, "epochs samples"], is_brain: bool) -> Bool[Any, " epochs"]:
    epochs, intact = _intact(epochs)
    rate = epochs.shape[1] / EPOCH_SECONDS
    return intact & (brain_signal.foreign_signal(epochs, intact, rate) == NONE) if is_brain else intact


def _traced(epochs: Float[Any, "epochs samples"], is_brain: bool) -> Bool[Any, " epochs"]:
    epochs, intact = _intact(epochs)
    bands = brain_signal.bands_to_judge(len(epochs), epochs.shape[1] / EPOCH_SECONDS)
    if not (is_brain and bands):
        return intact
    # The intact epochs go to the front, as the rule takes no others.
    order = jnp.argsort(~intact, stable=True)
    epochs = epochs[order]

    def spikes_of(wanted: Array) -> Array:
        spikes = jax.lax.cond(
            wanted.any(), lambda: spikiness(epochs, fft), lambda: jnp.zeros_like(epochs[:, 0])
        )
        return jnp.where(wanted, spikes, 0)

    lost = brain_signal.lost_epochs(band_cells.cells_of(epochs, bands, fft), intact.sum(), spikes_of)
    return intact & ~lost[jnp.argsort(order)]
