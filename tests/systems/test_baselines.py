"""The three baselines: their networks beside PyTorch's, and what each adds to a network."""

import ast
import inspect

import jax
import numpy as np
import pytest
import scipy.signal
import torch
from jsleep.training.stock import adapted

import jsleep
from experiments.benchmarks.torch_baselines import PEERS
from jsleep.systems import seqsleepnet, tinysleepnet, usleep
from jsleep.training.feed import Supply
from jsleep.training.predictor import Predictor
from jsleep.training.stack import Stack
from tests.systems.examples import EEG, QUICK, examples_of, night_of
from tests.tiny import tiny

PAIR = jsleep.Source(("C4-M1", "E1-M2"))
# Without dropout or noise, so that training can be compared.
SMALL = {
    "tinysleepnet": (EEG, (2, 3, 1, 3000), {"dropout": 0}),
    "usleep": (PAIR, (2, 3, 2, 3840), {"noise": 0, "depth": 2}),
    "seqsleepnet": (PAIR, (6, 3, 2, 29, 129), {"dropout": 0}),
}


def compiled(function):
    """Without optimisation, which would take longer than these few calls."""
    return jax.jit(function, compiler_options=QUICK)


def phase_of(name, source, **settings):
    return tiny(jsleep.systems.default_config(name), **settings).build(source).phases[0]


def random_variables(network, x):
    """No scale of one, bias of zero or equal statistics can hide a mistake."""
    rng = np.random.default_rng(0)

    def draw(path, leaf):
        values = rng.normal(0, 0.3, leaf.shape).astype(np.float32)
        return 1 + values**2 if path[-1].key in ("var", "scale") else values

    shapes = jax.eval_shape(network.init, jax.random.PRNGKey(0), x, np.ones(x.shape[:2], bool))
    return jax.tree.map_with_path(draw, shapes)


def normal(*shape):
    return jax.device_put(np.random.default_rng(1).standard_normal(shape, np.float32))


@pytest.mark.parametrize("module", [tinysleepnet, usleep, seqsleepnet])
def test_a_baseline_uses_only_public_names(module):
    for node in ast.walk(ast.parse(inspect.getsource(module))):
        if isinstance(node, ast.ImportFrom):
            assert not node.level and not node.module.startswith("jsleep")
        elif isinstance(node, ast.Import):
            assert not any(
                alias.name.startswith("jsleep.") or alias.asname == "jsleep" for alias in node.names
            )
        elif isinstance(node, ast.Attribute) and ast.unparse(node.value).startswith("jsleep"):
            owner = eval(ast.unparse(node.value), {"jsleep": jsleep})
            assert not inspect.ismodule(owner) or node.attr in owner.__all__


@pytest.mark.filterwarnings("ignore:Using padding='same':UserWarning")
@pytest.mark.parametrize("name", SMALL)
def test_outputs_gradients_and_statistics_equal_pytorchs(name):
    source, shape, settings = SMALL[name]
    flax, x, mask = phase_of(name, source, **settings).network, normal(*shape), np.ones(shape[:2], bool)
    network = adapted(flax)
    variables = random_variables(network, x)
    peer = PEERS[name](flax, variables)

    def loss(params):
        (logits, carry), changed = network.apply(
            variables | {"params": params}, x, mask, train=True, mutable=["batch_stats"]
        )
        # With the new statistics, and from the state that training left.
        return (logits**2).sum(), (logits, network.apply(variables | changed, x, mask, carry)[0])

    gradients, (trained, tested) = compiled(jax.grad(loss, has_aux=True))(variables["params"])
    expected = peer.train()(torch.tensor(np.array(x)))
    expected.square().sum().backward()
    np.testing.assert_allclose(trained, expected.detach(), atol=2e-4)
    ours = PEERS[name](flax, variables | {"params": gradients}).parameters()
    largest = max(weight.grad.abs().max() for weight in peer.parameters()).item()
    for found, (path, weight) in zip(ours, peer.named_parameters(), strict=True):
        np.testing.assert_allclose(found.detach(), weight.grad, rtol=2e-3, atol=1e-4 * largest, err_msg=path)
    # PyTorch's running variance has Bessel's correction, which shows in a batch of six sequences.
    expected = peer.eval()(torch.tensor(np.array(x))).detach().softmax(-1)
    np.testing.assert_allclose(jax.nn.softmax(tested), expected, atol=1e-2 if name == "seqsleepnet" else 2e-4)


def test_usleep_trains_on_one_random_pair_and_predicts_with_the_mean_over_all():
    source = jsleep.Source(("C3-M2", "E1-M2", "C4-M1", "E2-M1"))
    flax, x = phase_of("usleep", source, noise=0).network, normal(40, 1, 4, 16)
    pairs = [(0, 1), (0, 3), (2, 1), (2, 3)]
    variables = random_variables(adapted(flax), x)
    own = {name: values["unet"] for name, values in variables.items()}
    each = compiled(lambda pair: jax.nn.softmax(flax.unet.apply(own, pair, False)))
    voted = compiled(lambda: jax.nn.softmax(flax.apply(variables, x, False)))()
    np.testing.assert_allclose(voted, np.mean([each(x[:, :, pair]) for pair in pairs], axis=0), atol=1e-5)

    channels = np.broadcast_to(np.arange(4.0)[:, None], x.shape)
    passing = flax.clone(unet=lambda x, train: x)
    seen = compiled(lambda x: passing.apply({}, x, True, rngs=jax.random.key(0)))(channels)
    assert {tuple(pair) for pair in seen[:, 0, :, 0].tolist()} == set(pairs)


@pytest.mark.parametrize("channels", [1, 2])
def test_usleeps_noise_replaces_stretches_and_one_of_two_channels(channels):
    x, keys = np.array(normal(2, channels, 500)), jax.random.split(jax.random.key(0), 1000)
    noisy = np.asarray(compiled(jax.vmap(lambda key: usleep.with_noise(key, x, 0.1)))(keys))
    shares = (noisy != x).mean(axis=(1, 3))
    assert np.mean(shares.min(axis=1) > 0) == pytest.approx(0.1, abs=0.03) and shares.min(axis=1).max() < 0.34
    np.testing.assert_allclose((shares == 1).mean(axis=0), 0.05 * (channels - 1), atol=0.025)
    assert noisy[noisy != x].std() == pytest.approx(0.01, rel=0.05)


def test_usleep_scales_each_channel_by_its_quartiles_whatever_the_gaps():
    signals = np.array(normal(6, 3, 3840)) * np.array([50, 3, 0])[:, None] + 7
    signals[2], signals[0, 0, 0] = np.nan, 1e6
    scaled = np.delete(usleep.scaled(True, night_of(signals, 128)), 2, axis=0)
    low, median, high = np.percentile(scaled, (25, 50, 75), axis=(0, 2))
    np.testing.assert_allclose([median, high - low], [[0, 0, 0], [1, 1, 0]], atol=1e-5)
    assert scaled.max() == 20


def test_seqsleepnets_inputs_are_scipys_spectra_scaled_on_the_training_rows():
    signals = 30 * np.array(normal(5, 2, 3000))
    inputs, window = seqsleepnet.spectrograms(night_of(signals)), scipy.signal.windows.hamming(200)
    spectra = scipy.signal.stft(signals, 100, window, 200, 100, 256, boundary=None)[2] * window.sum()
    np.testing.assert_allclose(10 ** (inputs / 20), abs(spectra).mT, atol=1e-2)
    fitted = seqsleepnet.fit_scaling(examples_of(inputs, np.zeros(5, int), slice(3)))
    scaled = (inputs[:3] - fitted["mean"]) / fitted["scale"]
    np.testing.assert_allclose(scaled.mean(axis=(0, 2)), 0, atol=1e-4)
    np.testing.assert_allclose(scaled.std(axis=(0, 2)), 1, atol=1e-4)


def test_seqsleepnet_multiplies_the_probabilities_of_overlapping_sequences(monkeypatch):
    phase, rows = phase_of("seqsleepnet", EEG, sequence_length=2, batch_size=2), np.arange(3)
    outputs = np.float32([[[[0.6, 0.4], [0.9, 0.1]], [[0.5, 0.5], [0.3, 0.7]]]])
    predictor, plan = Predictor(phase, Stack(1), (1,)), phase.batches.prediction([rows])
    monkeypatch.setattr(predictor, "outputs", lambda *_: [outputs])
    (found,) = predictor.probabilities(None, Supply(rows), [plan], [rows])
    np.testing.assert_allclose(found, [[0.6, 0.4], [0.75, 0.25], [0.3, 0.7]], atol=1e-6)


def test_tinysleepnet_weights_n1_and_shifts_a_sequence_as_one_signal():
    phase, labels = phase_of("tinysleepnet", EEG), np.array([[0, 1, 1]])
    loss = compiled(phase.loss)(np.zeros((1, 3, 5)), labels, np.array([[True, True, False]]))
    assert loss == pytest.approx(np.log(5) * (1 + 1.5) / 2)
    x = np.broadcast_to(np.arange(6000.0).reshape(2, 1, 3000), (200, 2, 1, 3000))
    shifts = (x - compiled(phase.augment)(jax.random.key(0), x) + 3000).reshape(200, -1) % 6000 - 3000
    assert (shifts == shifts[:, :1]).all() and -300 <= shifts.min() < -250 and 250 < shifts.max() <= 300


@pytest.mark.parametrize(
    "name, source, settings, message",
    [
        ("tinysleepnet", PAIR, {}, "takes one EEG channel"),
        ("usleep", jsleep.Source(("C4-M1", "Chin1")), {}, "not made for EMG"),
        ("seqsleepnet", jsleep.Source((), ("delta",)), {}, "needs the recordings"),
        ("seqsleepnet", EEG, {"filters": 128}, "room for 127 filters"),
    ],
)
def test_what_a_baseline_cannot_take_is_refused(name, source, settings, message):
    with pytest.raises(jsleep.InputError, match=message):
        phase_of(name, source, **settings)
