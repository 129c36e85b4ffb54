"""With plain kernels, forward mode and second derivatives go from a model's probabilities back to the signal."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jsleep import load_model
from tests.tiny import ROOT
from tests.transforms.signals import eeg_like

pytestmark = pytest.mark.slow
STORED = ROOT / "tests" / "fixtures" / "format-2" / "models"


def derivatives(model, signals, direction):
    """The log probability of wake and its gradient, and the derivatives of both along `direction`."""

    def wake(signals):
        return jnp.log(model.apply(signals, np.ones(len(signals), bool))[:, 0]).sum()

    return jax.jvp(jax.value_and_grad(wake), [signals], [direction])


@pytest.mark.parametrize(
    ("name", "dtype"), [("frft_bilstm", "float64"), ("cascaded_lstm", "float64"), ("nightnet", "float32")]
)
def test_they_go_through_each_set_of_features(name, dtype):
    model = load_model(STORED / name, kernels="plain")
    signals = jax.ShapeDtypeStruct((3, len(model.channels), 30 * model.fs), dtype)
    with jax.enable_x64(dtype == "float64"):
        found = jax.eval_shape(functools.partial(derivatives, model), signals, signals)
    assert {leaf.dtype.name for leaf in jax.tree.leaves(found)} == {dtype}


def test_the_starters_equal_finite_differences_in_float64():
    signals, direction = (eeg_like(4, 1, 3000, seed=seed).astype(float) for seed in (0, 1))
    model, step = load_model("starter", kernels="plain"), 1e-8  # No float32 on the way could resolve this.
    with jax.enable_x64():
        function = jax.jit(functools.partial(derivatives, model))
        slope, curvature = jax.device_get(function(signals, direction)[1])
        ahead, behind = (
            jax.device_get(function(signals + h * direction, direction)[0]) for h in (step, -step)
        )
    expected = [(a - b) / (2 * step) for a, b in zip(ahead, behind, strict=True)]
    assert slope == pytest.approx(expected[0], rel=1e-4)
    assert np.linalg.norm(curvature - expected[1]) < 1e-4 * np.linalg.norm(expected[1])
