import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jsleep.models.looped_product import multiply, prepare

STEPS, ROWS = 4, 3


def looped(kernel, first):
    ready, slots = prepare(kernel, STEPS, ROWS, jnp.float32)
    return jax.lax.scan(lambda h, slot: advanced(multiply(h, ready, slot), h), first, slots)[1].sum()


def plain(kernel, first):
    return jax.lax.scan(lambda h, _: advanced(h @ kernel, h), first, length=STEPS)[1].sum()


def advanced(z, h):
    return jnp.tanh(z[:, : h.shape[1]]), jnp.sin(z)


def assert_both_give_the_same(transform, *shape):
    rng = np.random.default_rng(0)
    kernels = rng.standard_normal((2, *shape), np.float32) / np.float32(shape[0] ** 0.5)
    firsts = rng.standard_normal((2, ROWS, shape[0]), np.float32)
    ours, theirs = (jax.jit(jax.vmap(transform(loss)))(kernels, firsts) for loss in (looped, plain))
    for found, expected in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        np.testing.assert_allclose(found, expected, atol=2e-5 * np.abs(expected).max())


# The second kernel is so large that both its layouts are staggered.
@pytest.mark.parametrize("shape", [(5, 7), (256, 1024)])
def test_a_looped_product_and_its_gradients_equal_a_plain_scans(shape):
    assert_both_give_the_same(lambda loss: jax.value_and_grad(loss, (0, 1)), *shape)


def test_so_does_the_gradient_of_its_gradient():
    def second(loss):
        return jax.grad(lambda *pair: sum(jnp.sum(d**2) for d in jax.grad(loss, (0, 1))(*pair)), (0, 1))

    assert_both_give_the_same(second, 5, 7)
