import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import torch
from hypothesis import example, given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from experiments.benchmarks import torch_networks
from jsleep.models import layers
from jsleep.models.layers import Dropout, MaskedBatchNorm, matmul
from jsleep.models.recurrent import LSTM, BiRNN, State
from jsleep.models.time_loop import steps_in_use
from jsleep.training.optimizers import clip_by_global_norm

RNG = np.random.default_rng(0)
X = RNG.standard_normal((3, 6, 4), np.float32)
LENGTHS = [6, 2, 4]
MASK = np.arange(6) < np.array(LENGTHS)[:, None]
KEY = jax.random.key(0)


def close(found, expected):
    expected = expected.detach().numpy() if isinstance(expected, torch.Tensor) else expected
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-5)


def packed(x):
    return torch.nn.utils.rnn.pack_padded_sequence(x, LENGTHS, batch_first=True, enforce_sorted=False)


def unpacked(y):
    return torch.nn.utils.rnn.pad_packed_sequence(y, batch_first=True)[0]


# From 256 units, the recurrent kernel's rows are staggered, and each weight's gradient is a product of its own.
@pytest.mark.parametrize("hidden", [5, 256])
def test_a_masked_bilstm_with_carried_state_and_all_its_gradients_equal_pytorchs_packed_one(hidden):
    layer = LSTM(hidden, bidirectional=True, forget_bias=1.0)
    params = jax.device_get(jax.jit(layer.init)(KEY, X, MASK)["params"])
    first = RNG.standard_normal((2, 2, 3, hidden), np.float32)
    affine = RNG.standard_normal((2, 4), np.float32)

    def loss(params, x, first, affine):
        state = tuple(State(*first[:, direction]) for direction in range(2))
        y, last = layer.apply({"params": params}, x, MASK, state, tuple(affine))
        y = jnp.where(MASK[..., None], y, 0)
        return (y**3).sum() + sum(h.sum() + (c**2).sum() for h, c in last), y

    garbage = np.where(MASK[..., None], X, 1e30)
    gradients, y = jax.jit(jax.grad(loss, range(4), has_aux=True))(params, garbage, first, affine)

    peer = torch_networks.lstm(params, 1.0)
    x, state, (scale, shift) = leaves = [torch.tensor(a, requires_grad=True) for a in (X, first, affine)]
    expected, (h, c) = peer(packed(x * scale + shift), tuple(state))
    ((unpacked(expected) ** 3).sum() + h.sum() + (c**2).sum()).backward()
    close(y, unpacked(expected))
    for found, leaf in zip(gradients[1:], leaves, strict=True):
        close(found, leaf.grad)
    for found, weight in zip(torch_networks.lstm(gradients[0]).parameters(), peer.parameters(), strict=True):
        if weight.requires_grad:
            close(found.detach(), weight.grad)


def test_a_masked_step_between_real_ones_is_skipped_with_peepholes_too():
    layer = LSTM(3, bidirectional=True, peepholes=True)
    variables = jax.jit(layer.init)(KEY, X, MASK)
    real = np.array([1, 0, 0, 1, 1, 0], bool)

    def gradient(x, real):
        def loss(variables):
            return (layer.apply(variables, x, np.tile(real, (3, 1)))[0][:, real] ** 3).sum()

        return jax.jit(jax.value_and_grad(loss))(variables)

    jax.tree.map(close, gradient(X, real), gradient(X[:, real], real[real]))


@functools.cache
def peephole_lstm_and_its_definition():
    """Each gives the outputs, the last states and all gradients. The definition is a plain scan."""
    layer = LSTM(3, bidirectional=True, peepholes=True)

    def ours(params, x, first, mask):
        return layer.apply({"params": params}, x, mask, tuple(State(*own) for own in first))

    def defined(params, x, first, mask):
        def step(name, state, inputs):
            (h, c), (x, real), peepholes = state, inputs, params[f"{name}_peepholes"][:, None]
            z = x @ params[f"{name}_input_kernel"] + h @ params[f"{name}_recurrent_kernel"]
            i, f, g, o = jnp.split(z + params[f"{name}_bias"][None], 4, 1)
            kept, added = jax.nn.sigmoid(f + peepholes[1] * c), jax.nn.sigmoid(i + peepholes[0] * c)
            new_c = kept * c + added * jnp.tanh(g)
            new_h = jax.nn.sigmoid(o + peepholes[2] * new_c) * jnp.tanh(new_c)
            state = State(jnp.where(real[:, None], new_h, h), jnp.where(real[:, None], new_c, c))
            return state, state.h

        steps = x.swapaxes(0, 1), mask.T
        last, outputs = zip(
            *(
                jax.lax.scan(functools.partial(step, name), State(*own), steps, reverse=name == "backward")
                for name, own in zip(("forward", "backward"), first, strict=True)
            ),
            strict=True,
        )
        return jnp.concatenate(outputs, -1).swapaxes(0, 1), last

    def with_gradients(function, params, x, first, mask):
        results, pull_back = jax.vjp(functools.partial(function, mask=mask), params, x, first)
        return results, pull_back(jax.tree.map(jnp.cos, results))

    each_mask = (
        jax.vmap(functools.partial(with_gradients, f), (None, None, None, 0)) for f in (ours, defined)
    )
    return jax.jit(layer.init)(KEY, X, MASK)["params"], *map(jax.jit, each_mask)


@given(arrays(bool, (2, 3, 6), fill=st.just(True)), st.integers(0, 6), st.integers(0, 6))
@example(np.ones((2, 3, 6), bool), 0, 0)
@example(np.ones((2, 3, 6), bool), 1, 4)
def test_padding_at_the_end_of_a_batch_holds_the_state_and_passes_gradients_on(masks, one, other):
    params, ours, defined = peephole_lstm_and_its_definition()
    masks = masks & (np.arange(6) < np.array([one, other])[:, None, None])
    first = np.random.default_rng(1).standard_normal((2, 2, 3, 3), np.float32)
    jax.tree.map(close, ours(params, X, first, masks), defined(params, X, first, masks))


def test_folds_under_vmap_share_one_length_of_loop():
    masks = np.arange(6)[None, :, None] < np.array([2, 5, 0])[:, None, None]
    assert [steps_in_use(mask) for mask in masks] == [2, 5, 0]
    assert jax.vmap(steps_in_use, out_axes=None)(masks) == 5


@pytest.mark.parametrize("largest", [0.5, 100.0])
@pytest.mark.parametrize("scale", [0.0, 1.0])
def test_clipping_equals_optaxs_and_keeps_the_same_state(largest, scale):
    gradients = {"a": scale * X, "b": scale * X[0, 0]}
    ours, theirs = clip_by_global_norm(largest), optax.clip_by_global_norm(largest)
    assert ours.init(gradients) == theirs.init(gradients)
    jax.tree.map(close, *(own.update(gradients, own.init(gradients)) for own in (ours, theirs)))


@pytest.mark.parametrize("narrow", [False, True])
@pytest.mark.parametrize("shapes", [((10, 512), (512, 512)), ((2, 2048, 64), (2, 64, 5))])
def test_large_products_and_their_gradients_equal_numpys_on_either_processor(monkeypatch, narrow, shapes):
    monkeypatch.setattr(layers, "narrow_cpu", lambda: narrow)
    a, b = (RNG.standard_normal(shape, np.float32) for shape in shapes)

    def with_gradients(a, b):
        y, pull_back = jax.vjp(lambda a, b: matmul(a, b, jnp.float32), a, b)
        return y, *pull_back(y)

    y = a.astype(float) @ b
    for found, expected in zip(jax.jit(with_gradients)(a, b), (y, y @ b.mT, a.mT @ y), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-5 * np.abs(expected).max())


def test_the_birnn_equals_pytorchs():
    layer = BiRNN(5)
    params = jax.jit(layer.init)(KEY, X, MASK)["params"]
    peer = torch.nn.RNN(4, 5, batch_first=True, bidirectional=True)
    weights = {}
    for ours, theirs in [("forward", "l0"), ("backward", "l0_reverse")]:
        weights[f"weight_ih_{theirs}"] = params[f"{ours}_input_kernel"].T
        weights[f"weight_hh_{theirs}"] = params[f"{ours}_recurrent_kernel"].T
        weights[f"bias_ih_{theirs}"], weights[f"bias_hh_{theirs}"] = params[f"{ours}_bias"], np.zeros(5)
    peer.load_state_dict({name: torch.tensor(np.array(value)) for name, value in weights.items()})
    y, last = jax.jit(layer.apply)({"params": params}, X, MASK)
    expected, h = peer(packed(torch.tensor(X)))
    close(y[MASK], unpacked(expected)[MASK])
    close(np.stack(last), h)


def test_batch_norm_equals_pytorchs_on_the_real_positions_of_large_features():
    x = np.where(MASK[..., None], X * np.float32([1, 1, 1e4, 1e-3]) + np.float32([0, 9, 1e7, 0]), -3e8)
    layer, peer = MaskedBatchNorm(), torch.nn.BatchNorm1d(4).double()
    variables = jax.jit(lambda: layer.init(KEY, x, MASK, False))()
    apply = jax.jit(lambda v, mask, train: layer.apply(v, x, mask, train, mutable=True), static_argnums=2)
    for train in (True, False):
        y, variables = apply(variables, MASK, train)
        expected = peer.train(train)(torch.tensor(x[MASK]).double()).detach()
        np.testing.assert_allclose(y[MASK], expected, rtol=1e-3, atol=1e-3)
        close(variables["batch_stats"]["mean"], peer.running_mean)
        close(variables["batch_stats"]["var"], peer.running_var)
    y, unchanged = apply(variables, np.zeros_like(MASK), True)
    assert np.isfinite(y).all()
    jax.tree.map(np.testing.assert_array_equal, unchanged, variables)


@pytest.mark.parametrize("rate", [0.2, 0.5])
def test_dropout_keeps_the_mean_and_is_independent_across_places_and_keys(rate):
    def dropped(key):
        return Dropout(rate).apply({}, jnp.ones((256, 128)), True, rngs={"dropout": key})

    y = np.asarray(jax.jit(jax.vmap(dropped))(jax.random.split(KEY, 8)))
    close(np.unique(y), [0, 1 / (1 - rate)])
    assert np.mean(y == 0) == pytest.approx(rate, abs=0.004)
    for axis in range(3):
        assert abs(np.corrcoef(y.ravel(), np.roll(y, 1, axis).ravel())[0, 1]) < 0.008
    np.testing.assert_array_equal(Dropout(rate).apply({}, X, False), X)
