import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from hypothesis import given
from hypothesis import strategies as st

from experiments.benchmarks.features import peer_frft, real_epochs
from jsleep.transforms import frft
from tests.transforms.signals import assert_lowers_for_accelerators, eeg_like

lengths = pytest.mark.parametrize("n", [256, 257])
traced_or_not = pytest.mark.parametrize("form", [np.asarray, jnp.asarray])
orders = st.floats(-9, 9, width=32, allow_subnormal=False)


def error(ours, theirs):
    return (np.linalg.norm(np.asarray(ours) - theirs, axis=-1) / np.linalg.norm(theirs, axis=-1)).max()


def hermite_gaussian(degree, n):
    t = (np.arange(n) - n // 2) / np.sqrt(n)
    return scipy.special.eval_hermite(degree, np.sqrt(2 * np.pi) * t) * np.exp(-np.pi * t**2)


def wave_packet(n):
    return (hermite_gaussian(1, n) + 0.1j * hermite_gaussian(4, n)).astype(np.complex64)


@pytest.mark.slow
@lengths
@traced_or_not
def test_whole_orders_are_the_identity_the_dft_and_the_reflection(n, form):
    x = eeg_like(n) + 1j * eeg_like(n, seed=1)
    zero, four, two, minus_two, one, five, minus_one, three = frft(x, form([0, 4, 2, -2, 1, 5, -1, 3]))
    np.testing.assert_array_equal([zero, four], [x, x])
    np.testing.assert_array_equal([two, minus_two], [x[(2 * (n // 2) - np.arange(n)) % n]] * 2)
    for results, dft in [([one, five], np.fft.fft), ([minus_one, three], np.fft.ifft)]:
        assert error(results, np.fft.fftshift(dft(np.fft.ifftshift(x), norm="ortho"))) < 1e-5


@lengths
@traced_or_not
@given(order=orders, degree=st.integers(0, 6))
def test_hermite_gaussians_are_eigenfunctions(n, form, order, degree):
    x = hermite_gaussian(degree, n)
    assert error(frft(x, form(order)), np.exp(-0.5j * np.pi * order * degree) * x) < 1e-4


@pytest.mark.slow
@lengths
@given(first=orders, second=orders)
def test_orders_add(n, first, second):
    x = wave_packet(n)
    twice = frft(frft(x, jnp.float32(first)), jnp.float32(second))
    assert error(twice, frft(x, jnp.float32(first + second))) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize(("form", "tolerance"), [(np.asarray, 1e-5), (jnp.asarray, 1e-3)])
def test_real_epochs_match_torch_frft_by_every_route(real_data, form, tolerance):
    x = real_epochs(real_data, (0.5, 35), 1)[100:102]
    angles = [1e-3, 0.1, 0.5, 1.5, 1.7, -0.2, -0.6, -1.8, 3.3]
    assert error(frft(x, form(angles)), peer_frft(x.astype(float), angles)) < tolerance


@pytest.mark.slow
@lengths
@pytest.mark.parametrize("order", [0.0, 1e-4, 0.3, 0.5, 1.0, 1.5, 1.8, 2.0, -0.2, -1.0, -2.0, 4.0])
def test_the_derivative_in_the_order_is_the_closed_form(n, order):
    x = hermite_gaussian(3, n).astype(np.float32)
    slope = jax.jvp(lambda a: frft(x, a), (jnp.float32(order),), (jnp.float32(1),))[1]
    assert error(slope, -1.5j * np.pi * np.exp(-1.5j * np.pi * order) * x) < 1e-3


@pytest.mark.slow
def test_gradients_in_signal_and_order_match_differences_under_vmap():
    x, weights = eeg_like(64), eeg_like(64, seed=1)
    angles = np.array([0.2, 0.7, -1.7, 0, 1, 2], np.float32)
    gradient = jax.grad(lambda x, a: (frft(x, a).real * weights).sum(), (0, 1))
    by_signal, by_order = jax.jit(jax.vmap(gradient, (None, 0)))(x, angles)
    assert np.isfinite(by_order).all()

    def reference(angles):
        return peer_frft(x[None].astype(float), angles)[0].real @ weights

    smooth = angles[:3].astype(float)
    np.testing.assert_allclose(
        by_order[:3], (reference(smooth + 1e-6) - reference(smooth - 1e-6)) / 2e-6, 1e-3
    )
    np.testing.assert_allclose(by_signal @ x, reference(angles), 1e-3)  # It is linear in the signal.


@pytest.mark.slow
@traced_or_not
def test_the_axes_of_the_orders_come_before_the_samples(form):
    x, angles = eeg_like(3, 7, 30), np.array([[0.1, 0.6, 2.0], [1.0, -0.7, 0.0]])
    together = frft(x, form(angles))
    assert together.shape == (3, 7, 2, 3, 30)
    assert error(together[2, 6].reshape(6, 30), peer_frft(x[2, 6:].astype(float), angles.ravel())[0]) < 1e-5


@pytest.mark.slow
def test_float64_is_kept_where_it_is_enabled():
    x = eeg_like(1, 100).astype(float)
    with jax.enable_x64():
        for angles in ([0.3, 0.8], jnp.array([0.3, 0.8])):
            assert error(frft(x, angles), peer_frft(x, [0.3, 0.8])) < 1e-11


def test_a_traced_order_and_its_gradient_lower_for_cuda_and_tpu():
    gradient = jax.grad(lambda x, a: jnp.abs(frft(x, a)).sum(), (0, 1))
    assert_lowers_for_accelerators(gradient, eeg_like(2, 301), np.float32([0.3, 1]))
