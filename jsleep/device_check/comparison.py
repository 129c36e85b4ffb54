"""Comparing the devices' results with the CPU's, and saying how they agree.

Layers choose their form by the default backend, so the CPU's results come from a process that sees only the CPU.
"""

import collections
import concurrent.futures
import contextlib
import multiprocessing
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jsleep import runtime, systems, transforms
from jsleep.device_check import training_steps, transform_outputs
from jsleep.errors import InputError, suggestion
from jsleep.kernels import device
from jsleep.training.stack import Stack

# Limits of the relative difference. TF32 is off by 3e-4 in a product, and bfloat16 by 2e-3.
_PRODUCT = 2e-5
_TRANSFORM = 1e-3
# Rounding can tip a ReLU or a pooling, which changes a gradient by more than it does the loss.
_STEP = {"loss": 1e-4, "gradients": 1e-2, "state": 1e-3}
# Arrays this much smaller than the largest gradient are rounding noise, as for a bias before a batch norm.
_NOISE = 1e-3
_MOST_CPU_DEVICES = 8

# Calls a function with arguments in the CPU's process.
OnCpu = Callable[..., Any]


class Finding(NamedTuple):
    name: str
    agrees: bool
    text: str


def check(names: Sequence[str] = ()) -> list[str]:
    """Prints a line for each check that `names` choose, or for all, and returns the names of those that fail."""
    chosen = _chosen(names)
    runtime.configure()
    print(_introduction(), flush=True)
    findings = []
    with _cpu_process() as on_cpu:
        for name in chosen:
            for finding in _findings(name, on_cpu):
                print(f"{'ok' if finding.agrees else 'FAILED':7}{finding.name:25} {finding.text}", flush=True)
                findings.append(finding)
    if failed := [finding.name for finding in findings if not finding.agrees]:
        print(f"\nFailed, {len(failed)} of {len(findings)}: {', '.join(failed)}.")
    else:
        remark = " No accelerator was checked." if _only_cpu() else ""
        print(f"\nPassed, {len(findings)} of {len(findings)}.{remark}")
    return failed


def difference(found: np.ndarray, expected: np.ndarray, least: float = 0.0) -> float:
    """The norm of the difference over that of `expected`, or over `least`. It is infinite if either has a NaN."""
    if found.shape != expected.shape or not (np.isfinite(found).all() and np.isfinite(expected).all()):
        return np.inf
    wide = expected.astype(np.result_type(expected, np.float64))
    return float(np.linalg.norm(found - wide) / max(float(np.linalg.norm(wide)), least, 1e-30))


def _only_cpu() -> bool:
    return device.kind() == "cpu"


def _chosen(names: Sequence[str]) -> list[str]:
    groups = {"devices": ["devices"], "transforms": transforms.__all__, "systems": list(systems.NAMES)}
    known = groups | {name: [name] for group in groups.values() for name in group}
    if unknown := [name for name in names if name not in known]:
        raise InputError(f"There is no check {unknown[0]!r}. {suggestion(unknown[0], known)}")
    return list(dict.fromkeys(member for name in names or groups for member in known[name]))


def _introduction() -> str:
    if _only_cpu():
        return (
            f"JAX {jax.__version__} finds no GPU or TPU here, only the CPU. If there is one, install JAX for it, "
            "and check JAX_PLATFORMS.\nThe forms meant for accelerators are run on the CPU, under vmap, and "
            "compared with the CPU's own.\nFigures are relative differences.\n"
        )
    listed = ", ".join(f"{count} x {name}" for name, count in collections.Counter(device.names()).items())
    return (
        f"JAX {jax.__version__} finds {listed}, with {device.memory_bytes() / 2**30:.0f} GB to use on each.\n"
        "Figures are relative differences from the CPU.\n"
    )


@contextlib.contextmanager
def _cpu_process() -> Iterator[OnCpu]:
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, context, initializer=_see_only_cpu) as pool:
        yield lambda *call: pool.submit(*call).result()


def _see_only_cpu() -> None:
    jax.config.update("jax_platforms", "cpu")
    runtime.configure(cpu_devices=min(runtime.cpu_count(), _MOST_CPU_DEVICES))
    if not _only_cpu():
        raise RuntimeError("JAX had chosen its devices before it could be limited to the CPU.")


def _findings(name: str, on_cpu: OnCpu) -> Iterator[Finding]:
    try:
        if name == "devices":
            yield from _products()
        elif name in systems.NAMES:
            for trial, expected in on_cpu(training_steps.on_cpu, name):
                yield _step(trial, expected)
        else:
            yield _transform(name, on_cpu)
    except Exception as error:  # A program that does not compile or fit is a finding, and the rest go on.
        yield Finding(name, False, f"{type(error).__name__}: {str(error).strip()[:500]}")


def _products() -> Iterator[Finding]:
    """A product on each device, compiled as training is, against NumPy's in float64."""
    stack = Stack(jax.device_count())
    a, b = np.random.default_rng(0).standard_normal((2, stack.size, 256, 256), np.float32)
    products = stack.get(stack.map(jax.numpy.matmul)(*stack.put((a, b))))
    for unit, found, expected in zip(stack.devices, products, a.astype(float) @ b, strict=True):
        apart = difference(found, expected)
        text = f"float32 product {_figure(apart, _PRODUCT)}"
        yield Finding(f"{device.kind()}:{unit.id}", apart <= _PRODUCT, text)


def _transform(name: str, on_cpu: OnCpu) -> Finding:
    if name not in transform_outputs.SETTINGS:
        return Finding(name, False, "this check has no settings for it")
    expected = on_cpu(transform_outputs.on_cpu, name)
    apart, where = _worst(transform_outputs.on_devices(name), expected)
    return Finding(name, apart <= _TRANSFORM, _figure(apart, _TRANSFORM, where))


def _step(trial: training_steps.Trial, expected: training_steps.Stepped) -> Finding:
    found = training_steps.on_devices(trial)
    agrees, texts = True, []
    for part, limit in _STEP.items():
        if arrays := expected.results[part]:
            apart, where = _worst(found.results[part], arrays, _NOISE if part == "gradients" else 0.0)
            agrees &= apart <= limit
            texts.append(f"{part} {_figure(apart, limit, where)}")
    speed = f"{expected.rate:,.0f} examples a second on the CPU"
    if found.rate:
        speed = f"{found.rate:,.0f} examples a second with {found.n_folds} folds (CPU {expected.rate:,.0f})"
    return Finding(trial.name, agrees, f"{', '.join(texts)}; {speed}")


def _worst(
    found: Mapping[str, np.ndarray], expected: Mapping[str, np.ndarray], noise: float = 0.0
) -> tuple[float, str]:
    """The largest difference in any array of any fold, and where it is. Found folds repeat the expected in turn."""
    least = noise * max(float(np.linalg.norm(array[0])) for array in expected.values())
    return max(
        (difference(array, arrays[fold % len(arrays)], least), f"{name} of fold {fold}")
        for name, arrays in expected.items()
        for fold, array in enumerate(found[name])
    )


def _figure(apart: float, limit: float, where: str = "") -> str:
    if apart <= limit:
        return f"{apart:.0e}"
    size = f"differs by {apart:.1e}" if np.isfinite(apart) else "is not finite"
    place = f" in {where}" if where else ""
    return f"{size}{place} (limit {limit:.0e})"
