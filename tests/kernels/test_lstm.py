"""The fast LSTM equals the plain scan, and only a CPU gets it."""

import functools

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from jsleep.kernels.lstm import fast_lstm
from jsleep.kernels.numerics import Numerics
from jsleep.kernels.rewriting import for_device, with_fast_layers
from jsleep.models.layers import MaskedBatchNorm
from jsleep.models.recurrent import LSTM, State, Weights, plain_lstm

RNG = np.random.default_rng(0)
X = RNG.standard_normal((3, 6, 4), np.float32)
WEIGHTS = Weights(*(RNG.standard_normal(shape, np.float32) for shape in [(4, 8), (2, 8), (8,), (3, 2)]))
FIRST = State(*RNG.standard_normal((2, 3, 2), np.float32))
close = functools.partial(np.testing.assert_allclose, rtol=1e-4, atol=2e-5)


@functools.cache
def with_gradients(lstm, reverse):
    """For each of several masks, as for folds under `vmap`: the outputs, the last state and all gradients."""

    def of_mask(mask):
        results, pull_back = jax.vjp(lambda *arguments: lstm(*arguments, mask, reverse), X, WEIGHTS, FIRST)
        return jax.tree.leaves((results, pull_back(jax.tree.map(jnp.cos, results))))

    return jax.jit(lambda masks: of_mask(None) if masks is None else jax.vmap(of_mask)(masks))


def assert_equals_the_scan(masks, reverse):
    found, expected = (with_gradients(lstm, reverse)(masks) for lstm in (fast_lstm, plain_lstm))
    jax.tree.map(close, found, expected)


@pytest.mark.parametrize("reverse", [False, True])
@given(arrays(bool, (2, 3, 6), fill=st.just(True)), st.integers(0, 6), st.integers(0, 6))
@example(np.ones((2, 3, 6), bool), 0, 0)
@example(np.ones((2, 3, 6), bool), 1, 4)
def test_it_equals_the_scan_with_peepholes_any_mask_and_padding_at_the_end(reverse, masks, one, other):
    assert_equals_the_scan(masks & (np.arange(6) < np.array([one, other])[:, None, None]), reverse)


def test_it_equals_the_scan_without_a_mask():
    assert_equals_the_scan(None, reverse=False)


@pytest.mark.parametrize("reverse", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_wide_batch_equals_the_scan(reverse):
    rng = np.random.default_rng(1)
    x, first = rng.standard_normal((128, 5, 4), np.float32), rng.standard_normal((2, 128, 2), np.float32)
    mask = np.arange(5) < rng.integers(5, size=(128, 1))

    def gradients(lstm):
        results, pull_back = jax.vjp(lambda *each: lstm(*each, mask, reverse), x, WEIGHTS, State(*first))
        return jax.tree.leaves((results, pull_back(jax.tree.map(jnp.cos, results))))

    jax.tree.map(close, *(jax.jit(gradients, static_argnums=0)(lstm) for lstm in (fast_lstm, plain_lstm)))


@pytest.mark.parametrize(
    ("numerics", "is_fast"),
    [(Numerics(), True), (Numerics("plain"), False), (Numerics(as_accelerator=True), False)],
)
def test_only_a_cpu_with_fast_kernels_gets_a_gradient_that_is_written_out(numerics, is_fast):
    network = nn.Sequential([nn.Conv(2, (3,)), lambda x: nn.max_pool(x, (2,), (2,)), LSTM(2)])
    variables = jax.eval_shape(network.init, jax.random.key(0), X)
    with numerics.applied():
        program = str(jax.make_jaxpr(with_fast_layers(network.apply))(variables, X))
    assert ("custom_vjp" in program) == ("fast_lstm" in program) == is_fast


def test_after_a_batch_norm_it_takes_no_gradient_of_its_inputs():
    class Network(nn.Module):
        @nn.compact
        def __call__(self, x):
            return LSTM(2)(MaskedBatchNorm()(x, np.ones((3, 6), bool), False))[0].sum()

    variables = jax.eval_shape(Network().init, jax.random.key(0), X)

    def takes_that_gradient(wrap):
        def loss(params, statistics):
            return wrap(Network().apply)({"params": params, "batch_stats": statistics}, X)

        with Numerics().applied():
            program = jax.jit(jax.grad(loss)).lower(variables["params"], variables["batch_stats"]).as_text()
        return any("dot_general" in line and line.endswith("<18x4xf32>") for line in program.splitlines())

    assert takes_that_gradient(lambda function: function) and not takes_that_gradient(with_fast_layers)


@pytest.mark.slow
def test_an_ensemble_of_lstms_after_a_batch_norm_equals_the_plain_one():
    class Network(nn.Module):
        @nn.compact
        def __call__(self, x):
            members = nn.vmap(LSTM, {"params": 0}, {"params": True}, in_axes=None, axis_size=4)
            return members(2)(MaskedBatchNorm()(x, np.ones((3, 6), bool), False))[0]

    shapes = jax.eval_shape(Network().init, jax.random.key(0), X)
    variables = jax.tree.map(lambda leaf: RNG.random(leaf.shape, np.float32), shapes)
    with Numerics().applied():
        found = jax.jit(with_fast_layers(Network().apply))(variables, X)
    close(found, jax.jit(Network().apply)(variables, X))


def test_bfloat16_rounds_its_inputs_only_after_they_are_scaled_and_shifted():
    def outputs(x, scale, shift):
        return fast_lstm(x * scale + shift, WEIGHTS, FIRST, None, False)[0]

    arguments = X + 300, np.ones((1, 1, 4), np.float32), np.full((1, 1, 4), -300, np.float32)
    with Numerics(precision="bfloat16").applied():
        found = jax.jit(for_device(with_fast_layers(outputs)))(*arguments)
    close(found, plain_lstm(X, WEIGHTS, FIRST, None, False)[0], atol=0.02)
