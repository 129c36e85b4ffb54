"""Flax's convolutions and pools keep their values and gradients, and stay out of XLA's slow loops."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal

from jsleep.kernels.numerics import Numerics
from jsleep.kernels.rewriting import for_device, with_fast_layers

slow = pytest.mark.slow


def pooled(layer, size, padding="VALID"):
    return nn.Sequential([layer, lambda x: nn.max_pool(x, (size,), (size,), padding)])


def case(name, layer, shape, form, marks=()):
    """`form` is what the fast program holds: `patches`, Fourier `tiles`, the `fused` pool, or XLA's `convolution`."""
    return pytest.param(layer, shape, form, id=name, marks=marks)


CASES = [
    case("strided", nn.Conv(4, (5,), 2), (3, 20, 2), "patches"),
    case("causal", nn.Conv(4, (3,), padding="CAUSAL"), (3, 20, 2), "patches", slow),
    case("stride beyond the kernel", nn.Conv(4, (2,), 5, padding="VALID"), (3, 23, 2), "patches", slow),
    case("cropping", nn.Conv(4, (3,), padding=[(-2, 1)]), (3, 20, 2), "patches", slow),
    case("wide", nn.Conv(64, (8,)), (2, 61, 64), "tiles"),
    case("wide and strided", nn.Conv(64, (13,), 2, "VALID"), (2, 150, 32), "tiles", slow),
    case("long", nn.Conv(4, (40,)), (3, 50, 1), "convolution", slow),
    case("narrow", nn.Conv(4, (9,)), (1, 8192, 3), "convolution"),
    case("narrow and even", nn.Conv(4, (2,)), (1, 8192, 3), "convolution", slow),
    case("pooled", pooled(nn.Conv(4, (3,)), 4, "SAME"), (3, 21, 2), "patches"),
    case("pooled with a rest", pooled(nn.Conv(4, (3,)), 4), (3, 23, 2), "patches", slow),
    case("widely pooled", pooled(nn.Conv(4, (13,), 3), 8, "SAME"), (3, 103, 2), "fused"),
    case("widely pooled with a rest", pooled(nn.Conv(3, (5,), 1, "VALID"), 9), (2, 50, 1), "fused", slow),
    case("dilated", nn.Conv(4, (3,), kernel_dilation=2), (3, 20, 2), "convolution", slow),
    case("depthwise 2-D", nn.Conv(4, (2, 3), feature_group_count=2), (3, 4, 9, 2), "convolution"),
    case("transposed", nn.ConvTranspose(4, (3,), (2,)), (3, 10, 2), "convolution", slow),
    case("under remat", nn.remat(nn.Conv)(4, (5,)), (3, 20, 2), "patches", slow),
]


def gradients(apply):
    return jax.value_and_grad(lambda *arguments: jnp.sin(apply(*arguments)).sum(), (0, 1))


def random_variables(layer, x):
    rng, shapes = np.random.default_rng(1), jax.eval_shape(layer.init, jax.random.key(0), x)
    return jax.tree.map(lambda leaf: 0.1 * rng.standard_normal(leaf.shape, np.float32), shapes)


def assert_close(found, expected):
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-4, atol=1e-4 + 1e-5 * np.abs(b).max())


@pytest.mark.parametrize(("layer", "shape", "form"), CASES)
def test_a_layers_values_and_gradients_are_flaxs_in_its_fast_form(layer, shape, form):
    x = np.random.default_rng(0).standard_normal(shape, np.float32)
    variables = random_variables(layer, x)
    with Numerics().applied():
        lowered = jax.jit(for_device(gradients(with_fast_layers(layer.apply)))).lower(variables, x)
        found = lowered.compile()(variables, x)
    assert_close(found, jax.jit(gradients(layer.apply))(variables, x))

    program, space = lowered.as_text(), "0, 1" if len(shape) == 4 else "0"
    lines = [line for line in program.splitlines() if "stablehlo.convolution" in line]
    assert all(f"[b, {space}, f]x[{space}, i, o]->[b, {space}, f]" in line for line in lines)
    assert "select_and_scatter" not in program and not any("x8192x" in line for line in lines)
    signs = {"convolution": "convolution", "fused": "while", "patches": "gather", "tiles": "dot_general"}
    assert next(name for name, sign in signs.items() if f"stablehlo.{sign}" in program) == form


@slow
@pytest.mark.parametrize(("channels", "pool"), [(2, 2), (2, 8), (64, 2)])
def test_folds_under_vmap_equal_scipy(channels, pool):
    rng, layer = np.random.default_rng(0), pooled(nn.Conv(channels, (8,), padding="VALID"), pool)
    x = rng.standard_normal((2, 1, 71, channels), np.float32)
    kernels = 0.1 * rng.standard_normal((2, 8, channels, channels), np.float32)

    def apply(x, kernel):
        return layer.apply({"params": {"layers_0": {"kernel": kernel, "bias": jnp.ones(channels)}}}, x)

    with Numerics().applied():
        found = jax.jit(jax.vmap(with_fast_layers(apply)))(x, kernels)
    for fold in range(2):
        y = np.hstack(
            [scipy.signal.correlate(x[fold, 0], k, "valid") for k in kernels[fold].transpose(2, 0, 1)]
        )
        assert_close(found[fold, 0], 1 + y.reshape(-1, pool, channels).max(axis=1))


def test_a_tie_passes_its_gradient_to_the_first_as_xla_does():
    def total(x):
        return nn.max_pool(x, (3,), (3,)).sum()

    x = np.ones((1, 6, 1), np.float32)
    with Numerics().applied():
        found = jax.jit(jax.grad(with_fast_layers(total)))(x)
    assert found.ravel().tolist() == jax.jit(jax.grad(total))(x).ravel().tolist() == [1, 0, 0, 1, 0, 0]


@pytest.mark.parametrize("shape", [(7, 20), (3, 7, 20)])
def test_a_dense_layer_with_few_outputs_keeps_its_gradients(shape):
    layer, x = nn.Dense(5), np.random.default_rng(0).standard_normal(shape, np.float32)
    variables = random_variables(layer, x)
    with Numerics().applied():
        lowered = jax.jit(for_device(gradients(layer.apply))).lower(variables, x)
    assert "optimization_barrier" in lowered.as_text()
    assert_close(lowered.compile()(variables, x), jax.jit(gradients(layer.apply))(variables, x))
