"""The batches of a night whose count of usable epochs is traced."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jsleep.training.batches import Lanes, Shuffled, Streams, Windows


@pytest.mark.parametrize(
    "batches", [Shuffled(4), Lanes(3, 4), Streams(2, 5), Windows(2, 6), Windows(3, 6, 4), Windows(2, 5, 1)]
)
@given(count=st.integers(1, 29))
def test_places_are_the_plan_for_that_count_and_then_padding(batches, count):
    expected, found = batches.prediction([np.arange(count)]).rows, batches.places(jnp.asarray(count), 29)
    np.testing.assert_array_equal(found[: len(expected)], expected)
    assert np.all(np.asarray(found)[len(expected) :] == -1)
    assert set(expected.ravel()) - {-1} == set(range(count))
