"""How a program computes: with which kernels, and in which precision."""

import contextlib
from collections.abc import Iterator
from typing import Literal, NamedTuple

import jax

Kernels = Literal["fast", "plain"]
Precision = Literal["float32", "bfloat16", "fast"]


class Numerics(NamedTuple):
    """The settings of the same names.

    With `as_accelerator`, a CPU takes the forms that are meant for a GPU or TPU, so that it can check them.
    """

    kernels: Kernels = "fast"
    precision: Precision = "float32"
    deterministic: bool = False
    as_accelerator: bool = False

    @contextlib.contextmanager
    def applied(self) -> Iterator[None]:
        """What is traced inside follows these settings."""
        with (
            _current(self),
            jax.default_matmul_precision("highest" if self.precision == "float32" else "default"),
        ):
            yield


# It is part of the key of JAX's caches, so a function is traced again for other settings.
_current = jax.make_user_context(Numerics(kernels="plain"))


def current() -> Numerics:
    """The settings in effect. A network that is called outside jsleep's own programs is plain."""
    return _current.value
