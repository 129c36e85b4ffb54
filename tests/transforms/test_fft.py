"""The form of FFT that JAX 0.11 needs gives what the plain one does."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jsleep.transforms import fft


@pytest.mark.parametrize("name, settings", [("fft", {}), ("ifft", {}), ("rfft", {}), ("irfft", {"n": 901})])
def test_values_and_derivatives_equal_numpys_and_jaxs(name, settings):
    x = np.random.default_rng(0).normal(size=(3, 17, 1000)).astype(np.float32)
    ours, plain = (functools.partial(getattr(module, name), **settings) for module in (fft, jnp.fft))
    expected = getattr(np.fft, name)(x, **settings)
    np.testing.assert_allclose(jax.vmap(ours, 1, 1)(x), expected, atol=1e-5 * abs(expected).max())
    found, slopes = (jax.vmap(jax.grad(lambda x, f=f: (abs(f(x)) ** 4).sum()))(x) for f in (ours, plain))
    np.testing.assert_allclose(found, slopes, atol=1e-4 * abs(slopes).max())
