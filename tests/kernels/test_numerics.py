"""What `kernels` and `precision` promise, for a network with every layer that has a fast form."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

from jsleep import transforms
from jsleep.kernels.numerics import Numerics
from jsleep.kernels.rewriting import for_device, with_fast_layers
from jsleep.models.layers import Dropout, MaskedBatchNorm
from jsleep.models.recurrent import LSTM

RNG = np.random.default_rng(0)
X = RNG.standard_normal((2, 96, 1), np.float32)
MASK = np.arange(6) < np.array([[5], [3]])
KEY = jax.random.key(0)


class Network(nn.Module):
    @nn.compact
    def __call__(self, x):
        x = jnp.tanh(nn.max_pool(nn.Conv(3, (5,), 2)(x), (8,), (8,)))
        x = MaskedBatchNorm()(Dropout(0.2)(nn.Conv(3, (3,))(x), True), MASK, True)
        return nn.Dense(2)(LSTM(2, peepholes=True)(x, MASK)[0])


@pytest.fixture(scope="module")
def flat():
    """The weights as one vector, and the loss as a function of that, wrapped as training wraps it."""
    variables = jax.jit(Network().init)(KEY, X)
    weights, unravel = ravel_pytree(variables["params"])

    def loss(weights):
        collections = {**variables, "params": unravel(weights)}
        y, _ = Network().apply(collections, X.astype(weights.dtype), rngs={"dropout": KEY}, mutable=True)
        return jnp.square(y - 1).mean()

    return np.asarray(weights), with_fast_layers(loss)


def stepped(flat, numerics):
    with numerics.applied():
        return jax.jit(for_device(jax.value_and_grad(flat[1])))(flat[0])


def apart(found, expected):
    return np.linalg.norm(np.asarray(found) - expected) / np.linalg.norm(expected)


def test_fast_and_plain_give_the_same_weights_loss_and_gradients(flat):
    with Numerics("fast").applied():
        np.testing.assert_array_equal(ravel_pytree(jax.jit(Network().init)(KEY, X)["params"])[0], flat[0])
    for fast, plain in zip(stepped(flat, Numerics("fast")), stepped(flat, Numerics("plain")), strict=True):
        assert apart(fast, plain) < 1e-4


@pytest.mark.parametrize(
    ("dtype", "step", "limit"),
    [pytest.param("float32", 1e-3, 2e-2, marks=pytest.mark.slow), ("float64", 1e-6, 1e-7)],
)
def test_plain_kernels_have_forward_and_second_derivatives_that_equal_differences(flat, dtype, step, limit):
    weights, loss = flat[0].astype(dtype), for_device(flat[1])
    direction = np.random.default_rng(1).standard_normal(len(weights)).astype(dtype) / len(weights) ** 0.5
    with jax.enable_x64(dtype == "float64"), Numerics("plain").applied():
        derivatives = jax.jit(lambda weights: jax.jvp(jax.value_and_grad(loss), [weights], [direction]))
        (_, found), (ahead, _), (behind, _) = (
            jax.device_get(derivatives(weights + sign * step * direction)) for sign in (0, 1, -1)
        )
    for derivative, after, before in zip(found, ahead, behind, strict=True):
        assert derivative.dtype == dtype and apart(derivative, (after - before) / (2 * step)) < limit


def rounded(values):
    return np.asarray(values).astype(jnp.bfloat16).astype(float)


def dense(x, kernel, **precision):
    return jnp.dot(x, kernel, **precision)


def convolution(x, kernel, **precision):
    """The same product, as a kernel of one sample."""
    layout = ("NWC", "WIO", "NWC")
    return jax.lax.conv_general_dilated(
        x[None], kernel[None], (1,), "VALID", None, None, layout, **precision
    )[0]


@pytest.mark.parametrize("product", [dense, convolution])
@pytest.mark.parametrize(("kernels", "as_accelerator"), [("fast", False), ("plain", False), ("fast", True)])
def test_bfloat16_rounds_operands_both_ways_unless_they_ask_for_a_precision(product, kernels, as_accelerator):
    a, b, d = RNG.standard_normal((3, 16, 16), np.float32)

    def both_ways(a, b, d, **precision):
        y, pull_back = jax.vjp(with_fast_layers(lambda a, b: product(a, b, **precision)), a, b)
        return y, *pull_back(d)

    with Numerics(kernels, "bfloat16", as_accelerator=as_accelerator).applied():
        found = jax.jit(for_device(lambda *abd: both_ways(*abd) + both_ways(*abd, precision="highest")))(
            a, b, d
        )
    expected = [y for a, b, d in (rounded([a, b, d]), (a, b, d)) for y in (a @ b, d @ b.T, a.T @ d)]
    for values, exact in zip(found, expected, strict=True):
        assert values.dtype == np.float32 and apart(values, exact) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("kernels", ["fast", "plain"])
def test_bfloat16_changes_a_networks_gradients_a_little_and_a_prediction_stays_differentiable(flat, kernels):
    exact, found = (stepped(flat, Numerics(kernels, precision))[1] for precision in ("float32", "bfloat16"))
    assert found.dtype == np.float32 and 1e-4 < apart(found, exact) < 0.1
    with Numerics(kernels, "bfloat16").applied():
        assert apart(jax.jit(jax.grad(for_device(flat[1])))(flat[0]), exact) < 0.1


def test_bfloat16_leaves_a_transform_at_full_precision():
    def energies(x):
        return transforms.band_energies(x, 100, ((1, 4), (4, 30)))

    with Numerics(precision="bfloat16").applied():
        found = jax.jit(for_device(energies))(X[..., 0])
    assert apart(found, energies(X[..., 0])) < 1e-6
