import functools
import threading

import jax
import numpy as np
import pytest
import scipy.signal

from jsleep import runtime, transforms
from jsleep.features.nightly import filter_night, map_epochs, usable_quantiles
from tests.transforms.signals import eeg_like


def test_nights_of_any_length_compile_once_and_keep_their_gaps():
    shapes = []

    @jax.jit
    def totals(x):
        shapes.append(x.shape)
        return x.sum(-1)

    for epochs in (0, 1, 64, 150):
        x = eeg_like(epochs, 2, 10)
        expected = x.sum(-1)
        x[::7, 1, 3], x[5:6, 0, 0], expected[::7], expected[5:6] = np.nan, np.inf, np.nan, np.nan
        np.testing.assert_allclose(map_epochs(totals, x), expected, atol=1e-3)
    assert len(shapes) == 1


def test_threads_give_each_epoch_its_own_result_and_run_only_on_request(monkeypatch):
    monkeypatch.setattr(runtime, "cpu_count", lambda: 2)
    monkeypatch.setattr(threading, "main_thread", lambda thread=threading.current_thread(): thread)  # noqa: B008
    signals, callers = np.arange(46.0).reshape(23, 2), set()
    signals[[0, 9]] = np.nan

    def total(chunk):
        callers.add(threading.get_ident())
        return chunk.sum(1)

    np.testing.assert_array_equal(map_epochs(total, signals, 4), signals.sum(1))
    assert callers == {threading.get_ident()}
    np.testing.assert_array_equal(map_epochs(total, signals, 4, threads=True), signals.sum(1))
    assert len(callers) > 1


def test_counts_become_floats_so_that_a_gap_is_not_a_count():
    x = np.array([[1, -1, 1], [np.nan, 0, 0]])
    np.testing.assert_array_equal(map_epochs(transforms.zero_crossings, x), [2, np.nan])


@pytest.mark.parametrize("traced", [False, True])
@pytest.mark.parametrize("zero_phase", [True, False])
@pytest.mark.parametrize(
    "design",
    [(1, (0.5, 35), 200, "bandpass"), (10, (0.3, 35), 200, "bandpass"), (12, (49, 51), 200, "bandstop")],
)
def test_each_stretch_of_each_channel_equals_scipy(design, zero_phase, traced):
    sos, x = transforms.butterworth(*design), eeg_like(30, 2, 6000) + 100
    x[25, 0, 17] = x[27, 0] = np.nan
    original = x.copy()
    filtering = functools.partial(filter_night, sos=sos, zero_phase=zero_phase)
    ours = np.asarray((jax.jit(filtering) if traced else filtering)(x))
    np.testing.assert_array_equal(x, original)
    assert ours.dtype == np.float32
    assert np.isnan(ours[[25, 27], 0]).all()
    for where in (np.s_[:25, 0], np.s_[26:27, 0], np.s_[28:, 0], np.s_[:, 1]):
        expected = (scipy.signal.sosfiltfilt if zero_phase else scipy.signal.sosfilt)(sos, x[where].ravel())
        np.testing.assert_allclose(
            ours[where].ravel(), expected, atol=(3e-5 if traced else 1e-5) * expected.std()
        )


def test_traced_epochs_keep_their_gaps_and_give_them_no_gradient():
    x = eeg_like(150, 2, 10)
    x[::7, 1, 3] = np.nan

    def norms(x):
        return map_epochs(lambda chunk: jax.numpy.linalg.norm(chunk, axis=(1, 2)), x)

    expected = np.linalg.norm(x, axis=(1, 2))
    np.testing.assert_allclose(jax.jit(norms)(x), expected, rtol=1e-5)
    slopes = jax.jit(jax.grad(lambda x: norms(x).sum()))(x)
    np.testing.assert_allclose(slopes, np.nan_to_num(x / expected[:, None, None]), atol=1e-5)


@pytest.mark.parametrize("quantiles", [usable_quantiles, jax.jit(usable_quantiles)])
def test_quantiles_are_those_of_the_usable_epochs_outside_gaps(quantiles):
    x, usable = eeg_like(20, 3), np.arange(20) % 3 > 0
    x[1, 0] = np.nan
    expected = np.quantile(x[2:][usable[2:]], [0, 0.3, 1], axis=0)
    np.testing.assert_allclose(quantiles(x, usable, [0.0, 0.3, 1.0]), expected, rtol=1e-5)
    np.testing.assert_array_equal(quantiles(x, usable & False, [0.0, 0.3, 1.0]), np.zeros((3, 3)))
