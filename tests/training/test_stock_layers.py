"""Stock convolutions keep their values, and stay out of XLA's slow loop."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jsleep.kernels.rewriting import for_device, with_fast_layers

LAYERS = {
    "plain": (nn.Conv(4, (5,), 2), (3, 20, 2)),
    "causal": (nn.Conv(4, (3,), padding="CAUSAL"), (3, 20, 2)),
    "stride beyond the kernel": (nn.Conv(4, (2,), 5, padding="VALID"), (3, 23, 2)),
    "long": (nn.Conv(4, (40,)), (3, 50, 1)),
    "narrow": (nn.Conv(4, (9,)), (1, 8192, 3)),
    "narrow and even": (nn.Conv(4, (2,)), (1, 8192, 3)),
    "pooled": (nn.Sequential([nn.Dense(4), lambda x: nn.max_pool(x, (4,), (4,), "SAME")]), (3, 21, 2)),
    "pooled with a rest": (nn.Sequential([nn.Dense(4), lambda x: nn.max_pool(x, (4,), (4,))]), (3, 23, 2)),
    "dilated": (nn.Conv(4, (3,), kernel_dilation=2), (3, 20, 2)),
    "depthwise 2-D": (nn.Conv(4, (2, 3), feature_group_count=2), (3, 4, 9, 2)),
    "transposed": (nn.ConvTranspose(4, (3,), (2,)), (3, 10, 2)),
    "under remat": (nn.remat(nn.Conv)(4, (5,), kernel_dilation=2), (3, 20, 2)),
}


@pytest.mark.parametrize("name", LAYERS)
def test_a_convolutions_gradients_are_flaxs_and_use_only_the_fast_layout(name):
    layer, shape = LAYERS[name]
    x = np.random.default_rng(0).standard_normal(shape, np.float32)
    variables = jax.jit(layer.init)(jax.random.key(0), x)

    def gradients(wrap):
        return jax.value_and_grad(lambda *arguments: jnp.sin(wrap(layer.apply)(*arguments)).sum(), (0, 1))

    ours = jax.jit(for_device(gradients(with_fast_layers)))
    for a, b in zip(
        *map(jax.tree.leaves, (ours(variables, x), jax.jit(gradients(lambda f: f))(variables, x))),
        strict=True,
    ):
        np.testing.assert_allclose(a, b, rtol=1e-4, atol=1e-4 + 1e-5 * np.abs(b).max())
    program = ours.lower(variables, x).as_text()
    lines = [line for line in program.splitlines() if "stablehlo.convolution" in line]
    space = "0, 1" if len(shape) == 4 else "0"
    assert all(f"[b, {space}, f]x[{space}, i, o]->[b, {space}, f]" in line for line in lines)
    assert bool(lines) == (
        name not in ("plain", "causal", "stride beyond the kernel") and "pooled" not in name
    )
    assert "select_and_scatter" not in program and not any("x8192x" in line for line in lines)
