"""Would nightnet gain from FRFT features whose orders are learned?

    jsleep train --experiment=experiments/nightnet/learned_frft.py --data=DATA/ucd-nights

The transform has to run inside the network, on raw epochs, at every step.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jsleep import transforms
from jsleep.config import setting
from jsleep.data.night import Night
from jsleep.errors import InputError
from jsleep.experiment import Sweep
from jsleep.features.nightnet import night_features
from jsleep.models import MaskedBatchNorm
from jsleep.systems.nightnet import Nightnet
from jsleep.training.system import Source, System

_SAMPLES = 1500  # An epoch at 50 Hz.
_SLICES = 10


def with_raw_epochs(night: Night) -> np.ndarray:
    raw = night.signals.reshape(*night.signals.shape[:2], _SAMPLES, -1).mean(-1)
    raw = raw - raw.mean(-1, keepdims=True)
    return np.concatenate([night_features(night), raw / (raw.std(-1, keepdims=True) + 1e-9)], axis=-1)


class WithFrft(nn.Module):
    """Adds to a network's inputs the log energy in ten slices of each fractional domain."""

    network: nn.Module
    orders: tuple[float, ...]

    @nn.compact
    def __call__(self, inputs: tuple[Array, Array], mask: Array, labels: Array | None, train: bool) -> Array:
        features, raw = inputs
        if self.orders:
            domains = transforms.frft(raw, self.param("orders", lambda _: jnp.array(self.orders)))
            energy = (
                (domains.real**2 + domains.imag**2).reshape(*mask.shape, -1, _SAMPLES // _SLICES).mean(-1)
            )
            features = jnp.concatenate([features, MaskedBatchNorm()(jnp.log(energy + 1e-6), mask, train)], -1)
        return self.network(features, mask, labels, train)


@dataclasses.dataclass(frozen=True, kw_only=True)
class NightnetWithFrft(Nightnet):
    name: ClassVar[str] = "nightnet_with_frft"
    tiny: ClassVar[Mapping[str, Any]] = {**Nightnet.tiny, "simulated_epochs": 16, "sequence_length": 8}
    orders: tuple[float, ...] = setting((), "where the learned orders start.")

    def network(self) -> nn.Module:
        return WithFrft(super().network(), self.orders)

    def build(self, source: Source) -> System:
        if source.feature_names is not None:
            raise InputError("The FRFT needs recordings, not feature tables.")
        system = super().build(source)
        phase: Any = system.phases[0]

        def project(fitted: Mapping[str, Array], inputs: Array) -> Any:
            scaling = jax.tree.map(lambda values: values[..., :-_SAMPLES], fitted)
            return phase.project(scaling, inputs[..., :-_SAMPLES]), inputs[..., -_SAMPLES:]

        extended = dataclasses.replace(phase, project=project)
        return dataclasses.replace(system, inputs=with_raw_epochs, phases=(extended,))  # type: ignore[arg-type]


EXPERIMENT = Sweep(
    title="nightnet with learned FRFT orders",
    base=NightnetWithFrft(folds=2, batch_size=2, least_updates=6),
    variants={"nightnet": {}, "with two learned orders": {"orders": (0.3, 0.6)}},
    against_first=True,
)
