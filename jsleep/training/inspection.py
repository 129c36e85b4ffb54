"""Looking inside trained folds, for a system's figures."""

from collections.abc import Sequence

import jax
import numpy as np

from jsleep.training.batches import PADDING
from jsleep.training.cross_validation import Outcome, training_examples
from jsleep.training.dataset import Dataset
from jsleep.training.feed import Supply
from jsleep.training.network import FITTED
from jsleep.training.predictor import Predictor
from jsleep.training.stack import Stack
from jsleep.training.system import Inspection, System
from jsleep.training.trees import stacked

_PROBED_EPOCHS = 2000


def inspection(system: System, dataset: Dataset, outcomes: Sequence[Outcome]) -> Inspection:
    first = outcomes[0]

    def probe(phase_name: str, sown: str) -> tuple[np.ndarray, np.ndarray]:
        phase = next(phase for phase in system.phases if phase.name == phase_name)
        rows = first.fold.test[dataset.usable[first.fold.test]][:_PROBED_EPOCHS]
        plan = phase.batches.prediction(dataset.by_night(rows))
        stack = Stack(1, devices=jax.local_devices()[:1])
        variables = stack.put(stacked([first.variables[phase_name]]))
        predictor = Predictor(phase, stack, dataset.inputs.shape[1:], sown)
        values = predictor.outputs(variables, Supply(dataset.inputs), [plan])[0]
        filled = (plan.rows != PADDING).any(axis=-1)
        return plan.rows[filled], values[filled].astype(np.float32)

    fitted = {
        name: [outcome.variables[name].get(FITTED, {}) for outcome in outcomes] for name in first.variables
    }
    training = [training_examples(dataset, outcome.fold) for outcome in outcomes]
    return Inspection(dataset, fitted, probe, training)
