"""What the device is, and the choices that follow from it."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata

_CPU_OPTIONS = {
    # XLA stops at 256 bits unless asked. A processor without AVX-512 ignores this.
    "xla_cpu_prefer_vector_width": 512,
    # Spares each turn of a loop the copies of its state.
    "xla_cpu_copy_insertion_use_region_analysis": True,
}
# For a program that runs only once, whose compilation is most of its cost.
_UNOPTIMISED = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 0}
# It is part of the key of JAX's caches, so a function is traced again when it changes.
_as_accelerator = jax.make_user_context(False)


def kind() -> str:
    """cpu, gpu or tpu."""
    return jax.default_backend()


def names() -> list[str]:
    """The model of each device, such as "NVIDIA H100"."""
    return [device.device_kind for device in jax.devices()]


def on_cpu() -> bool:
    """Whether to take the forms that suit a CPU."""
    return kind() == "cpu" and not _as_accelerator.value


def as_accelerator() -> contextlib.AbstractContextManager[Any]:
    """What is traced inside takes the forms meant for a GPU or TPU, so that a CPU can check them."""
    return _as_accelerator(True)


@functools.cache
def narrow_cpu() -> bool:
    """Whether this is an x86 processor without AVX-512.

    XLA has two kernels for products, and takes its general one if the left operand is transposed. With
    AVX-512 that is half as quick as the other. Without, it is as quick, and rearranges less beforehand.
    """
    simd: Any = np.show_config("dicts").get("SIMD Extensions", {})
    found = {*simd.get("baseline", ()), *simd.get("found", ())}
    return bool(found & {"AVX2", "X86_V3"}) and not found & {"AVX512F", "X86_V4"}


def memory_bytes() -> int:
    """The memory of one accelerator; 0 on a CPU."""
    return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", 0)


def batch_size(for_cpu: int) -> int:
    """A batch size that suits a CPU's cache, enlarged to keep an accelerator busy."""
    return for_cpu if on_cpu() else 16 * for_cpu


def unfused(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, which a CPU computes once, as it does the gradient.

    Otherwise XLA fuses it into each of its readers, and computes it again for every value that they read.
    A jitted function inside, such as `jnp.where`, is kept apart too, at the cost of a pass over memory.
    """
    if not on_cpu():
        return function(*arguments)
    with set_xla_metadata(inlineable="false"):
        return jax.jit(function)(*arguments)


def chunk_bytes() -> int:
    """The batches of one call: enough to hide its cost, and so few that a CPU answers SIGTERM within seconds."""
    return 2**25 if on_cpu() else 2**28


def suits_one_core(weight_bytes: int) -> bool:
    """Whether a network's products are too small for cores to share, so that each core had better take its own."""
    return on_cpu() and weight_bytes < 2**19


def compiler_options(deterministic: bool = False, once: bool = False) -> dict[str, Any]:
    """XLA's options for a program. One that runs only `once` is not optimised for a CPU."""
    if kind() == "gpu" and deterministic:
        return {"xla_gpu_deterministic_ops": True}
    wanted = (_CPU_OPTIONS | (_UNOPTIMISED if once else {})) if kind() == "cpu" else {}
    return {option: value for option, value in wanted.items() if _is_known(option, value)}


@functools.cache
def _is_known(option: str, value: Any) -> bool:
    """XLA's options come and go with its releases, and it refuses one that it lacks."""
    try:
        jax.jit(lambda: None, compiler_options={option: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
