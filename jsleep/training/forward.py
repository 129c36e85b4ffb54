"""Temporary."""

from jsleep.training.network import FITTED, apply, batch_shape, output_shapes  # noqa: F401
from jsleep.training.network import _collections as collections_of  # noqa: F401
from jsleep.training.network import initial_variables as fresh_variables  # noqa: F401
from jsleep.training.predictor import predict_steps  # noqa: F401
