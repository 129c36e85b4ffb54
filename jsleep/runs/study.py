"""The cohorts of one run, each with its own channels, and with their subjects kept distinct."""

import dataclasses
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from jsleep import data
from jsleep.config import COHORT_FIELDS, SIMULATED, Config, override
from jsleep.data.cohorts.cohort import Cohort, Entry
from jsleep.data.cohorts.consensus import CONSENSUS, UNANIMOUS
from jsleep.data.cohorts.loaded import Loaded, LoadedCohort
from jsleep.errors import InputError, suggestion
from jsleep.inference.system import Source
from jsleep.runs.monitor import say

_COMBINED = {
    CONSENSUS: "its scorers' majority. A tie goes to the best-ranked scorer, which of two is the first.",
    UNANIMOUS: "those on which all its scorers agree. The other epochs are not tested, which raises the scores.",
}


@dataclasses.dataclass(frozen=True, eq=False)
class Part:
    """One cohort. `given` is what the user called it, and `is_test` says whether it came as `test_data`."""

    name: str
    given: str
    cohort: Cohort
    channels: tuple[str, ...]
    is_test: bool


class StudyNight(NamedTuple):
    """A night with its name and its subject's in this run."""

    part: Part
    entry: Entry
    name: str
    subject: str


@dataclasses.dataclass(frozen=True)
class Study:
    """`notes` are for the results."""

    parts: list[Part]
    nights: list[StudyNight]
    notes: list[str]

    @property
    def source(self) -> Source:
        return Source(self.parts[0].channels, self.parts[0].cohort.feature_names)


def open_cohort(config: Config) -> Cohort:
    """The one cohort that `config.data` gives."""
    given: Any = config.data
    if isinstance(given, Cohort):
        return given
    if given == SIMULATED:
        from jsleep.simulator import SimulatedCohort

        size = config.simulated_subjects, config.simulated_epochs
        return SimulatedCohort(*size, seed=config.seed, varied=config.simulated_varied)
    if not isinstance(given, str | os.PathLike):
        return LoadedCohort(given)
    options = {key: getattr(config, key) for key in COHORT_FIELDS if key != "channels"}
    return data.open_cohort(given, **options)


def choose_channels(config: Config, cohort: Cohort, first: Sequence[str] = ()) -> tuple[str, ...]:
    """The config's channels, or else the cohort's choice. Channels as in `first` are preferred."""
    if config.channels and cohort.feature_names is not None:
        raise InputError(f"{cohort.name} holds feature tables, which have no channels. Leave out --channels.")
    if config.channels:
        return tuple(config.channels)
    preferred = [
        own for own in (first, *config.preferred_channels()) if own and len(own) == len(first or own)
    ]
    channels = cohort.choose_channels(preferred or ([("Fpz-Cz",)] if cohort.simulated else []))
    if channels:
        say(f"No --channels given: using {', '.join(channels)}{f' for {cohort.name}' * bool(first)}.")
    return channels


def open_study(
    config: Config,
    test_data: Any = "",
    cohort_settings: Sequence[str] = (),
    choose: Callable[[Config, Cohort], tuple[str, ...]] | None = None,
) -> Study:
    """Opens `config.data` and `test_data`. All get channels like the first one's, unless `choose` gives them."""
    sources = [(own, False) for own in several(config.data)]
    sources += [(own, True) for own in (several(test_data) if test_data else [])]
    names = distinct_names([source for source, _ in sources])
    own_settings = _by_cohort(cohort_settings, names)
    parts: list[Part] = []
    notes = []
    for name, (source, is_test) in zip(names, sources, strict=True):
        own = dataclasses.replace(override(config, own_settings[name]), data=source)
        cohort = open_cohort(own)
        if cohort.left_out:
            say(f"{name}: its layout leaves out {len(cohort.left_out)} file(s), which jsleep describe lists.")
        if not isinstance(own.data, str):
            _refuse_reading_settings(own, name)
        first = parts[0].channels if parts else ()
        channels = choose(own, cohort) if choose else choose_channels(own, cohort, first)
        parts.append(Part(name, own.data if isinstance(own.data, str) else name, cohort, channels, is_test))
        if not choose:
            _check_alike(parts[0], parts[-1])
        if isinstance(own.scorer, str):
            notes.append(f"The stages of {name} are {_COMBINED[own.scorer]}")

    entries = [(part, entry) for part in parts for entry in part.cohort.entries]
    subjects = [subject for _, subject in dict.fromkeys((part, entry.subject) for part, entry in entries)]
    shared = sorted({subject for subject in subjects if subjects.count(subject) > 1})
    nights_clash = len({entry.name for _, entry in entries}) < len(entries)
    # A lone test cohort keeps its names, so that its results pair with those of other runs.
    tests = [part for part in parts if part.is_test]

    def named(part: Part, name: str, clash: bool) -> str:
        return f"{part.name}/{name}" if clash and tests != [part] else name

    nights = [
        StudyNight(
            part, entry, named(part, entry.name, nights_clash), named(part, entry.subject, bool(shared))
        )
        for part, entry in entries
    ]
    note = (
        f"{len(shared)} subjects' names, such as {''.join(shared[:1])}, occur in more than one cohort. They are taken "
        "for different people, and named COHORT/SUBJECT. If they are the same, list their nights in one manifest."
    )
    return Study(parts, nights, notes + [note] * bool(shared))


def several(given: Any) -> list[Any]:
    if isinstance(given, str) and not os.path.exists(os.path.expanduser(given)):
        return [piece.strip() for piece in given.split(",") if piece.strip()] or [given]
    if isinstance(given, list | tuple) and given and not any(isinstance(own, Loaded) for own in given):
        return list(given)
    if not isinstance(given, str | os.PathLike | Cohort | Sequence | Mapping):
        raise InputError(
            f"data must be a folder, a name, a Cohort or a list of nights, not a {type(given).__name__}."
        )
    return [given]


def distinct_names(sources: Sequence[Any]) -> list[str]:
    """Each cohort's folder name, with as many of its parents as it takes to tell them apart."""

    def parts(source: Any) -> tuple[str, ...]:
        if not isinstance(source, str | os.PathLike):
            return (getattr(source, "name", LoadedCohort.name),)
        path = Path(os.path.abspath(os.path.expanduser(source)))
        return (path.with_suffix("") if path.is_file() else path).parts[1:] or ("/",)

    paths = [parts(source) for source in sources]
    for depth in range(1, max(map(len, paths)) + 1):
        if len(set(names := ["-".join(path[-depth:]) for path in paths])) == len(paths):
            return names
    return [f"{path[-1]}-{number}" for number, path in enumerate(paths, 1)]


def _by_cohort(settings: Sequence[str], names: Sequence[str]) -> dict[str, dict[str, str]]:
    found: dict[str, dict[str, str]] = {name: {} for name in names}
    for setting in settings:
        target, _, value = setting.partition("=")
        name, _, key = target.rpartition(".")
        if name not in found:
            raise InputError(f"--set={setting}: this run has no cohort {name!r}. {suggestion(name, names)}")
        if key not in COHORT_FIELDS:
            raise InputError(
                f"--set={setting}: a cohort has no setting {key!r}. {suggestion(key, COHORT_FIELDS)}"
            )
        found[name][key] = value
    return found


def _refuse_reading_settings(config: Config, name: str) -> None:
    for key in COHORT_FIELDS:
        if key != "channels" and getattr(config, key) != getattr(type(config), key):
            raise InputError(
                f"{key} cannot apply to {name}, which is already open. Give it to data.open_cohort."
            )


def _check_alike(first: Part, other: Part) -> None:
    if first.cohort.feature_names != other.cohort.feature_names:
        raise InputError(
            f"{first.name} and {other.name} cannot be in one run: all cohorts must be recordings, or all feature "
            "tables with the same columns."
        )
    if len(first.channels) != len(other.channels):
        raise InputError(
            f"{first.name} gives {len(first.channels)} channel(s) and {other.name} {len(other.channels)}. Name as "
            f"many for each, as in --set={other.name}.channels=A,B."
        )
