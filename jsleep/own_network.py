"""Cross-validating an ordinary Flax module on arrays, in the same loop as the command."""

import dataclasses
import inspect
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import jax
import numpy as np
import optax
from jaxtyping import Float, Int

from jsleep.config import Settings, Tag, setting, tagged
from jsleep.data.cohorts.subjects import assumption, key
from jsleep.data.night import EPOCH_SECONDS, STAGES, UNSCORED
from jsleep.errors import InputError, suggestion
from jsleep.evaluation import Predictions
from jsleep.evaluation.stages import checked_epoch_seconds
from jsleep.kernels.numerics import Kernels, Precision
from jsleep.run import run_job
from jsleep.runs import arrays
from jsleep.runs.job import Job, make_job
from jsleep.runs.monitor import Note
from jsleep.runs.results import Done
from jsleep.training import capacity
from jsleep.training.batches import Sequences
from jsleep.training.cross_validation import training_examples
from jsleep.training.dataset import Dataset, Examples
from jsleep.training.history import CURVES
from jsleep.training.inputs import finite_rows
from jsleep.training.network import batch_shape, output_shapes, users_weights
from jsleep.training.network_check import check_network
from jsleep.training.predictor import Predictor
from jsleep.training.splits import Assignment, assigned
from jsleep.training.stack import Stack
from jsleep.training.system import Phase, System, cross_entropy
from jsleep.training.trees import PyTree

_NETWORK = "network"
_ROWS_FOR_SCALING = 20_000


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """What `cross_validate` returns.

    Attributes:
      accuracy, macro_f1, kappa: fractions, pooled over the test epochs of all folds.
      predicted: for each night, the stages `[epochs]` from the fold that tested it. They are -1 where the night
        is unscored, its inputs are not finite, or no fold tests it.
      probabilities: for each night `[epochs, classes]`; NaN in the same places.
      test_subjects, train_subjects, validation_subjects: one list for each fold.
      weights: one for each fold. For Linen, the variables for `network.apply`; for NNX, a state for `nnx.update`.
      curves: `curves[name][fold]` has a value for each pass. The names are `loss`, `accuracy`, and with validation
        subjects `validation_loss`, `validation_accuracy`, `validation_macro_f1` and `validation_kappa`.
      predictions: every test epoch as a row, for `jsleep.evaluation`.
      summary: the confusion matrix, intervals, and scores of each stage, subject and fold, as in results.json.
    """

    accuracy: float
    macro_f1: float
    kappa: float
    predicted: list[Int[np.ndarray, " epochs"]] = dataclasses.field(repr=False)
    probabilities: list[Float[np.ndarray, "epochs classes"]] = dataclasses.field(repr=False)
    test_subjects: list[list[Any]] = dataclasses.field(repr=False)
    train_subjects: list[list[Any]] = dataclasses.field(repr=False)
    validation_subjects: list[list[Any]] = dataclasses.field(repr=False)
    weights: list[Any] = dataclasses.field(repr=False)
    curves: dict[str, list[list[float]]] = dataclasses.field(repr=False)
    predictions: Predictions = dataclasses.field(repr=False)
    summary: dict[str, Any] = dataclasses.field(repr=False)
    _ensemble: "_Ensemble" = dataclasses.field(repr=False)

    def predict(self, inputs: Any, fold: int | None = None) -> Float[np.ndarray, "epochs classes"]:
        """The probabilities `[epochs, classes]` of a new night; NaN where its inputs are not finite.

        Args:
          inputs: `[epochs, ...]`, made as the training inputs were. A data frame's columns are matched by name.
          fold: use this fold's weights alone, not the mean of all folds' probabilities.
        """
        return self._ensemble.predict(inputs, fold)


@dataclasses.dataclass(frozen=True, kw_only=True)
class ArrayConfig(Settings):
    """The arguments of `cross_validate` that a workdir records. The rest is recorded by its behaviour."""

    name: ClassVar[str] = "cross_validate"

    data: str = "arrays"
    folds: int = setting(5, "the number of folds.", Tag.BY_CONTENT, least=2)
    epochs: int = 20
    sequence_length: int = setting(20, "the consecutive epochs in a sequence.", least=1)
    batch_size: int = setting(16, "the sequences in a batch.", least=1)
    standardise: bool = False
    epoch_seconds: float = EPOCH_SECONDS


def cross_validate(
    network: Any,
    inputs: Sequence[Any],
    stages: Sequence[Any],
    subjects: Sequence[Any] | None = None,
    folds: int | Sequence[Sequence[Any]] | Mapping[str, Sequence[Any]] = 5,
    epochs: int = 20,
    optimizer: optax.GradientTransformation | optax.Schedule | None = None,
    sequence_length: int = 20,
    batch_size: int = 16,
    seed: int = 0,
    workdir: str | os.PathLike[str] | None = None,
    *,
    validation: float = 0.0,
    patience: int = 0,
    loss: Callable[[jax.Array, jax.Array, jax.Array], jax.Array] = cross_entropy,
    standardise: bool = False,
    classes: Sequence[str] | None = None,
    epoch_seconds: float = EPOCH_SECONDS,
    precision: Precision = "float32",
    kernels: Kernels = "fast",
    overwrite: bool = False,
    **execution: Any,
) -> Result:
    """Trains all folds of a network at once, and predicts every scored epoch with the fold that tests it.

    No subject is on two sides of a fold. Padding is filled with real epochs of the same batch and left out of the
    loss, so a stock batch norm needs no mask.

    Args:
      network: a Linen module, or an NNX class that takes `rngs`, from `[batch, time, ...]` to logits
        `[batch, time, classes]`. It is given `mask` (`[batch, time]`, False for padding) if its `__call__` names
        it, and likewise `train` or a flag of that kind, such as `training` or `deterministic`.
      inputs: one array `[epochs, ...]` for each night, in order of time. An epoch with a NaN or a masked value is
        a gap. The columns of data frames are matched by name.
      stages: one array `[epochs]` of class indices for each night, with -1 or a mask for unscored.
      subjects: one name for each night; `7` and `7.0`, or `S01` and `s01`, are one. By default each night is taken
        as a different person, and the report says so.
      folds: their number, which is capped at the number of subjects; or a list of each fold's test subjects; or
        fixed sides, as `{"train": [...], "validation": [...], "test": [...]}`. Every subject must occur once.
      epochs: the number of passes over the training data.
      optimizer: an optax optimiser, or a schedule of the learning rate for Adam. By default `optax.adam(1e-3)`.
      sequence_length: the consecutive epochs in a sequence, which is `time`.
      batch_size: the sequences in a batch.
      seed: seeds the folds, the weights, the batches and dropout.
      workdir: a folder for checkpoints, metrics and the report, in which the same call resumes. Without one,
        nothing is written.
      validation: the share of the subjects that each fold holds out, to choose the best pass.
      patience: stop a fold after this many passes without a better validation accuracy; 0 never stops.
      loss: `(logits, labels, mask) -> scalar`. By default the mean cross-entropy of the unmasked epochs.
      standardise: scale each input value by its mean and deviation in the fold's own training epochs. `weights`
        then expect scaled inputs, while `Result.predict` scales them itself.
      classes: their names. By default W, N1, N2, N3 and REM if the network gives five.
      epoch_seconds: the length of an epoch, for the onsets, the hypnograms and the sleep statistics of a comparison.
      precision: of products and convolutions: `float32`; `bfloat16`, with the weights kept in float32; or `fast`,
        which is float32 on a CPU, TF32 on recent GPUs and bfloat16 on a TPU.
      kernels: `plain` turns off the fast forms of layers on a CPU. The results are the same within rounding.
      overwrite: start again in a `workdir` that holds another network, other settings or other data.
      **execution: the other settings of `Config` that do not change the result: `deterministic`, `folds_at_once`,
        `folds_in_memory` and `checkpoint_seconds`.

    Raises:
      InputError: a `ValueError` that says which argument is wrong, and why.

    Examples:
      >>> import flax.linen as nn, numpy as np, optax, jsleep
      >>> rng = np.random.default_rng(0)
      >>> stages = [rng.integers(5, size=100) for night in range(4)]
      >>> inputs = [np.eye(5)[night] + 0.1 * rng.normal(size=(100, 5)) for night in stages]
      >>> result = jsleep.cross_validate(nn.Dense(5), inputs, stages, folds=2, optimizer=optax.adam(0.2))
      >>> result.kappa > 0.9, result.predicted[0].shape, len(result.weights)
      (True, (100,), 2)
    """
    known = tagged(Tag.EXECUTION, Settings)
    if unknown := [name for name in execution if name not in known]:
        arguments = {*inspect.signature(cross_validate).parameters, *known} - {"execution"}
        raise InputError(
            f"cross_validate has no argument {unknown[0]!r}. {suggestion(unknown[0], arguments)}"
        )
    config = ArrayConfig(
        epochs=epochs,
        sequence_length=sequence_length,
        batch_size=batch_size,
        seed=seed,
        validation=float(validation),
        patience=patience,
        standardise=bool(standardise),
        epoch_seconds=checked_epoch_seconds(epoch_seconds),
        precision=precision,
        kernels=kernels,
        **execution,
    )
    dataset, fingerprint = arrays.dataset_of(inputs, stages, subjects, config.epoch_seconds)
    assignment = None
    if isinstance(folds, int | np.integer):
        config = dataclasses.replace(config, folds=int(folds))
    else:
        assignment = _assignment(folds, dataset.subject_names, by_number=subjects is None)
    phase = Phase(
        name=_NETWORK,
        network=network,
        batches=Sequences(config.batch_size, config.sequence_length),
        epochs=config.epochs,
        optimizer=_optimizer(optimizer),
        loss=loss,
        fit=_moments if standardise else None,
        project=_standardised if standardise else None,
    )
    job = _job(config, phase, dataset, assignment, fingerprint, classes, has_subjects=subjects is not None)
    for note in job.notes:
        if note.code == "no_validation":
            warnings.warn(note.text, stacklevel=2)
    done = run_job(job, workdir, overwrite)
    return _result(job, done, subjects, arrays.columns_of(inputs))


def _job(
    config: ArrayConfig,
    phase: Phase,
    dataset: Dataset,
    assignment: Assignment | None,
    fingerprint: str,
    classes: Sequence[str] | None,
    has_subjects: bool,
) -> Job:
    n_nights = len(dataset.night_names)
    facts = {
        "data": {
            "name": "arrays",
            "simulated": False,
            "n_nights": n_nights,
            "n_subjects": len(dataset.subject_names),
        },
        "channels": [],
        "protocol": "subject",
        "epoch_seconds": config.epoch_seconds,
        "unidentified_nights": 0 if has_subjects else n_nights,
        "published": None,
    }
    notes = [] if has_subjects else [Note("unidentified", assumption(n_nights, n_nights))]
    system = System(inputs=np.asarray, phases=(phase,))
    job = make_job(config, system, dataset, assignment, fingerprint, facts, notes)
    if any(len(fold.validation) for fold in job.folds):  # Otherwise there is no best pass to keep.
        system = job.system
    examples = training_examples(dataset, job.folds[0])
    names = _classes(phase, examples, classes)
    check_network(phase, examples)
    return dataclasses.replace(job, system=dataclasses.replace(system, classes=names))


def _result(job: Job, done: Done, subjects: Sequence[Any] | None, columns: arrays.Columns) -> Result:
    outcomes, predictions, summary = done
    predicted = np.full(len(job.dataset.labels), UNSCORED)
    probabilities = np.full((len(predicted), len(job.system.classes)), np.nan, np.float32)
    tested = np.sort(np.concatenate([fold.test for fold in job.folds]))
    predicted[tested], probabilities[tested] = predictions.predicted, predictions.probabilities
    night_starts = np.flatnonzero(np.diff(job.dataset.night)) + 1
    # Each subject is returned as it was first given.
    given = [] if subjects is None else np.asarray(subjects, object).tolist()
    spellings = {key(subject): subject for subject in reversed(given)}
    sides: Any = {
        side: [[spellings.get(key(name), name) for name in fold[side]] for fold in summary["folds"]]
        for side in ("test_subjects", "train_subjects", "validation_subjects")
    }
    network, variables = job.system.phases[0].network, [outcome.variables[_NETWORK] for outcome in outcomes]
    curves = {name: [getattr(outcome.records[_NETWORK], name) for outcome in outcomes] for name in CURVES}
    return Result(
        accuracy=summary["accuracy"],
        macro_f1=summary["macro_f1"],
        kappa=np.nan if summary["kappa"] is None else summary["kappa"],
        **sides,
        predicted=np.split(predicted, night_starts),
        probabilities=np.split(probabilities, night_starts),
        weights=[users_weights(network, jax.tree.map(jax.numpy.asarray, fold)) for fold in variables],
        curves={name: values for name, values in curves.items() if any(values)},
        predictions=predictions,
        summary=summary,
        _ensemble=_Ensemble(job, variables, columns),
    )


class _Ensemble:
    """The folds' weights, ready to predict. It keeps no reference to the job, which holds all the inputs."""

    def __init__(self, job: Job, variables: list[PyTree], columns: arrays.Columns) -> None:
        self._variables, self._columns = variables, columns
        self._shape, self._n_classes = job.dataset.inputs.shape[1:], len(job.system.classes)
        stack = Stack(1, devices=jax.local_devices()[:1], numerics=job.options.numerics)
        self._predictor = Predictor(job.system.phases[0], stack, self._shape)

    def predict(self, night: Any, fold: int | None) -> np.ndarray:
        inputs = arrays.checked_inputs("inputs", night, self._columns).astype(np.float32)
        if inputs.shape[1:] != self._shape:
            raise InputError(
                f"inputs must have the shape [epochs, {str(self._shape)[1:-1]}], not {inputs.shape}."
            )
        if fold is not None and fold not in range(len(self._variables)):
            raise InputError(f"There is no fold {fold}; they are numbered 0 to {len(self._variables) - 1}.")
        found = np.full((len(inputs), self._n_classes), np.nan, np.float32)
        rows = np.flatnonzero(finite_rows(inputs))
        if len(rows):
            members = self._variables if fold is None else [self._variables[fold]]
            found[rows] = self._predictor.mean_of(members, inputs, rows)
        return found


def _assignment(folds: Any, subjects: Sequence[str], by_number: bool) -> Assignment:
    try:
        groups = dict(folds) if isinstance(folds, Mapping) else dict(enumerate(folds))
        is_valid = all(not isinstance(group, str) and len(group) for group in groups.values())
    except TypeError:
        is_valid = False
    if not is_valid:
        raise InputError(
            "folds must be a number, a list of lists of test subjects, or a dict of sides; none empty."
        )

    spellings = {key(subject): subject for subject in subjects}

    def name(subject: Any) -> str:
        """Nights without subjects may be given by their numbers."""
        given = f"night{subject}" if by_number and isinstance(subject, int | np.integer) else subject
        return spellings.get(key(given), str(given))

    labelled = [(name(subject), str(label)) for label, group in groups.items() for subject in group]
    return assigned("folds", labelled, subjects)


def _optimizer(optimizer: Any) -> optax.GradientTransformation:
    if hasattr(optimizer, "update"):
        return optimizer
    rate = 1e-3 if optimizer is None else optimizer
    first = rate(0) if callable(rate) else rate
    if not isinstance(first, int | float | np.number | np.ndarray | jax.Array):
        raise InputError("optimizer must be an optax optimiser such as optax.adam(1e-3), or a schedule.")
    return optax.adam(rate)


def _classes(phase: Phase, examples: Examples, names: Sequence[str] | None) -> tuple[str, ...]:
    shape = batch_shape(phase, examples.dataset.inputs.shape[1:])
    logits = output_shapes(phase, capacity.abstract_state(phase, examples).variables, shape)[0]
    count, highest = logits.shape[-1], int(examples.dataset.labels.max())
    if highest >= count:
        raise InputError(
            f"The stages go up to {highest}, but the network gives only {count} classes, from 0."
        )
    if names is not None and len(set(names)) != count:
        raise InputError(f"classes must be {count} different names, one for each of the network's outputs.")
    return tuple(map(str, names if names is not None else STAGES if count == len(STAGES) else range(count)))


def _moments(train: Examples) -> dict[str, np.ndarray]:
    sample = train.inputs(slice(None, None, len(train.rows) // _ROWS_FOR_SCALING + 1))
    deviation = sample.std(axis=0, dtype=float)
    mean, scale = sample.mean(axis=0, dtype=float), np.where(deviation > 0, deviation, 1)
    return {"mean": np.asarray(mean, np.float32), "scale": np.asarray(scale, np.float32)}


def _standardised(fitted: Mapping[str, jax.Array], inputs: jax.Array) -> jax.Array:
    return (inputs - fitted["mean"][None, None]) / fitted["scale"][None, None]
