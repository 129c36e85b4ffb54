"""The error that a user can mend, and help with its wording."""

import collections
import difflib
import os
from collections.abc import Iterable, Sequence

LEFT_ALONE = "so it is left alone. Move it away, or choose another folder."


class InputError(ValueError):
    """A mistake in a file, flag or setting. Commands print it as one message, without a traceback."""


class FileError(InputError):
    """A fault in one input. `source` is its path, or else what it is called, such as "the array"."""

    def __init__(self, source: object, cause: str) -> None:
        super().__init__(str(source), cause)
        self.source, self.cause = str(source), cause

    def __str__(self) -> str:
        return f"{self.source}: {self.cause}"


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest of `known` to a mistyped `name`, or lists them all."""
    choices = sorted(known)
    nearest = difflib.get_close_matches(name, choices, n=1)
    return f"Did you mean {nearest[0]}?" if nearest else f"Choose from: {', '.join(choices)}."


def listed(names: Sequence[str], most: int = 5) -> str:
    """The first `most` names, and how many more there are."""
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def check_problems(cohort: str, problems: Sequence[Exception | str], skip_bad: bool, any_good: bool) -> None:
    """Raises one error for all of a cohort's bad files, unless the user asked to go on with the good ones."""
    if not problems or (skip_bad and any_good):
        return
    lines, files_by_cause = [], collections.defaultdict(list)
    for problem in problems:
        if isinstance(problem, FileError):
            files_by_cause[problem.cause].append(problem.source.removeprefix(os.path.join(cohort, "")))
        else:
            lines.append(str(problem))
    lines += [f"{', '.join(files)}: {cause}" for cause, files in files_by_cause.items()]
    listing = "".join(f"\n  - {line}" for line in lines)
    advice = "\nMend them, or leave them out with --set=skip_bad=true." if any_good else ""
    raise InputError(f"{cohort}: some files cannot be used.{listing}{advice}")
