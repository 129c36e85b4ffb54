"""Arrays and networks as people really hand them to `cross_validate`."""

import json

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
import scipy.signal

import jsleep
from jsleep import features, plots, transforms
from jsleep.features import selection
from jsleep.runs.arrays import dataset_of
from jsleep.training.network import apply
from tests.test_cross_validate import nights, quickly

pytestmark = pytest.mark.tiny_runs
COLUMNS = list("abcdefg")


def frames(inputs):
    return [pd.DataFrame(night, columns=COLUMNS) for night in inputs]


def test_columns_are_matched_by_name_or_refused():
    inputs, stages = nights()
    tables = frames(inputs)
    tables[2] = tables[2][COLUMNS[::-1]]
    np.testing.assert_allclose(dataset_of(tables, stages, None, 30)[0].inputs, np.concatenate(inputs), 1e-6)
    with pytest.raises(jsleep.InputError, match=r"inputs\[3\] names none"):
        dataset_of([*tables[:3], inputs[3]], stages, None, 30)
    tables[2] = tables[2].rename(columns={"c": "x"})
    with pytest.raises(jsleep.InputError, match=r"inputs\[2\] has other columns.*'c'"):
        dataset_of(tables, stages, None, 30)


def test_a_masked_input_is_a_gap_and_a_masked_stage_is_unscored():
    inputs, stages = nights()
    inputs[0][3, 1] = 9999
    inputs[0], stages[0] = (
        np.ma.masked_equal(inputs[0], 9999),
        np.ma.array(stages[0], mask=np.arange(45) == 5),
    )
    with pytest.warns(UserWarning, match="1 scored epochs are not finite or are masked"):
        dataset = dataset_of(inputs, stages, None, 30)[0]
    assert np.flatnonzero(dataset.labels < 0).tolist() == [3, 5] and np.flatnonzero(~dataset.usable) == [3]


def test_a_masked_sample_is_a_gap_in_a_night_and_in_a_figure():
    from matplotlib.figure import Figure

    x = np.random.default_rng(0).normal(size=(3, 1, 3000))
    x[1, 0, 5] = 9999
    masked, sos = np.ma.masked_equal(x, 9999), transforms.butterworth(2, (1, 30), 100)
    levels = jsleep.map_epochs(transforms.root_mean_square, masked)[:, 0]
    np.testing.assert_allclose(levels, [1, np.nan, 1], atol=0.05)
    filtered = jsleep.filter_night(masked, sos)
    np.testing.assert_allclose(filtered[2], scipy.signal.sosfiltfilt(sos, x[2]), atol=1e-4)
    assert features.nightly.usable_quantiles(masked[:, 0, 5], np.ones(3, bool), [1]) == x[::2, 0, 5].max()
    with pytest.raises(jsleep.InputError, match="masked"):
        selection.pca(masked[:, 0, :9])
    ax = plots.subject_scores(np.ma.array([0.7, -1], mask=[0, 1]), ax=Figure().subplots())
    assert ax.lines[0].get_ydata().tolist() == [0.7]


@pytest.mark.parametrize("subjects", [None, ["a", "b", "c", "d"]])
def test_a_copy_under_another_subject_is_refused(subjects):
    inputs, stages = nights()
    inputs[3], stages[3] = 2 * inputs[1][10:].astype(np.float32), stages[1][10:]
    with pytest.raises(jsleep.InputError, match=r"inputs\[3\] is a copy of inputs\[1\]"):
        dataset_of(inputs, stages, subjects, 30)
    assert dataset_of(inputs, stages, ["a", "S1", "c", "s1 "], 30)[0].subject_names == ("a", "S1", "c")


def test_the_digest_of_arrays_is_that_which_release_0_2_0_stored():
    inputs, stages = [np.arange(6.0).reshape(3, 2), np.ones((3, 2))], [[0, 1, 2], [2, 1, -1]]
    assert dataset_of(inputs, stages, [7.0, "b "], 30)[1] == "7a133f066d275e6dab69fe69c8f21a54"


class Training(nn.Module):
    @nn.compact
    def __call__(self, x, training=False):
        return nn.Dropout(0.5, deterministic=not training)(x)


class IsTraining(nn.Module):
    @nn.compact
    def __call__(self, x, *, is_training):
        return nn.Dropout(0.5, deterministic=not is_training)(x)


class Deterministic(nn.Module):
    @nn.compact
    def __call__(self, x, deterministic=False):
        return nn.Dropout(0.5, deterministic=deterministic)(x)


class WithAttribute(nn.Module):
    deterministic: bool = True

    @nn.compact
    def __call__(self, x):
        return nn.Dropout(0.5, deterministic=self.deterministic)(x)


@pytest.mark.parametrize("kind", [Training, IsTraining, Deterministic, WithAttribute])
def test_a_flag_by_any_usual_name_drops_out_in_training_alone(kind):
    phase = jsleep.Phase(
        name="net", network=kind(), batches=jsleep.Shuffled(2), epochs=1, optimizer=optax.sgd(1)
    )
    for train, values in {True: [0, 2], False: [1]}.items():
        found = apply(
            phase, {}, jnp.ones((2, 9, 5)), jnp.ones((2, 9), bool), train=train, key=jax.random.PRNGKey(0)
        )[0]
        assert np.unique(found).tolist() == values


def test_a_mouses_epochs_keep_their_length_and_unnamed_subjects_are_said_to_be_assumed(tmp_path):
    inputs, stages = nights()
    network = nn.Sequential([nn.Dense(5), nn.log_softmax])
    result = quickly(
        network, frames(inputs), stages, epoch_seconds=4, standardise=True, workdir=tmp_path / "run"
    )
    assert result.predictions.onset[:3].tolist() == [0, 4, 8]
    turned = frames(inputs)[0][COLUMNS[::-1]]
    np.testing.assert_array_equal(result.predict(turned), result.predict(inputs[0]))
    methods = (tmp_path / "run/manuscript/methods.md").read_text()
    assert "Epochs of 4 s" in methods and "jackknife" in methods

    jsleep.compare_runs([tmp_path / "run"], tmp_path / "out")
    found = json.loads((tmp_path / "out/comparison.json").read_text())["sleep_statistics"]["run"]
    assert found["total_sleep_time"]["reference"] == pytest.approx([(s > 0).sum() * 4 / 60 for s in stages])
    for folder in ("run", "out"):
        assert "taken as a different person" in (tmp_path / folder / "report.html").read_text()


def test_with_no_subject_to_spare_for_validation_training_is_as_without():
    inputs, stages = nights([20, 20])
    with pytest.warns(UserWarning, match="No subject can be spared"):
        asked = quickly(nn.Dense(5), inputs, stages, validation=0.3, epochs=2)
    np.testing.assert_equal(asked.probabilities, quickly(nn.Dense(5), inputs, stages, epochs=2).probabilities)
    assert asked.validation_subjects == [[], []]
