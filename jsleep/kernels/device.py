"""What the device is, and the choices that follow from it."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.experimental.xla_metadata import set_xla_metadata

from jsleep.kernels import numerics

# The float32 values in a CPU's widest vector.
VECTOR = 16
_CPU_OPTIONS = {
    # XLA stops at 256 bits unless asked. A processor without AVX-512 ignores this.
    "xla_cpu_prefer_vector_width": 512,
    # Spares each turn of a loop the copies of its state.
    "xla_cpu_copy_insertion_use_region_analysis": True,
}
# For a program that runs only once, whose compilation is most of its cost.
_UNOPTIMISED = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 0}


def kind() -> str:
    """cpu, gpu or tpu."""
    return jax.default_backend()


def names() -> list[str]:
    """The model of each device, such as "NVIDIA H100"."""
    return [device.device_kind for device in jax.devices()]


def on_cpu() -> bool:
    """Whether to take the forms that suit a CPU."""
    return kind() == "cpu" and not numerics.current().as_accelerator


def uses_fast_kernels() -> bool:
    """They are written for a CPU. An accelerator gets the plain layers, for which XLA has kernels of its own."""
    return numerics.current().kernels == "fast" and on_cpu()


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
