"""Whether a job may go on with the run that a workdir holds."""

import contextlib
from collections.abc import Mapping
from typing import Any

from etils import epath

from jsleep import __version__
from jsleep.errors import InputError
from jsleep.evaluation import Predictions
from jsleep.files import digest
from jsleep.runs.identity import FOLDS, INPUTS, LABELS, Identity
from jsleep.runs.monitor import say
from jsleep.workdir import START_AGAIN, read_results


def has_same_files(folder: epath.Path, run: Mapping[str, Any], contents: Mapping[str, list[str]]) -> bool:
    """Whether a finished run read these nights, whoever it took them to be of. `contents` are those of a `Job`."""
    with contextlib.suppress(InputError, OSError):
        stored = Predictions.from_csv(folder / "predictions.csv")
        subjects = dict(zip(stored.night, stored.subject, strict=True))
        then = [[name, subjects.get(night, now), files] for night, (name, now, files) in contents.items()]
        return digest(then) == run["data_fingerprint"]
    return False


def is_of_another_release(folder: epath.Path) -> bool:
    return read_results(folder).get("jsleep_version") != __version__


def check_code(folder: epath.Path, now: Identity, records: list[Identity], is_finished: bool) -> bool:
    """Refuses edited code. Returns whether today's code would give this run, as far as can be told."""
    then = now.nearest(records)
    changed, edited = now.changes_since(then), now.edits_since(then)
    # A release may read the same files otherwise. That keeps a run from resuming, but not from opening.
    is_users = any(not name.startswith("jsleep ") for name in now.sources)
    by_release = {LABELS, FOLDS} if is_users else {LABELS, FOLDS, INPUTS}
    if (
        changed
        and is_finished
        and not edited
        and set(changed) <= by_release
        and is_of_another_release(folder)
    ):
        say_outdated(folder, f"finds a change in {' and '.join(changed)}")
        return False
    if changed:
        raise InputError(
            f"{folder}: since its run began, there has been a change in {'; '.join(changed[:3])}. Its results "
            f"would not be those of today's code. {START_AGAIN}"
        )
    if edited:
        raise InputError(
            f"{folder}: since its run began, there has been a change in {', '.join(edited)}, and with other "
            "libraries or another device it cannot be told whether that changes the results. If you know that it "
            f"does not, delete code.json there. {START_AGAIN}"
        )
    if not then.libraries:
        say("This workdir has no record of the traced code, so an edit made before now would go unnoticed.")
    return True


def say_outdated(folder: epath.Path, finding: str) -> None:
    version = read_results(folder).get("jsleep_version")
    say(
        f"These are the results that jsleep {version} stored. Today's jsleep {finding}, so it may not give them. "
        "--overwrite runs it again."
    )
