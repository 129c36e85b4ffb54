"""What every network must do, with plain kernels and with fast ones."""

import functools

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jsleep import models
from jsleep.kernels.numerics import Numerics
from jsleep.kernels.rewriting import for_device, with_fast_layers
from jsleep.training.system import cross_entropy
from tests.models.small import (
    BATCH,
    FULL,
    KEY,
    LABELS,
    SMALL,
    TIME,
    arguments_of,
    call,
    cases,
    compiled,
    example,
    random_variables,
    taking,
)

# A gap, a short sequence and an empty one.
PADDED = np.array([[1, 1, 1], [1, 0, 1], [1, 1, 1], [1, 1, 0], [1, 0, 0], [0, 0, 0]], bool)


def training_loss(name, params, x, mask=PADDED, labels=LABELS):
    """As the loop takes it. Also the logits, the carry and the new statistics."""
    network, variables, _ = example(name)

    def forward(params, x, mask, labels):
        weights = jax.tree.map(lambda leaf: leaf.astype(x.dtype), variables | {"params": params})
        return call(network, weights, x, mask=mask, labels=labels, train=True)

    logits, carry, changed = with_fast_layers(forward)(params, x, mask, labels)
    loss = cross_entropy(logits, labels, mask) + sum(jax.tree.leaves(changed.get("losses")))
    return loss, (jnp.where(mask[..., None], logits, 0), carry, changed)


@functools.cache
def gradients(name, kernels):
    """`(params, x, mask, labels) -> ((loss, outputs), gradients)`, compiled once."""
    program = compiled(for_device(jax.value_and_grad(functools.partial(training_loss, name), has_aux=True)))

    def run(*arguments):
        with Numerics(kernels).applied():
            return jax.device_get(program(*arguments))

    return run


def flat(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def apart(found, expected):
    return np.linalg.norm(flat(found) - flat(expected)) / np.linalg.norm(flat(expected))


def test_every_public_network_is_in_this_suite():
    parts = {"BiRNN", "ChannelPairs", "Dropout", "EpochCNN", "LSTM", "MaskedBatchNorm"}
    assert set(models.__all__) - parts == set(SMALL)


@pytest.mark.parametrize("name", SMALL)
def test_it_is_a_flax_module_that_needs_only_its_inputs(name):
    network, variables, x = example(name)
    assert isinstance(network, nn.Module) and set(variables) <= {"params", "batch_stats"}
    assert set(arguments_of(network)) <= {"mask", "train", "carry", "labels"}
    output = jax.eval_shape(network.apply, variables, x)
    logits, _ = output if "carry" in arguments_of(network) else (output, None)
    assert (logits.shape, logits.dtype) == ((BATCH, TIME, 3), np.float32)


@pytest.mark.parametrize("name", cases())
def test_fast_and_plain_kernels_start_from_the_same_weights_and_train_to_the_same_losses(name):
    network, _, x = example(name)
    starts, losses, slopes = {}, {}, {}
    for kernels in ("plain", "fast"):
        with Numerics(kernels).applied():
            params = starts[kernels] = jax.device_get(compiled(network.init)(KEY, x)["params"])
        losses[kernels] = []
        for _ in range(10):
            (loss, _), found = gradients(name, kernels)(params, x, PADDED, LABELS)
            slopes.setdefault(kernels, found)
            losses[kernels].append(loss)
            rate = 0.02 / np.linalg.norm(flat(found))
            params = jax.tree.map(lambda weight, slope, rate=rate: weight - rate * slope, params, found)
    jax.tree.map(np.testing.assert_array_equal, starts["fast"], starts["plain"])
    assert apart(slopes["fast"], slopes["plain"]) < 1e-3
    np.testing.assert_allclose(losses["fast"], losses["plain"], rtol=1e-3)
    assert losses["plain"][-1] < 0.99 * losses["plain"][0]


@pytest.mark.parametrize("name", cases(quick=["FeatureBiLSTM"]))
def test_plain_kernels_have_jvp_and_second_derivatives_in_float32_and_float64(name):
    """Along one direction in the weights and the inputs. Differences check float64, and float64 checks float32."""
    _, variables, x = example(name)
    rng = np.random.default_rng(2)
    point = variables["params"], x
    direction = jax.tree.map(lambda leaf: rng.standard_normal(leaf.shape, np.float32), point)
    with_gradient = for_device(jax.value_and_grad(lambda point: training_loss(name, *point)[0]))
    program = compiled(lambda point, direction: jax.jvp(with_gradient, [point], [direction]))

    def at(step, dtype):
        tangent = jax.tree.map(lambda leaf: leaf.astype(dtype), direction)
        moved = jax.tree.map(lambda leaf, change: leaf.astype(dtype) + step * change, point, tangent)
        with jax.enable_x64(dtype == "float64"), Numerics("plain").applied():
            values, derivatives = jax.device_get(program(moved, tangent))
        assert all(leaf.dtype == dtype for leaf in jax.tree.leaves(derivatives))
        return values, derivatives

    step = 1e-7
    ahead, behind = (at(sign * step, "float64")[0] for sign in (1, -1))
    # Of the loss, and of its gradient.
    for after, before, double, single in zip(
        ahead, behind, at(0, "float64")[1], at(0, "float32")[1], strict=True
    ):
        assert apart(double, (flat(after) - flat(before)) / (2 * step)) < 1e-6
        assert apart(single, double) < 1e-3


@pytest.mark.parametrize("name", cases(taking("mask")))
def test_a_network_that_takes_the_mask_ignores_what_padding_holds(name):
    _, variables, x = example(name)
    other = x.copy()
    other[~PADDED] = x[0, 0]
    before = gradients(name, "fast")(variables["params"], x, PADDED, LABELS)
    after = gradients(name, "fast")(variables["params"], other, PADDED, np.where(PADDED, LABELS, 0))
    assert np.isfinite(flat(before)).all()
    np.testing.assert_array_equal(flat(after), flat(before))


@pytest.mark.parametrize("name", cases(taking("carry")))
def test_a_carry_of_zeros_is_a_fresh_start_and_any_other_is_not(name):
    network, variables, x = example(name)
    predict = compiled(lambda carry: network.apply(variables, x, carry=carry))
    fresh, carry = predict(None)
    np.testing.assert_allclose(predict(jax.tree.map(np.zeros_like, carry))[0], fresh, atol=1e-6)
    assert np.abs(predict(carry)[0] - fresh).max() > 1e-3


@pytest.mark.parametrize("name", taking("labels"))
def test_a_prediction_reads_no_label(name):
    network, variables, x = example(name)
    program = jax.jit(lambda labels: network.apply(variables, x, labels=labels)).lower(LABELS)
    assert "@main()" in program.as_text(), "jit drops an argument that the result does not depend on"


@pytest.mark.slow
def test_sleepeegnet_trains_on_the_previous_labels_and_never_on_an_epochs_own():
    _, variables, x = example("SleepEEGNet")
    changed = LABELS.copy()
    changed[:, 1] = (LABELS[:, 1] + 1) % 3
    train = functools.partial(gradients("SleepEEGNet", "fast"), variables["params"], x, FULL)
    first, second = (train(labels)[0][1][0] for labels in (LABELS, changed))
    np.testing.assert_array_equal(first[:, :2], second[:, :2])
    assert np.abs(first[:, 2] - second[:, 2]).max() > 1e-4


def test_sleepeegnet_attends_to_real_epochs_only():
    network, variables, x = example("SleepEEGNet")
    _, sown = compiled(functools.partial(network.apply, mutable="intermediates"))(variables, x, PADDED)
    (weights,) = jax.device_get(sown["intermediates"]["attention"])
    np.testing.assert_allclose(weights.sum(-1), 1, atol=1e-6)
    assert weights.shape == (BATCH, TIME, TIME) and not weights[1, :, 1].any() and not weights[3, :, 2].any()


def test_usleep_trains_on_one_random_pair_and_predicts_with_the_mean_over_all():
    pairs = ((0, 1), (0, 3), (2, 1), (2, 3))
    network = models.ChannelPairs(models.USleep(depth=1, filters=3), pairs, noise=0)
    x = np.random.default_rng(0).standard_normal((40, 1, 4, 16), np.float32)
    variables = random_variables(network, x)
    of_unet = {name: values["unet"] for name, values in variables.items()}
    each = compiled(lambda pair: jax.nn.softmax(network.unet.apply(of_unet, pair)))
    voted = compiled(lambda x: jax.nn.softmax(network.apply(variables, x)))(x)
    np.testing.assert_allclose(voted, np.mean([each(x[:, :, pair]) for pair in pairs], axis=0), atol=1e-5)

    channels = np.broadcast_to(np.arange(4.0)[:, None], x.shape)
    passing = network.clone(unet=lambda x, train: x)
    seen = compiled(lambda x: passing.apply({}, x, True, rngs=KEY))(channels)
    assert {tuple(pair) for pair in np.asarray(seen)[:, 0, :, 0].tolist()} == set(pairs)


@pytest.mark.parametrize("channels", [1, 2])
def test_usleeps_noise_replaces_stretches_and_one_of_two_channels(channels):
    x = np.random.default_rng(1).standard_normal((2, channels, 500), np.float32)
    add_noise = jax.vmap(lambda key: models.usleep.with_noise(key, x, 0.1))
    noisy = np.asarray(compiled(add_noise)(jax.random.split(KEY, 1000)))
    shares = (noisy != x).mean(axis=(1, 3))
    assert np.mean(shares.min(axis=1) > 0) == pytest.approx(0.1, abs=0.03) and shares.min(axis=1).max() < 0.34
    np.testing.assert_allclose((shares == 1).mean(axis=0), 0.05 * (channels - 1), atol=0.025)
    assert noisy[noisy != x].std() == pytest.approx(0.01, rel=0.05)


def test_cnn1ds_averaging_start_tells_fast_waves_from_slow_ones_whatever_their_phase():
    network = models.CNN1D(5, (16, 8, 7, 8), (5, 3, 13, 7), dense=8, averaging_start=True, input_gain=True)
    hertz, phase = np.array([[2], [2], [20], [20]]), np.array([[0], [2], [0], [2]])
    x = np.float32(0.5 + 0.2 * np.sin(2 * np.pi * hertz * np.arange(3000) / 100 + phase))[:, None, None]
    logits = np.asarray(compiled(network.init_with_output)(KEY, x)[0])[:, 0]
    assert np.linalg.norm(logits[0] - logits[2]) > max(0.1, 10 * np.linalg.norm(logits[::2] - logits[1::2]))
