"""Perslev et al. 2021: a U-Net over 35 epochs of any EEG channel and any EOG channel. See docs/baselines.md."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Mapping
from typing import Any, ClassVar

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

import jsleep

GLOROT = nn.initializers.glorot_uniform()


def scaled(on_usable: bool, night: Any) -> Float[np.ndarray, "epochs channels samples"]:
    """Each channel with the night's median at 0 and its quartiles 1 apart, clipped at 20."""
    xp, signals = night.signals.__array_namespace__(), night.signals
    if on_usable:
        signals = xp.where((night.usable | ~night.usable.any())[:, None, None], signals, xp.nan)
    low, median, high = xp.nanquantile(signals, xp.asarray([0.25, 0.5, 0.75]), axis=(0, 2), keepdims=True)
    centred = xp.nan_to_num(night.signals) - median.astype("float32")
    return xp.clip(centred / xp.where(high > low, high - low, 1).astype("float32"), -20, 20)


def with_noise(key: Array, x: Float[Array, "time channels samples"], chance: float) -> Array:
    """With that chance each, noise takes the place of a stretch of the sequence, and of one of two channels."""
    time, channels, samples = x.shape
    key, noise_key = jax.random.split(key)
    erases, start, size, drops, which = jax.random.uniform(key, (5,))
    place = jnp.arange(time * samples).reshape(time, 1, samples) / (time * samples)
    erased = (erases < chance) & ((place - start) % 1 < 0.001 * 330**size)  # From 0.1% to 33%.
    dropped = (channels > 1) & (drops < chance) & (jnp.arange(channels) == jnp.floor(which * channels))
    return jnp.where(
        erased | dropped[None, :, None], x.mean() + 0.01 * jax.random.normal(noise_key, x.shape), x
    )


class UNet(nn.Module):
    widths: tuple[int, ...]
    momentum: float

    @nn.compact
    def __call__(
        self, inputs: Float[Array, "batch time channels samples"], train: bool
    ) -> Float[Array, "batch time classes"]:
        def block(x: Array, width: int, size: int) -> Array:
            x = nn.elu(nn.Conv(width, (size,), kernel_init=GLOROT)(x))
            return nn.BatchNorm(not train, momentum=self.momentum, epsilon=1e-3)(x)

        batch, time, channels, samples = inputs.shape
        x, skips = inputs.mT.reshape(batch, -1, channels), []
        for width in self.widths[:-1]:
            x = block(x, width, 9)
            skips.append(x)
            x = nn.max_pool(jnp.pad(x, [(0, 0), (x.shape[1] % 2, 0), (0, 0)]), (2,), (2,))
        x = block(x, self.widths[-1], 9)
        for skip in reversed(skips):
            _, length, width = skip.shape
            x = block(jnp.repeat(x, 2, axis=1), width, 2)[:, :length]
            x = block(jnp.concatenate([x, skip], axis=-1), width, 9)
        x = jnp.tanh(nn.Dense(self.widths[0], kernel_init=GLOROT)(x))
        x = x.reshape(batch, time, samples, -1).mean(axis=2)
        x = nn.elu(nn.Dense(len(jsleep.STAGES), kernel_init=GLOROT)(x))
        return nn.Dense(len(jsleep.STAGES), kernel_init=GLOROT)(x)


class Network(nn.Module):
    """Trains each sequence on one of the `pairs` of channels, and predicts with the mean over all of them."""

    unet: nn.Module
    pairs: tuple[tuple[int, ...], ...]
    noise: float

    def __call__(
        self, inputs: Float[Array, "batch time channels samples"], train: bool
    ) -> Float[Array, "batch time classes"]:
        pairs = jnp.array(self.pairs)

        def one_pair(key: Array, sequence: Array) -> Array:
            key, pair_key = jax.random.split(key)
            return with_noise(key, sequence[:, jax.random.choice(pair_key, pairs)], self.noise)

        def vote(unet: nn.Module, _: None, pair: Array) -> tuple[None, Array]:
            return None, nn.log_softmax(unet(inputs[:, :, pair], train=False))

        if train:
            keys = jax.random.split(self.make_rng("dropout"), len(inputs))
            return self.unet(jax.vmap(one_pair)(keys, inputs), train=True)
        _, votes = nn.scan(vote, variable_broadcast=True)(self.unet, None, pairs)
        return nn.logsumexp(votes, axis=0) - math.log(len(pairs))


@dataclasses.dataclass(frozen=True, kw_only=True)
class USleep(jsleep.Config):
    """The defaults are the authors', but for the schedule: theirs is made for thousands of nights, and a GPU.

    Attributes:
      depth: how often the signal is halved in length.
      filters: sets the first block's width. Each further block is wider by the root of 2.
      norm_momentum: the decay of the batch norms' running statistics. Lower it for a few hundred updates.
      batch_size: the sequences in a batch.
      sequence_length: the epochs in a sequence.
      draws: the sequences in a pass. With 0, they hold as many epochs as the training nights do.
      noise: the chance that noise replaces a stretch of a training sequence, and that it replaces a channel.
    """

    name: ClassVar[str] = "usleep"
    paper_values: ClassVar[Mapping[str, Any]] = {
        "learning_rate": 1e-7,
        "epochs": 12_000,
        "draws": 28_571,
        "batch_size": 64,
    }
    quick: ClassVar[Mapping[str, Any]] = {
        "simulated_subjects": 8,
        "simulated_epochs": 120,
        "folds": 2,
        "epochs": 5,
        "learning_rate": 5e-3,
        "depth": 6,  # All 12 levels take minutes to compile on a CPU.
        "sequence_length": 2,
        "norm_momentum": 0.9,
        "validation": 0.0,
    }
    tiny: ClassVar[Mapping[str, Any]] = {"depth": 1, "filters": 3, "batch_size": 4, "sequence_length": 3}

    depth: int = 12
    filters: int = 5
    norm_momentum: float = 0.99

    epochs: int = 500
    learning_rate: float = 1e-3
    batch_size: int = 8
    sequence_length: int = 35
    draws: int = 0
    noise: float = 0.1
    validation: float = 0.1
    patience: int = 200

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_positive("depth", "filters", "batch_size", "sequence_length")
        self.require_fraction("norm_momentum", "noise", "validation")
        if min(self.draws, self.patience) < 0:
            raise jsleep.InputError("draws and patience must be 0 or more.")

    def preferred_channels(self) -> list[list[str]]:
        return [["Fpz-Cz", "Pz-Oz", "EOG horizontal"], ["Fpz-Cz"]]

    def build(self, source: jsleep.Source) -> jsleep.System:
        jsleep.require_signals(self.name, source, refused=["EMG"])
        is_eog = [jsleep.data.channel_kind(channel) == "EOG" for channel in source.channels]
        groups = [[i for i, own in enumerate(is_eog) if own == kind] for kind in sorted(set(is_eog))]
        counts = itertools.accumulate(range(self.depth), lambda n, _: int(n * 2**0.5), initial=self.filters)
        unet = UNet(tuple(int(count * 1.67**0.5) for count in counts), self.norm_momentum)
        length = self.sequence_length
        phase = jsleep.Phase(
            name=self.name,
            network=Network(unet, tuple(itertools.product(*groups)), self.noise),
            batches=jsleep.Sequences(
                self.batch_size, length, length // 2, sampling="balanced", draws=self.draws
            ),
            epochs=self.epochs,
            optimizer=optax.amsgrad(self.learning_rate),
            keep_best=True,
            patience=self.patience,
        )
        split = jsleep.Split(validation=self.validation)
        return jsleep.System(
            fs=128,
            lowest_fs=70,
            depends_on_gain=False,
            inputs=functools.partial(scaled, self.drop_flat_epochs),
            input_settings={"usable": self.drop_flat_epochs},
            split=split,
            paper_split=split,
            phases=(phase,),
        )


EXPERIMENT = USleep()
