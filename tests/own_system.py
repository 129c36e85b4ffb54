"""A user's system in two files, small enough to train in a second."""

SYSTEM = """
import dataclasses
from typing import ClassVar

import optax

import jsleep
import parts


@dataclasses.dataclass(frozen=True, kw_only=True)
class Mine(jsleep.Config):
    name: ClassVar[str] = "mine"
    epochs: int = 4
    learning_rate: float = 0.05

    def build(self, source):
        phase = jsleep.Phase(
            name="net",
            network=parts.Network(),
            batches=jsleep.Shuffled(16),
            epochs=self.epochs,
            optimizer=parts.optimizer(self.learning_rate),
            loss=parts.loss,
        )
        return jsleep.System(inputs=lambda night: parts.inputs(night), phases=(phase,))


EXPERIMENT = Mine()
"""

PARTS = """
import flax.linen as nn
import jax
import numpy as np
import optax

import jsleep

GAIN = {"all": 1.0}


def inputs(night):
    return GAIN["all"] * night.features


class Network(nn.Module):
    @nn.compact
    def __call__(self, x, train):
        x = nn.Dropout(0.1, deterministic=not train)(nn.relu(nn.Dense(16)(x)))
        return nn.Dense(5, kernel_init=nn.initializers.zeros)(x)


def loss(logits, labels, mask):
    return jsleep.cross_entropy(logits, labels, mask)


def optimizer(rate):
    return optax.adamw(optax.piecewise_constant_schedule(rate, {5000: 0.1}), weight_decay=1e-4)
"""


def write_system(folder, old="", new=""):
    """Writes both files, with `old` replaced by `new`, and returns the system's."""
    assert old in SYSTEM + PARTS
    folder.mkdir(exist_ok=True)
    for name, text in (("mine.py", SYSTEM), ("parts.py", PARTS)):
        (folder / name).write_text(text.replace(old, new) if old else text)
    for compiled in folder.glob("__pycache__/*"):  # Python tells an edit by its second and its size.
        compiled.unlink()
    return folder / "mine.py"
