import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal
from hypothesis import given, settings
from hypothesis import strategies as st

from jsleep.models import convolution, winograd
from jsleep.models.convolution import MaxPool, PooledConv, best_tile, convolve, output_length, wavelets


def normal(*shape, seed=0):
    return np.random.default_rng([seed, *shape]).standard_normal(shape, np.float32)


def with_gradients(function, *arguments):
    def both(*arguments):
        output, pull_back = jax.vjp(function, *arguments)
        return output, *pull_back(normal(*output.shape))

    return jax.jit(both)(*arguments)


def assert_same_as_xla(x, kernel, stride, padding):
    def reference(x, kernel):
        layout = ("NWC", "WIO", "NWC")
        return jax.lax.conv_general_dilated(x, kernel, (stride,), padding.upper(), dimension_numbers=layout)

    ours = with_gradients(lambda x, kernel: convolve(x, kernel, stride, padding), x, kernel)
    for found, expected in zip(ours, with_gradients(reference, x, kernel), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-5 * np.abs(expected).max())


@settings(max_examples=10)
@given(st.integers(0, 30), st.integers(1, 9), st.integers(1, 7), st.sampled_from(["valid", "same"]))
def test_any_convolution_and_its_gradients_equal_xlas(spare, size, stride, padding):
    assert_same_as_xla(normal(2, size + spare, 2), normal(size, 2, 3), stride, padding)


@pytest.mark.parametrize(
    ("length", "size", "stride", "padding"), [(70, 13, 1, "valid"), (63, 8, 1, "same"), (91, 20, 2, "same")]
)
def test_fourier_tiles_and_their_gradients_equal_xlas(length, size, stride, padding):
    assert best_tile(output_length(length, size, stride, padding), size // stride, 64 * stride, 32)
    assert_same_as_xla(normal(2, length, 64), normal(size, 64, 32), stride, padding)


@pytest.mark.parametrize(
    ("length", "size", "stride", "padding"), [(194, 3, 1, "valid"), (199, 3, 1, "same"), (402, 5, 2, "valid")]
)
def test_winograds_form_and_its_gradients_equal_xlas(length, size, stride, padding):
    n = output_length(length, size, stride, padding)
    assert winograd.suits(n, 3, 64, 72, jnp.float32) and not winograd.suits(n, 3, 64, 72, jnp.bfloat16)
    assert_same_as_xla(normal(2, length, 64 // stride), normal(size, 64 // stride, 72), stride, padding)


@settings(max_examples=5)
@given(st.integers(3, 20))
def test_winograds_form_equals_scipy_at_any_length_under_vmap(length):
    x, kernel = normal(2, 3, length, 4), normal(2, 3, 4, 5)
    expected = scipy.signal.correlate(x[1, 2], kernel[1, ..., 4], "valid")[:, 0]
    found = jax.jit(jax.vmap(winograd.correlate))(x, kernel)
    np.testing.assert_allclose(found[1, 2, :, 4], expected, atol=5e-5)


@pytest.mark.parametrize(("dtype", "tolerance"), [(jnp.float32, 1e-5), (jnp.bfloat16, 2e-2)])
@pytest.mark.parametrize("on_cpu", [True, False])
def test_both_forms_equal_scipy_under_vmap_and_lower_for_accelerators(monkeypatch, on_cpu, dtype, tolerance):
    monkeypatch.setattr(convolution, "on_cpu", lambda: on_cpu)
    x, kernel = normal(2, 1, 60, 64), normal(2, 13, 64, 32)
    function = jax.vmap(lambda x, kernel: MaxPool(2).apply({}, convolve(x, kernel, dtype=dtype)))
    found = jax.jit(function)(x, kernel)
    expected = scipy.signal.correlate(x[1, 0], kernel[1, ..., 5], "valid").reshape(-1, 2).max(1)
    assert found.dtype == np.float32
    np.testing.assert_allclose(found[1, 0, :, 5], expected, atol=tolerance * expected.max())
    gradient = jax.jit(jax.grad(lambda *pair: function(*pair).sum(), (0, 1)))
    text = jax.export.export(gradient, platforms=["cuda", "tpu"])(x, kernel).mlir_module()
    assert ("stablehlo.convolution" in text) != on_cpu


@pytest.mark.parametrize(("length", "size", "padding"), [(9, 2, "valid"), (20, 8, "same"), (15, 4, "same")])
def test_pooling_and_its_gradient_equal_xlas(length, size, padding):
    def reference(x):
        return jax.lax.reduce_window(x, -np.inf, jax.lax.max, (1, size, 1), (1, size, 1), padding.upper())

    x = normal(2, length, 3) - 5
    ours = with_gradients(lambda x: MaxPool(size, padding).apply({}, x), x)
    for found, expected in zip(ours, with_gradients(reference, x), strict=True):
        np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize(
    ("length", "channels", "size", "stride", "pool"),
    # The first is so long that its examples are taken one at a time.
    [
        (4001, 2, 20, 2, 10),
        (301, 1, 50, 6, 8),
        (95, 3, 7, 2, 10),
        (70, 2, 2, 3, 9),
        (5, 1, 16, 1, 8),
        (40, 2, 5, 2, 3),
    ],
)
def test_a_pooled_convolution_and_its_gradients_equal_xlas_under_vmap(length, channels, size, stride, pool):
    def ours(x, kernel, bias):
        return PooledConv(4, size, stride, pool).apply({"params": {"kernel": kernel, "bias": bias}}, x)

    def reference(x, kernel, bias):
        y = jax.lax.conv_general_dilated(
            x, kernel, (stride,), "SAME", dimension_numbers=("NWC", "WIO", "NWC")
        )
        window = (1, pool, 1)
        return jax.lax.reduce_window(y + bias[None, None], -np.inf, jax.lax.max, window, window, "SAME")

    arguments = normal(2, 3, length, channels), normal(2, size, channels, 4), normal(2, 4)
    results = (with_gradients(jax.vmap(function), *arguments) for function in (ours, reference))
    for found, expected in zip(*results, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-5 * np.abs(expected).max())


@pytest.mark.parametrize(("length", "size"), [(194, 3), (199, 3), (200, 3), (60, 7)])
@pytest.mark.parametrize("is_flat", [False, True])
def test_a_convolution_pooled_in_pairs_and_its_gradients_equal_xlas(length, size, is_flat):
    def ours(x, kernel, bias):
        layer = PooledConv(64, size, 1, 2, padding="valid")
        return layer.apply({"params": {"kernel": kernel, "bias": bias}}, x)

    def reference(x, kernel, bias):
        y = jax.lax.conv_general_dilated(x, kernel, (1,), "VALID", dimension_numbers=("NWC", "WIO", "NWC"))
        return jax.lax.reduce_window(
            y + bias[None, None], -np.inf, jax.lax.max, (1, 2, 1), (1, 2, 1), "VALID"
        )

    # In a flat signal every pair is a tie.
    arguments = normal(2, length, 64) * (not is_flat), normal(size, 64, 64), normal(64)
    results = (with_gradients(function, *arguments) for function in (ours, reference))
    for found, expected in zip(*results, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-5 * np.abs(expected).max())


def test_a_tie_passes_its_gradient_on_once():
    gradient = jax.grad(lambda x: MaxPool(4).apply({}, x).sum())(jnp.ones((1, 4, 1)))
    assert gradient.ravel().tolist() == [1, 0, 0, 0]


def test_wavelets_pass_their_own_band_and_no_offset():
    kernel = np.asarray(jax.jit(lambda key: wavelets(200)(key, (800, 1, 9)))(jax.random.key(0)))[:, 0]
    peaks = np.abs(np.fft.rfft(kernel, 8000, axis=0)).argmax(0) * 200 / 8000
    np.testing.assert_allclose(peaks, np.geomspace(0.5, 30, 9), atol=0.06)
    np.testing.assert_allclose(kernel.sum(0), 0, atol=1e-4)
