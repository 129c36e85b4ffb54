"""Cross-validating an ordinary Flax module on arrays, in the same loop as the command."""

import dataclasses
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import jax
import numpy as np
import optax
from jaxtyping import Float, Int

from jsleep.data.cohorts.subjects import assumption, key
from jsleep.data.night import EPOCH_SECONDS, STAGES, UNSCORED
from jsleep.errors import InputError
from jsleep.evaluation import Predictions
from jsleep.evaluation.stages import checked_epoch_seconds
from jsleep.runs import arrays
from jsleep.runs.job import Job, carry_out, claim
from jsleep.training import capacity
from jsleep.training.batches import Sequences
from jsleep.training.cross_validation import training_examples
from jsleep.training.dataset import Examples
from jsleep.training.history import CURVES
from jsleep.training.inputs import finite_rows
from jsleep.training.network import batch_shape, output_shapes, users_weights
from jsleep.training.network_check import check_network
from jsleep.training.predictor import Predictor
from jsleep.training.services import Options
from jsleep.training.splits import Assignment, Design, assigned, make_folds
from jsleep.training.stack import Stack
from jsleep.training.system import Phase, Split, System, cross_entropy
from jsleep.training.trees import PyTree
from jsleep.workdir import as_path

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
class _Settings:
    """What a workdir records. The network, loss, optimiser and folds are recorded by their behaviour."""

    name: ClassVar[str] = "cross_validate"

    data: str = "arrays"
    epochs: int = 20
    sequence_length: int = 20
    batch_size: int = 16
    seed: int = 0
    validation: float = 0.0
    patience: int = 0
    standardise: bool = False
    epoch_seconds: float = EPOCH_SECONDS

    def __post_init__(self) -> None:
        for field, least in {
            "epochs": 1,
            "sequence_length": 1,
            "batch_size": 1,
            "seed": 0,
            "patience": 0,
        }.items():
            if not isinstance(value := getattr(self, field), int | np.integer) or value < least:
                raise InputError(f"{field} must be a whole number, {least} or more, not {value!r}.")
            object.__setattr__(self, field, int(value))
        if not 0 <= self.validation < 1:
            raise InputError(
                f"validation is a share of the subjects, from 0 to below 1, not {self.validation}."
            )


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
    overwrite: bool = False,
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
      overwrite: start again in a `workdir` that holds another network, other settings or other data.

    Raises:
      InputError: a `ValueError` that says which argument is wrong, and why.

    Examples:
      >>> import flax.linen as nn, numpy as np, optax, jsleep
      >>> rng = np.random.default_rng(0)
      >>> stages = [rng.integers(5, size=100) for night in range(4)]
      >>> inputs = [np.eye(5)[own] + 0.1 * rng.normal(size=(100, 5)) for own in stages]
      >>> result = jsleep.cross_validate(nn.Dense(5), inputs, stages, folds=2, optimizer=optax.adam(0.2))
      >>> result.kappa > 0.9, result.predicted[0].shape, len(result.weights)
      (True, (100,), 2)
    """
    settings = _Settings(
        epochs=epochs,
        sequence_length=sequence_length,
        batch_size=batch_size,
        seed=seed,
        validation=float(validation),
        patience=patience,
        standardise=bool(standardise),
        epoch_seconds=checked_epoch_seconds(epoch_seconds),
    )
    dataset, fingerprint = arrays.dataset_of(inputs, stages, subjects, settings.epoch_seconds)
    assignment = _assignment(folds, dataset.subject_names, by_number=subjects is None)
    design = Design(folds=2 if assignment else int(folds), seed=settings.seed, assignment=assignment)  # type: ignore[arg-type]
    made = make_folds(dataset, Split(validation=settings.validation), design)
    validates = all(len(fold.validation) for fold in made)
    if patience and not validates:
        raise InputError(
            "patience needs validation subjects in every fold: give validation=0.2, and three subjects."
        )
    if validation and not validates:
        warnings.warn(
            "No subject can be spared for validation, so training runs to its last pass.", stacklevel=2
        )
    phase = Phase(
        name=_NETWORK,
        network=network,
        batches=Sequences(settings.batch_size, settings.sequence_length),
        epochs=settings.epochs,
        optimizer=_optimizer(optimizer),
        loss=loss,
        fit=_moments if standardise else None,
        project=_standardised if standardise else None,
        keep_best=any(len(fold.validation) for fold in made),
        patience=settings.patience,
    )
    examples = training_examples(dataset, made[0])
    names = _classes(phase, examples, classes)
    check_network(phase, examples)
    data = {
        "name": "arrays",
        "simulated": False,
        "n_nights": len(inputs),
        "n_subjects": len(dataset.subject_names),
    }
    unidentified = len(inputs) if subjects is None else 0
    facts = {
        "data": data,
        "channels": [],
        "protocol": "subject",
        "epoch_seconds": settings.epoch_seconds,
        "unidentified_nights": unidentified,
        "notes": [assumption(unidentified, len(inputs))] if unidentified else [],
        "published": None,
    }
    job = Job(
        config=settings,
        system=System(inputs=np.asarray, classes=names, phases=(phase,)),
        dataset=dataset,
        folds=made,
        options=Options(seed=settings.seed),
        fingerprint=fingerprint,
        observed={},
        facts=facts,
    )
    outcomes, predictions, summary = carry_out(
        job, None if workdir is None else claim(job, as_path(workdir), overwrite)
    )

    predicted = np.full(len(dataset.labels), UNSCORED)
    probabilities = np.full((len(predicted), len(names)), np.nan, np.float32)
    tested = np.sort(np.concatenate([fold.test for fold in made]))
    predicted[tested], probabilities[tested] = predictions.predicted, predictions.probabilities
    edges = np.flatnonzero(np.diff(dataset.night)) + 1
    given = {
        key(subject): subject
        for subject in reversed([] if subjects is None else np.asarray(subjects, object).tolist())
    }
    sides: Any = {
        side: [[given.get(key(name), name) for name in fold[side]] for fold in summary["folds"]]
        for side in ("test_subjects", "train_subjects", "validation_subjects")
    }
    variables = [outcome.variables[_NETWORK] for outcome in outcomes]
    curves = {name: [getattr(outcome.records[_NETWORK], name) for outcome in outcomes] for name in CURVES}
    return Result(
        accuracy=summary["accuracy"],
        macro_f1=summary["macro_f1"],
        kappa=np.nan if summary["kappa"] is None else summary["kappa"],
        **sides,
        predicted=np.split(predicted, edges),
        probabilities=np.split(probabilities, edges),
        weights=[users_weights(network, jax.tree.map(jax.numpy.asarray, fold)) for fold in variables],
        curves={name: values for name, values in curves.items() if any(values)},
        predictions=predictions,
        summary=summary,
        _ensemble=_Ensemble(
            phase, variables, dataset.inputs.shape[1:], arrays.columns_of(inputs), len(names)
        ),
    )


class _Ensemble:
    def __init__(
        self,
        phase: Phase,
        variables: list[PyTree],
        input_shape: tuple[int, ...],
        columns: arrays.Columns,
        n_classes: int,
    ) -> None:
        self._variables, self._shape, self._columns, self._n_classes = (
            variables,
            input_shape,
            columns,
            n_classes,
        )
        self._predictor = Predictor(phase, Stack(1, devices=jax.local_devices()[:1]), input_shape)

    def predict(self, night: Any, fold: int | None) -> np.ndarray:
        inputs = arrays.checked_inputs("inputs", night, self._columns).astype(np.float32)
        if inputs.shape[1:] != self._shape:
            raise InputError(
                f"inputs must have the shape [epochs, {str(self._shape)[1:-1]}], not {inputs.shape}."
            )
        if fold is not None and fold not in range(len(self._variables)):
            raise InputError(f"There is no fold {fold}; they are numbered 0 to {len(self._variables) - 1}.")
        found, rows = (
            np.full((len(inputs), self._n_classes), np.nan, np.float32),
            np.flatnonzero(finite_rows(inputs)),
        )
        if len(rows):
            members = self._variables if fold is None else [self._variables[fold]]
            found[rows] = self._predictor.mean_of(members, inputs, rows)
        return found


def _assignment(folds: Any, subjects: Sequence[str], by_number: bool) -> Assignment | None:
    if isinstance(folds, int | np.integer):
        if folds < 2:
            raise InputError(f"folds must be 2 or more, not {folds}.")
        return None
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
