"""From a recording and a model to a `ScoredNight`."""

import contextlib
import dataclasses
import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jsleep import data, runtime
from jsleep.data.cohorts.scored_files import check_is_experts
from jsleep.data.night import faults_of, with_faults
from jsleep.data.quality.brain_signal import BRAIN_KINDS, foreign_signal
from jsleep.data.quality.faults import NONE, holds_no_brain, spans, tally
from jsleep.data.recordings import units
from jsleep.data.recordings.channels import Kind
from jsleep.data.recordings.edf_header import is_simulated
from jsleep.data.recordings.mne_files import files_of
from jsleep.data.recordings.montage import Montage
from jsleep.data.recordings.opening import open_recording
from jsleep.data.recordings.recording import Recording
from jsleep.data.recordings.recording_files import stem
from jsleep.errors import InputError
from jsleep.scoring.channel_choice import check_channel_count, default_night, takes_any_channel
from jsleep.scoring.combining import Vote, combined, votes_of
from jsleep.scoring.lights import Moment, in_bed, parse_moment
from jsleep.scoring.provenance import provenance
from jsleep.scoring.scored_night import ScoredNight
from jsleep.scoring.unseen_folds import unseen_model

if TYPE_CHECKING:
    from jsleep.model import Model

# How many times larger or smaller than the training data's a signal may be without a warning.
_USUAL_FACTOR = 3


def score(
    recording: Any,
    model: "str | os.PathLike[str] | Model" = "starter",
    *,
    channels: Sequence[str] | None = None,
    hypnogram: Any = None,
    stage_codes: str | Mapping[Any, str] | None = None,
    hypnogram_options: str | Mapping[str, Any] | None = None,
    lights_off: Moment = None,
    lights_on: Moment = None,
    explain: bool = False,
    unit: str | None = None,
) -> ScoredNight:
    """Stages every whole 30 s epoch of a recording.

    Args:
      recording: the path of a recording, an MNE `Raw`, or a `Night` at the model's rate.
      model: the workdir of a finished run, what `jsleep.model.load_model` returns, or the starter weights.
      channels: by default the model's own, or else the only EEG channel; for the starter weights, the EEG and
        EOG of the whole montage. A one-channel model stages each of several, and they are combined epoch by
        epoch, as are the channels of a `Night`.
      hypnogram, stage_codes, hypnogram_options: an expert's stages to compare with, as for `jsleep.data.load_night`.
      lights_off, lights_on: a clock time ("23:15"), a datetime, or seconds from the start. They bound the
        sleep statistics, not the staging. By default, those that the hypnogram or the recording marks.
      explain: also explain the least certain epochs, for the page. That takes far longer than staging.
      unit: that of the file's values, where it states none or a wrong one, as for `jsleep.data.load_night`.

    Returns:
      A `ScoredNight`, with stages `[epochs]` and probabilities `[epochs, classes]`.

    Raises:
      InputError: a `ValueError` that names the file and the cause.

    Examples:
      >>> from jsleep import simulator
      >>> [(recording, _)] = simulator.write_cohort(simulator.SimulatedCohort(1, epochs=240), "nights")
      >>> night = score(recording, channels=["Fpz-Cz"])
      >>> night.probabilities.shape, night.classes
      ((240, 5), ('W', 'N1', 'N2', 'N3', 'REM'))
    """
    model = open_model(model, channels)
    fs = model.fs
    assert fs is not None
    is_file = isinstance(recording, str | os.PathLike)
    source = str(recording) if is_file else "the recording"
    if isinstance(hypnogram, str | os.PathLike):
        check_is_experts(Path(hypnogram))
    with _noting_warnings() as doubts:
        if isinstance(recording, data.Night):
            if channels or unit or hypnogram is not None:
                raise InputError(
                    "A Night has its channels, unit and stages already: choose them when loading it."
                )
            night, kinds = recording, Montage(recording.channels).kinds
        else:
            opened = open_recording(recording)
            moments = (parse_moment("A time of the lights", moment) for moment in (lights_off, lights_on))
            if opened.seams and not all(isinstance(moment, int | float | None) for moment in moments):
                raise InputError(
                    f"{source}: it is joined from pieces with no dates, so its clock times are not known. Give the "
                    "lights in seconds from the start (900s)."
                )

            def load(names: Sequence[str]) -> data.Night:
                return data.load_night(
                    opened,
                    hypnogram,
                    names,
                    fs,
                    stage_codes=stage_codes,
                    hypnogram_options=hypnogram_options,
                    unit=unit,
                )

            night = load(channels) if channels else default_night(opened, model, load)
            kinds = kinds_in(opened, night)
        if (night.stages >= 0).any():
            model = unseen_model(model, night, recording)
        bed = in_bed(source, night, lights_off, lights_on)
        try:
            night, votes, stages, probabilities = staged(source, night, kinds, model)
        except InputError as error:
            raise InputError(f"{source}: {error}") from error
        scored = ScoredNight(
            name=stem(Path(recording)) if is_file else "night",
            night=night,
            classes=model.classes,
            stages=stages,
            probabilities=probabilities,
            votes=votes,
            in_bed=bed.epochs,
            unrecorded=bed.unrecorded,
            provenance=provenance(model),
            source=tuple(files_of(Path(recording))) if is_file else (),
            simulated=is_file and is_simulated(Path(recording)),
        )
        for doubt in [*_losses(night, stages), *_unlike_training(night, kinds, model)]:
            warnings.warn(f"{source}: {doubt}", stacklevel=2)
        if hypnogram is not None and scored.agreement is None:
            warnings.warn(
                f"{source}: no epoch of the hypnogram can be compared with the model's.", stacklevel=2
            )
    # Outputs are passed around, and a folder's name may be a patient's.
    for path in (recording, hypnogram):
        if isinstance(path, str | os.PathLike):
            doubts = [
                d.replace(str(path), Path(path).name).replace(str(Path(path)), Path(path).name)
                for d in doubts
            ]
    if explain:
        from jsleep.scoring.explaining import explanations

        scored = dataclasses.replace(scored, explanations=explanations(scored, model))
    return dataclasses.replace(scored, warnings=tuple(doubts))


def open_model(model: "str | os.PathLike[str] | Model", channels: Sequence[str] | None = None) -> "Model":
    """The model, once it is known to stage recordings from that many channels."""
    if isinstance(model, str | os.PathLike):
        from jsleep.model import load_model

        runtime.configure()
        model = load_model(model)
    if model.fs is None:
        raise InputError("The model was trained on feature tables, so it cannot stage a recording.")
    if "W" not in model.classes:
        raise InputError(f"Scoring needs a class named W, and the model's are {', '.join(model.classes)}.")
    check_channel_count(model, [channels] if isinstance(channels, str) else list(channels or ()))
    return model


def kinds_in(recording: Recording, night: data.Night) -> tuple[Kind, ...]:
    return tuple(recording.kinds[recording.resolve(name).stored[0]] for name in night.channels)


def staged(
    source: str, night: data.Night, kinds: Sequence[Kind], model: "Model"
) -> tuple[data.Night, tuple[Vote, ...], np.ndarray, np.ndarray]:
    """The night with all its faults, the votes if its channels are combined, the stages and the probabilities."""
    night = _with_brain_faults(night, kinds, _counterparts(night, model))
    if not night.unit_is_given:
        for doubt in _unlike_amplitudes(night, model, units.LARGEST_FACTOR):
            raise InputError(f"{doubt} {units.ADVICE} Give it also if the file's is right.")
    if len(model.channels) == 1 and len(night.channels) > 1:
        votes = votes_of(source, night, kinds, model)
        return night, votes, *combined(votes)
    return night, (), *model.predict(night)


def _counterparts(night: data.Night, model: "Model") -> tuple[str, ...]:
    """For each of the night's channels, the model's that it is taken for."""
    return model.channels * len(night.channels) if len(model.channels) == 1 else model.channels


def _with_brain_faults(night: data.Night, kinds: Sequence[Kind], trained: Sequence[str]) -> data.Night:
    """Marks the epochs without a brain signal in each channel that the model takes for EEG or EOG.

    Loading has done so only for channels that are labelled as such, and a user's `Night` may not have been loaded.
    """
    faults = faults_of(night).copy()
    for i, (kind, wanted) in enumerate(zip(kinds, trained, strict=False)):
        if data.channel_kind(wanted) in BRAIN_KINDS and (night.faults is None or kind not in BRAIN_KINDS):
            faults[:, i] += foreign_signal(night.signals[:, i], faults[:, i] == NONE, night.source_fs[i])
    return with_faults(night, faults)


def _losses(night: data.Night, stages: np.ndarray) -> Iterator[str]:
    for name, faults in zip(night.channels, faults_of(night).T, strict=True):
        if (lost := holds_no_brain(faults)).any():
            left = np.sum(lost & (stages < 0))
            outcome = f"{left:,} of them are" if left < lost.sum() else "They are"
            yield (
                f"{name} holds no brain signal in {spans(lost)} ({tally(faults[lost])}). Was an electrode off? "
                + (f"{outcome} marked ?." if left else "They are staged from the other channels.")
            )


def _unlike_amplitudes(night: data.Night, model: "Model", factor: float) -> Iterator[str]:
    """For a model that depends on gain, the channels that are so many times larger or smaller than its own."""
    usual = dict(zip(model.channels, model.card["trained_on"].get("amplitude_uv") or (), strict=False))
    channels = zip(night.channels, _counterparts(night, model), faults_of(night).T == NONE, strict=False)
    for i, (used, trained, good) in enumerate(channels if model.depends_on_gain else ()):
        # Muscle tone and other signals differ far more between people.
        is_brain = data.channel_kind(trained) in BRAIN_KINDS
        if is_brain and good.any() and usual.get(trained) and used not in night.unit_doubts:
            found = units.amplitude(night.signals[:, i], good)
            if doubt := units.unlike(used, found, usual[trained], factor):
                yield doubt


def _unlike_training(night: data.Night, kinds: Sequence[Kind], model: "Model") -> Iterator[str]:
    for used, kind, trained in zip(night.channels, kinds, _counterparts(night, model), strict=True):
        if takes_any_channel(model) and kind not in BRAIN_KINDS:
            yield f"the model takes EEG or EOG, and {used!r} does not look like EEG or EOG."
        elif not takes_any_channel(model) and not data.same_channel(used, trained):
            yield f"it is staged from {used!r}, but the model was trained on {trained!r}. Expect more errors."
    yield from (f"{doubt} Expect more errors." for doubt in _unlike_amplitudes(night, model, _USUAL_FACTOR))


@contextlib.contextmanager
def _noting_warnings() -> Iterator[list[str]]:
    """Keeps the doubts that arise in the block, and still passes every warning on."""
    doubts: list[str] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            yield doubts
    finally:
        for warning in {str(warning.message): warning for warning in caught}.values():
            if issubclass(warning.category, UserWarning):
                doubts.append(str(warning.message))
            warnings.warn(warning.message, stacklevel=4)
