"""Giving each epoch of a recording its stage, and checking that the two belong together."""

import dataclasses
import math
import warnings

import numpy as np

from jsleep.data import clock
from jsleep.data.hypnograms import grid
from jsleep.data.hypnograms.hypnogram import Clues, Hypnogram
from jsleep.data.hypnograms.overrides import advice
from jsleep.data.hypnograms.placing import Span, place
from jsleep.data.night import EPOCH_SECONDS, UNSCORED
from jsleep.data.recordings.recording import Recording
from jsleep.errors import InputError

# Epochs by which a hypnogram may overhang one end and fall short of the other, without a warning.
_SHIFT_SLACK = 5


def align(hypnogram: Hypnogram | None, recording: Recording) -> Hypnogram:
    """One stage for each whole epoch of the recording, with `offset` counted from the recording's start."""
    if hypnogram is None:
        return Hypnogram(stages=np.full(_whole_epochs(recording, 0), UNSCORED))
    cropped = _cropped_seconds(hypnogram, recording)
    whole = Span(recording.source, clock.later(recording.start, -cropped), cropped + recording.seconds)
    hypnogram = _with_pauses(_with_usual_epochs(hypnogram, whole), recording)
    shift, how = place(hypnogram, whole)
    onset = shift + hypnogram.offset - cropped
    first, offset = round(onset / EPOCH_SECONDS), 0.0
    if abs(onset - first * EPOCH_SECONDS) > grid.TOLERANCE_SECONDS:
        first, offset = math.floor(onset / EPOCH_SECONDS), round(onset % EPOCH_SECONDS, 6)
    count, listed = _whole_epochs(recording, offset), len(hypnogram.stages)
    position = np.arange(count) - first
    if hypnogram.clues.open_end and (first + listed > 0 or cropped):
        _check_open_end(hypnogram, count - first - listed)
        position = np.minimum(position, listed - 1)
    before = round(cropped / EPOCH_SECONDS)
    _check_lengths(hypnogram, whole, first + before, count + before, recording.in_memory)
    inside = (position >= 0) & (position < listed)

    def placed(stages: np.ndarray) -> np.ndarray:
        return np.append(stages, UNSCORED)[np.where(inside, position, -1)]

    account = hypnogram.clues.account
    outcome = {
        "Aligned": f"{how}; its first epoch starts {abs(onset):g} s {'before' if onset < 0 else 'into'} "
        f"{recording.source}",
        "Coverage": f"{inside.sum():,} of the recording's {count:,} epochs; "
        f"{listed - len(set(position[inside])):,} of its own lie outside",
    }
    return Hypnogram(
        stages=placed(hypnogram.stages),
        rk_stages=None if hypnogram.rk_stages is None else placed(hypnogram.rk_stages),
        offset=offset,
        source=hypnogram.source,
        clues=Clues(account=dataclasses.replace(account, details={**account.details, **outcome})),
    )


def _whole_epochs(recording: Recording, offset: float) -> int:
    count = math.floor((recording.seconds - offset) / EPOCH_SECONDS + 1e-4)
    if count < 1:
        raise InputError(
            f"{recording.source}: it lasts {recording.seconds:g} s, too short for one {EPOCH_SECONDS} s epoch."
        )
    return count


def _cropped_seconds(hypnogram: Hypnogram, recording: Recording) -> float:
    """How long before the recording's first sample the hypnogram's onsets count from."""
    is_relative = hypnogram.start is None and hypnogram.clues.recording_start is None
    is_settled = hypnogram.clues.is_moved or hypnogram.source == recording.source
    if recording.cropped < 1 or not is_relative or is_settled:
        return recording.cropped
    surplus = hypnogram.offset + EPOCH_SECONDS * len(hypnogram.stages) - recording.seconds
    to_cropped, to_whole = abs(surplus), abs(surplus - recording.cropped)
    cut = f"{recording.cropped:g} s were cropped from the start of {recording.source}"
    if to_cropped < min(EPOCH_SECONDS, to_whole):
        warnings.warn(
            f"{hypnogram.source}: {cut}. It is as long as the rest, so it is taken to start where the cropped "
            "recording does.",
            stacklevel=2,
        )
        return 0.0
    # In a file, the time before the first sample may be an amplifier's, which the scorer never saw.
    if to_whole >= EPOCH_SECONDS and not recording.in_memory:
        warnings.warn(
            f"{hypnogram.source}: {cut}, and its times are taken to count from before that. "
            f"If they count from the first sample, use {advice(f'offset:{recording.cropped:g}')}.",
            stacklevel=2,
        )
    return recording.cropped


def _with_usual_epochs(hypnogram: Hypnogram, recording: Span) -> Hypnogram:
    """With the format's usual epoch length, unless the recording shows that it is 30 s."""
    length, listed = hypnogram.clues.usual_epoch, len(hypnogram.stages)
    if not length or abs(listed * EPOCH_SECONDS - recording.seconds) <= max(60, recording.seconds / 100):
        return hypnogram
    warnings.warn(
        f"{hypnogram.source}: its epoch length is taken as {length:g} s, as is usual in its format. Each "
        f"{EPOCH_SECONDS} s epoch gets the stage that covers most of it. If not, use {advice('epoch_length:30')}.",
        stacklevel=2,
    )
    is_rk = hypnogram.rk_stages is not None
    stages = grid.AASM_TO_RK[hypnogram.stages] if hypnogram.rk_stages is None else hypnogram.rk_stages
    onsets, durations = length * np.arange(float(listed)), np.full(listed, float(length))
    stages = grid.lay(hypnogram.source, onsets, durations, stages, length, []).stages
    account = hypnogram.clues.account
    account = dataclasses.replace(account, details={**account.details, "Epoch length": f"{length:g} s"})
    return dataclasses.replace(
        hypnogram,
        stages=grid.RK_TO_AASM[stages],
        rk_stages=stages if is_rk else None,
        clues=dataclasses.replace(hypnogram.clues, account=account),
    )


def _with_pauses(hypnogram: Hypnogram, recording: Recording) -> Hypnogram:
    """Puts back each pause for which the recording has a gap as long."""
    stretches = recording.stretches
    gaps = np.diff([stretch.onset - float(stretch.stored_before) for stretch in stretches])
    for onset, seconds in reversed(hypnogram.clues.pauses):
        if (np.abs(gaps - seconds) < EPOCH_SECONDS).any():
            at = min(max(round((onset - hypnogram.offset) / EPOCH_SECONDS), 0), len(hypnogram.stages))
            hole, rk = np.full(round(seconds / EPOCH_SECONDS), UNSCORED), hypnogram.rk_stages
            hypnogram = dataclasses.replace(
                hypnogram,
                stages=np.insert(hypnogram.stages, at, hole),
                rk_stages=None if rk is None else np.insert(rk, at, hole),
            )
    return hypnogram


def _check_open_end(hypnogram: Hypnogram, added: int) -> None:
    if hypnogram.clues.open_end == "implied" and added > 2 and hypnogram.stages[-1] != UNSCORED:
        warnings.warn(
            f"{hypnogram.source}: it lists changes of stage without durations. "
            f"The last stage is taken to go on to the end of the recording, for {added + 1:,} epochs.",
            stacklevel=2,
        )


def _check_lengths(hypnogram: Hypnogram, recording: Span, first: int, count: int, may_be_cut: bool) -> None:
    """`first` is the recording's epoch at which the hypnogram starts. A `Raw` `may_be_cut` at its end."""
    listed, clues = len(hypnogram.stages), hypnogram.clues
    scored = first + np.flatnonzero(hypnogram.stages != UNSCORED)
    early, late = int((scored < 0).sum()), int((scored >= count).sum())
    bare_start, bare_end = max(first, 0), max(count - first - listed, 0)
    lengths = (
        f"{hypnogram.source}: its length is {listed:,} epochs ({listed / 120:.2f} h), "
        f"and that of {recording.source} is {count:,} ({count / 120:.2f} h)"
    )
    if len(scored) and early + late == len(scored):
        raise InputError(
            f"{lengths}, and no scored epoch lies within the recording. Are they of the same night?"
        )
    if clues.title and listed + 1 == count:
        raise InputError(
            f"{lengths}, so its first line, {clues.title!r}, may be a mistyped stage. "
            "Correct it, or put # before it if it is a title."
        )
    # Onsets from 0 often leave the first epochs without a stage, where clock times leave them out.
    bare_start = max(bare_start, int(scored[0])) if len(scored) and not may_be_cut else bare_start
    outside = early + late * (not (may_be_cut and clues.timed))
    uncovered = max(first, 0) + bare_end * (not clues.open_end)
    # Without times, a surplus or a shortfall may as well be at the start, which would shift every stage.
    is_far = max(outside, uncovered) > max(2, count * (0.2 if clues.timed else 0.01))
    if not clues.timed:
        doubt = _without_times(lengths, listed, recording, may_be_cut) if is_far else ""
    elif min(early, bare_end) > _SHIFT_SLACK or min(late, bare_start) > _SHIFT_SLACK:
        is_early = min(early, bare_end) > _SHIFT_SLACK
        over, bare, ends = (early, bare_end, "start") if is_early else (late, bare_start, "end")
        doubt = (
            f"{lengths}: {over:,} scored epochs overhang the {ends} of the recording, and {bare:,} at its other "
            "end have no stage. If one clock is wrong or in another time zone, move the hypnogram, as with "
            f"{advice(f'offset:{min(over, bare) * EPOCH_SECONDS * (1 if is_early else -1)}')}."
        )
    elif clues.skips_an_hour and late > 2:
        doubt = (
            f"{lengths}. It runs {late:,} epochs past the end, and has no row in one hour of the night. "
            "If summer time began in that hour, the later stages are an hour late."
        )
    else:
        doubt = is_far * (
            f"{lengths}: {early + late:,} scored epochs lie outside the recording, "
            f"and {uncovered:,} of the recording outside the hypnogram."
        )
    if doubt:
        warnings.warn(doubt, stacklevel=2)


def _without_times(lengths: str, listed: int, recording: Span, may_be_cut: bool) -> str:
    together = f"{lengths}. It has no times, so they are taken to start together."
    for seconds in (20, 15, 10, 5, 4, 2, 1, 60):
        if abs(listed * seconds - recording.seconds) <= max(EPOCH_SECONDS, seconds, 0.02 * recording.seconds):
            remedy = f"add the first line '# epoch length: {seconds} s', or use {advice(f'epoch_length:{seconds}')}."
            if may_be_cut or seconds > EPOCH_SECONDS:
                return f"{together} If its epochs are {seconds} s long, {remedy}"
            raise InputError(
                f"{lengths}, which fits an epoch length of {seconds} s, not {EPOCH_SECONDS} s. If so, {remedy}"
            )
    return together
