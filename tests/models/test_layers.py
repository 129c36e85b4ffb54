"""The shared layers against PyTorch's, with plain kernels and with fast ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
import torch

from jsleep.kernels.numerics import Numerics
from jsleep.kernels.rewriting import with_fast_layers
from jsleep.models.layers import Dropout, MaskedBatchNorm, wavelets
from jsleep.models.recurrent import LSTM, BiRNN, State, Weights, lstm_step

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


def in_pytorchs_form(params):
    """The weights of both directions, by PyTorch's names. Its second bias is zero."""
    weights = {}
    for ours, theirs in [("forward", "l0"), ("backward", "l0_reverse")]:
        weights[f"weight_ih_{theirs}"] = params[f"{ours}_input_kernel"].T
        weights[f"weight_hh_{theirs}"] = params[f"{ours}_recurrent_kernel"].T
        weights[f"bias_ih_{theirs}"] = params[f"{ours}_bias"]
        weights[f"bias_hh_{theirs}"] = 0 * params[f"{ours}_bias"]
    return {name: torch.tensor(np.array(value)) for name, value in weights.items()}


# With more units than positions in the batch, each weight's gradient is a product of its own.
@pytest.mark.parametrize(("kernels", "hidden"), [("plain", 5), ("fast", 5), ("fast", 24)])
def test_a_masked_bilstm_with_carried_state_and_all_its_gradients_equal_pytorchs_packed_one(kernels, hidden):
    layer = LSTM(hidden, bidirectional=True, forget_bias=1.0)
    params = jax.device_get(jax.jit(layer.init)(KEY, X, MASK)["params"])
    first = RNG.standard_normal((2, 2, 3, hidden), np.float32)
    affine = RNG.standard_normal((2, 1, 1, 4), np.float32)

    def loss(params, x, first, affine):
        state = tuple(State(*first[:, direction]) for direction in range(2))
        y, last = layer.apply({"params": params}, x * affine[0] + affine[1], MASK, state)
        y = jnp.where(MASK[..., None], y, 0)
        return (y**3).sum() + sum(h.sum() + (c**2).sum() for h, c in last), y

    garbage = np.where(MASK[..., None], X, 1e30)
    with Numerics(kernels).applied():
        gradient = jax.jit(jax.grad(with_fast_layers(loss), range(4), has_aux=True))
        gradients, y = gradient(params, garbage, first, affine)

    peer = torch.nn.LSTM(4, hidden, batch_first=True, bidirectional=True)
    peer.load_state_dict(in_pytorchs_form(params))
    peer.bias_hh_l0.data[hidden : 2 * hidden] = peer.bias_hh_l0_reverse.data[hidden : 2 * hidden] = 1.0
    x, state, (scale, shift) = leaves = [torch.tensor(a, requires_grad=True) for a in (X, first, affine)]
    expected, (h, c) = peer(packed(x * scale + shift), tuple(state))
    ((unpacked(expected) ** 3).sum() + h.sum() + (c**2).sum()).backward()
    close(y, unpacked(expected))
    for found, leaf in zip(gradients[1:], leaves, strict=True):
        close(found, leaf.grad)
    for name, found in in_pytorchs_form(gradients[0]).items():
        if not name.startswith("bias_hh"):
            close(found, getattr(peer, name).grad)


def test_peepholes_show_the_old_memory_to_two_gates_and_the_new_to_the_output_gate():
    shapes = [(4, 8), (2, 8), (8,), (3, 2), (3, 2), (3, 2)]
    *weights, h, c = (RNG.standard_normal(shape, np.float32) for shape in shapes)
    i, f, g, o = np.split(X[:, 0] @ weights[0] + h @ weights[1] + weights[2], 4, axis=1)
    (to_i, to_f, to_o), sigmoid = weights[3], scipy.special.expit
    new_c = sigmoid(f + to_f * c) * c + sigmoid(i + to_i * c) * np.tanh(g)
    found = jax.jit(lstm_step)(Weights(*weights), State(h, c), X[:, 0])
    close(found.c, new_c)
    close(found.h, sigmoid(o + to_o * new_c) * np.tanh(new_c))


def test_a_masked_step_between_real_ones_is_skipped():
    layer = LSTM(3, bidirectional=True)
    variables, real = jax.jit(layer.init)(KEY, X), np.array([1, 0, 0, 1, 1, 0], bool)
    outputs, last = jax.jit(layer.apply)(variables, X, np.tile(real, (3, 1)))
    jax.tree.map(close, (outputs[:, real], last), jax.jit(layer.apply)(variables, X[:, real]))


def test_the_birnn_equals_pytorchs():
    layer = BiRNN(5)
    params = jax.jit(layer.init)(KEY, X, MASK)["params"]
    peer = torch.nn.RNN(4, 5, batch_first=True, bidirectional=True)
    peer.load_state_dict(in_pytorchs_form(params))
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


def test_wavelets_pass_their_own_band_and_no_offset():
    kernel = np.asarray(jax.jit(lambda key: wavelets(200)(key, (800, 1, 9)))(jax.random.key(0)))[:, 0]
    peaks = np.abs(np.fft.rfft(kernel, 8000, axis=0)).argmax(0) * 200 / 8000
    np.testing.assert_allclose(peaks, np.geomspace(0.5, 30, 9), atol=0.06)
    np.testing.assert_allclose(kernel.sum(0), 0, atol=1e-4)
