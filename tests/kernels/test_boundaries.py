"""Only kernels/ asks what the device is, and nothing reaches into JAX."""

import ast
from pathlib import Path

import pytest

import jsleep

PACKAGE = Path(jsleep.__file__).parent
QUESTIONS = {"default_backend", "device_kind", "memory_stats", "platform", "platform_dependent"}


@pytest.fixture(scope="module")
def nodes():
    trees = {path.relative_to(PACKAGE): ast.parse(path.read_bytes()) for path in PACKAGE.rglob("*.py")}
    return [(path, node) for path, tree in trees.items() for node in ast.walk(tree)]


def dotted_names(node):
    if isinstance(node, ast.Attribute):
        return [ast.unparse(node)]
    if isinstance(node, ast.Import):
        return [alias.name for alias in node.names]
    if isinstance(node, ast.ImportFrom):
        return [f"{node.module}.{alias.name}" for alias in node.names]
    return []


def test_one_file_asks_what_the_device_is(nodes):
    asking = {
        path.as_posix()
        for path, node in nodes
        for name in dotted_names(node)
        if name.rpartition(".")[2] in QUESTIONS
        and name not in ("platform", "sys.platform", "platform.platform")
    }
    assert asking == {"kernels/device.py"}


def test_no_name_of_jax_is_private_or_replaced(nodes):
    used = [
        (f"{path}:{node.lineno}", name.split("."), node)
        for path, node in nodes
        for name in dotted_names(node)
        if name.split(".")[0] in ("jax", "jaxlib", "jnp", "lax", "core", "flax", "nn")
    ]
    private = [at for at, parts, _ in used if any(p.startswith("_") and not p.endswith("__") for p in parts)]
    replaced = [at for at, _, node in used if isinstance(getattr(node, "ctx", None), ast.Store | ast.Del)]
    assert used and not private and not replaced
