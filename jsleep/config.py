"""The settings that every system shares, and how `--set` changes them."""

import copy
import dataclasses
import inspect
import math
import os
import re
import typing
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Literal, TypeAlias, TypeVar

from jsleep.errors import InputError, suggestion

if TYPE_CHECKING:
    from jsleep.data import Cohort
    from jsleep.training.system import Source, System

    Data: TypeAlias = str | os.PathLike[str] | Cohort | Sequence[Any] | Mapping[str, Any]
else:
    Data = str  # What `--set` can give. The other types would import NumPy for `--help`.

SIMULATED = "simulated"
BY_COHORT, AT_RANDOM = "cohort", "random"

# These change how a run is carried out but not its result, so a run may resume with others.
EXECUTION_FIELDS = frozenset(
    {
        "folds_at_once",
        "folds_in_memory",
        "checkpoint_seconds",
        "memory_gb",
        "deterministic",
        "kernels",
        "explained_epochs",
    }
)
# A system written for release 0.1.0 may have fields of its own with these names.
LATER_FIELDS = (
    *("variant", "drop_flat_epochs", "hypnogram_options", "unit"),
    *("test_data", "split", "cohort_settings", "validation", "patience", "deterministic", "explained_epochs"),
)
COHORT_FIELDS = ("channels", "nights", "stage_codes", "scorer", "trim_wake", "hypnogram_options", "unit")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Config:
    """One run. A system is a subclass that adds its own fields and `build`.

    The `Attributes` of its docstring are what `--experiment=X --help` prints.

    Attributes:
      data: a folder, a manifest or a public set's name, or several with commas between them. In Python also a
        `Cohort`, a list of any of these, a list of nights, or a dict of each subject's nights.
      channels: the channels to read. By default the paper's, or else the only EEG channel.
      nights: the names of the only nights to use.
      stage_codes: what the hypnograms' integer codes mean, as in 0:W,1:N1,2:N2,3:N3,5:REM.
      scorer: whose hypnograms to use, where there are several: a number from 1; consensus, for their majority; or
        unanimous, for only the epochs on which they all agree.
      trim_wake: cut Sleep-EDF's wake to 30 minutes on either side of the sleep.
      skip_bad: leave out the files that cannot be used, and go on.
      simulated_subjects: the size of the simulated cohort.
      simulated_epochs: the length of a simulated night.
      simulated_varied: vary the simulated people, equipment and lengths widely.
      protocol: subject keeps each subject on one side of a split; paper splits as the paper did.
      variant: paper turns off every addition of ours to a published system. Turning one on again makes it default.
      drop_flat_epochs: keep unusable epochs out of training, and out of their neighbours' context.
      folds: the number of folds, at most the number of subjects.
      repeats: how often to cross-validate. Each repeat assigns subjects to folds again, unless they are your own.
      seed: seeds the folds, the weights, the batches and the simulator.
      shortcut: a deliberate leak, for the audit: split_epochs or choose_on_test.
      epochs: the number of passes over the training data.
      learning_rate: the optimiser's rate.
      precision: of products and convolutions. fast is float32 on a CPU, TF32 on recent GPUs and bfloat16 on a TPU.
      init_from: a trained model to fine-tune: a workdir, or starter.
      final_model: also train one model on all subjects, and store that in place of the folds' ensemble.
      folds_at_once: the folds that a device takes together under vmap; 0 chooses.
      folds_in_memory: the folds that are on the devices at a time; 0 chooses. It is fixed when a run first starts.
      checkpoint_seconds: the time between checkpoints.
      memory_gb: inputs larger than this are streamed from disk; 0 chooses from the memory that is available.
      test_data: a cohort to test on, in any form that data takes. One model is then trained on all of data.
      split: your own folds: a table of subject and fold; cohort, to leave each cohort out in turn; or random, to
        ignore a manifest's fold column.
      cohort_settings: one cohort's own channels, nights, stage_codes, hypnogram_options, scorer, trim_wake or unit;
        or other_people=true, if its subjects are in no other cohort or model, whatever their names.
        Write --set=COHORT.channels=C4-M1, or in Python {"COHORT": {"channels": ["C4-M1"]}}.
      validation: the share of the subjects that each fold holds out, to choose the best pass.
      patience: stop a fold after this many passes without a better validation accuracy; 0 never stops.
      deterministic: on a GPU, use only operations that repeat to the bit. They can be slower.
      hypnogram_options: overrules what is guessed of the hypnograms, as in
        stage:3,time_unit:ms,epoch_length:20,offset:-3600. A cohort can have its own.
      explained_epochs: the test epochs on which the report measures each band's importance; features get ten times
        as many. 0 measures nothing. A finished run takes a new value without training again.
      unit: that of the recordings' values, where their headers state none or a wrong one: uV, mV, V, or a multiple
        such as 0.25uV. A cohort can have its own.
      kernels: plain turns off the fast forms of layers. It is slower on a CPU, and allows jvp and second derivatives.
    """

    name: ClassVar[str] = "unnamed"
    # What changes when no data is given, and what makes the system run in seconds for a test.
    quick: ClassVar[Mapping[str, Any]] = {}
    tiny: ClassVar[Mapping[str, Any]] = {}
    # Of a published system: the fields that switch on an addition of ours, each with the value that turns it off.
    paper_values: ClassVar[Mapping[str, Any] | None] = None
    # The fields that the system has gained since its first release, each with the value that was then in effect.
    added_fields: ClassVar[Mapping[str, Any]] = {}
    # The fields that shape the network. Those left at their defaults follow the model that `init_from` names.
    inherited_fields: ClassVar[Sequence[str]] = ()

    data: Data = SIMULATED
    channels: tuple[str, ...] = ()
    nights: tuple[str, ...] = ()
    stage_codes: str = ""
    scorer: Literal[1, 2, 3, 4, 5, 6, 7, 8, 9, "consensus", "unanimous"] = 1
    trim_wake: bool = True
    skip_bad: bool = False
    simulated_subjects: int = 8
    simulated_epochs: int = 900
    simulated_varied: bool = False

    protocol: Literal["subject", "paper"] = "subject"
    variant: Literal["default", "paper"] = "default"
    drop_flat_epochs: bool = True
    folds: int = 10
    repeats: int = 1
    seed: int = 0
    shortcut: Literal["none", "split_epochs", "choose_on_test"] = "none"

    epochs: int = 100
    learning_rate: float = 1e-3
    precision: Literal["float32", "bfloat16", "fast"] = "float32"
    init_from: str = ""
    final_model: bool = False

    folds_at_once: int = 0
    folds_in_memory: int = 0
    checkpoint_seconds: float = 60.0
    memory_gb: float = 0.0

    test_data: Data = ""
    split: str = ""
    cohort_settings: tuple[str, ...] = ()
    validation: float = 0.0
    patience: int = 0
    deterministic: bool = False
    hypnogram_options: str = ""
    explained_epochs: int = 360
    unit: str = ""
    kernels: Literal["fast", "plain"] = "fast"

    def preferred_channels(self) -> Sequence[Sequence[str]]:
        """Sets of channels to look for when none are given, the paper's first."""
        return ()

    def build(self, source: "Source") -> "System":
        """The system for this `source`. Raises an `InputError` if it cannot take it."""
        raise NotImplementedError

    def __post_init__(self) -> None:
        for key in ("data", "test_data", "split", "init_from"):
            if isinstance(value := getattr(self, key), os.PathLike):
                # A folder may have the name of a public set.
                text = os.fspath(value)
                is_named = re.fullmatch(
                    f"sleep-edf-[0-9]+|{SIMULATED}|{BY_COHORT}|{AT_RANDOM}|starter(-0.1.0)?", text
                )
                object.__setattr__(self, key, os.path.join(".", text) if is_named else text)
        own: Any = self.cohort_settings
        if isinstance(own, Mapping):
            texts = (f"{name}.{key}={as_text(value)}" for name in own for key, value in own[name].items())
            object.__setattr__(self, "cohort_settings", tuple(sorted(texts)))
        if self.variant == "paper" and "variant" not in redeclared(self):
            self._turn_additions_off()
        self.require_positive("epochs", "learning_rate", "repeats", "simulated_epochs")
        lowest = {"folds": 2, "simulated_subjects": 2, "seed": 0, "checkpoint_seconds": 0, "memory_gb": 0}
        lowest |= dict.fromkeys({"patience", "explained_epochs"} - redeclared(self), 0)
        if "validation" not in redeclared(self):
            self.require_fraction("validation")
        for key, least in lowest.items():
            if getattr(self, key) < least:
                raise InputError(f"{key} must be {least} or more, not {getattr(self, key)}.")
        if min(self.folds_at_once, self.folds_in_memory) < 0:
            raise InputError("folds_at_once and folds_in_memory must be positive, or 0 to have them chosen.")
        for key, kind in typing.get_type_hints(type(self)).items():
            if typing.get_origin(kind) is Literal:
                _parse(key, kind, str(getattr(self, key)))

    def _turn_additions_off(self) -> None:
        if self.paper_values is None:
            raise InputError(f"{self.name} follows no paper, so variant=paper would change nothing.")
        for key, value in without_additions(self).items():
            if getattr(self, key) not in (value, getattr(type(self), key)):
                raise InputError(f"variant=paper sets {key} itself. Leave one of the two out.")
            object.__setattr__(self, key, value)

    def require_positive(self, *keys: str) -> None:
        """For `__post_init__`: the field of each of `keys` is above zero."""
        for key in keys:
            if not getattr(self, key) > 0:
                raise InputError(f"{key} must be above 0, not {getattr(self, key)}.")

    def require_fraction(self, *keys: str) -> None:
        """For `__post_init__`: the field of each of `keys` lies in [0, 1)."""
        for key in keys:
            if not 0 <= getattr(self, key) < 1:
                raise InputError(f"{key} must be at least 0 and below 1, not {getattr(self, key)}.")


def built(config: Config, source: "Source") -> "System":
    """The config's system. `fast` is a matter of compilation, so to a system it is float32."""
    if config.precision == "fast":
        config = dataclasses.replace(config, precision="float32")
    return config.build(source)


def without_additions(config: Config) -> dict[str, Any]:
    """The values that `variant=paper` sets; none for a system that follows no paper."""
    return {} if config.paper_values is None else {**config.paper_values, "drop_flat_epochs": False}


def stored_settings(config: Any, record: Mapping[str, Any]) -> dict[str, Any]:
    """The `record` of a stored run's or model's config, with what was then in effect for the fields added since."""
    return {**getattr(config, "added_fields", {}), **record}


def following(config: Any, record: Mapping[str, Any]) -> Any:
    """With `init_from`, the config whose `inherited_fields` follow the `record` of a stored config."""
    theirs = stored_settings(config, record)
    taken = {
        key: theirs[key]
        for key in getattr(config, "inherited_fields", ())
        if config.init_from
        and key in theirs
        and getattr(config, key) == getattr(type(config), key) != theirs[key]
    }
    return override(config, taken) if taken else config


def redeclared(config: Config) -> set[str]:
    """The fields that the system's own classes declare."""
    own = (kind for kind in type(config).__mro__ if kind is not Config)
    return {name for kind in own for name in inspect.get_annotations(kind)}


def as_dict(settings: Any) -> dict[str, Any]:
    """A dataclass's fields. Data that is in memory is named, not copied."""
    plain = copy.copy(settings)
    for key in ("data", "test_data") if isinstance(settings, Config) else ():
        object.__setattr__(plain, key, _named(getattr(settings, key)))
    return dataclasses.asdict(plain)


def _named(data: Any) -> Any:
    if isinstance(data, list | tuple):
        return ",".join(dict.fromkeys(str(_named(item)) for item in data))
    if isinstance(data, os.PathLike):
        return os.fspath(data)
    return data if isinstance(data, str | int | float | None) else f"<{getattr(data, 'name', 'nights')}>"


def as_text(value: Any) -> str:
    """A value as `--set` takes it."""
    if isinstance(value, list | tuple):
        return ",".join(map(as_text, value))
    return str(value).lower() if isinstance(value, bool) else str(value)


def meanings(kind: type) -> dict[str, str]:
    """What the `Attributes` in the docstrings of a class and its bases say of each field."""
    found: dict[str, str] = {}
    for base in reversed(kind.__mro__):
        section = (
            inspect.cleandoc(vars(base).get("__doc__") or "").partition("Attributes:\n")[2].split("\n\n")[0]
        )
        indent = " " * (len(section) - len(section.lstrip(" ")))
        for names, text in re.findall(
            rf"^{indent}(\w+(?:, \w+)*): (.*(?:\n{indent} .*)*)", section, re.MULTILINE
        ):
            found |= dict.fromkeys(names.split(", "), " ".join(text.replace("`", "").split()))
    return found


Settings = TypeVar("Settings")


def override(settings: Settings, changes: Mapping[str, Any]) -> Settings:
    """A copy of a config with other values. An unknown key is an error that suggests the nearest.

    Args:
      settings: a config, or any dataclass.
      changes: values by field. Text is parsed as for `--set`, and lists become tuples.
    """
    known = {field.name for field in dataclasses.fields(typing.cast(Any, settings))}
    kinds = typing.get_type_hints(type(settings))
    parsed = {}
    for key, value in changes.items():
        if key not in known:
            raise InputError(f"There is no setting {key!r}. {suggestion(key, known)}")
        parsed[key] = _parse(key, kinds[key], value) if isinstance(value, str) else _frozen(value)
    if isinstance(settings, Config) and settings.paper_values is not None:
        parsed = _with_variant(settings, parsed)
    return dataclasses.replace(typing.cast(Any, settings), **parsed)


def _with_variant(config: Config, changes: Mapping[str, Any]) -> dict[str, Any]:
    """The changes, and those that follow from their variant. A value that is given wins over the variant's."""
    variant, off = changes.get("variant", config.variant), without_additions(config)
    if "variant" in redeclared(config) or "paper" not in (variant, config.variant):
        return dict(changes)
    if variant != "paper":
        return {key: getattr(type(config), key) for key in off} | dict(changes)
    stays = all(changes.get(key, value) == value for key, value in off.items())
    return off | dict(changes) | {"variant": "paper" if stays else "default"}


def parse_assignments(assignments: Sequence[str]) -> dict[str, Any]:
    """The `key=value` texts of `--set`, as a mapping. A key of the form `COHORT.key` goes to `cohort_settings`."""
    for assignment in assignments:
        if "=" not in assignment:
            raise InputError(f"--set={assignment} needs the form --set=key=value, such as --set=epochs=40.")
    settings: dict[str, Any] = {
        key.strip(): value for key, _, value in (a.partition("=") for a in assignments)
    }
    if own := [f"{key}={settings.pop(key)}" for key in sorted(settings) if "." in key]:
        settings["cohort_settings"] = tuple(own)
    return settings


def _frozen(value: Any) -> Any:
    return tuple(map(_frozen, value)) if isinstance(value, list) else value


_TRUTH = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
_EXPECTED = {bool: "true or false", int: "a whole number", float: "a number"}


def _parse(key: str, kind: Any, text: str) -> Any:
    if kind is str:
        return text
    text = text.strip()
    origin, options = typing.get_origin(kind), typing.get_args(kind)
    if origin is Literal:
        choices = {str(option): option for option in options}
        if text not in choices:
            raise InputError(f"{key} cannot be {text!r}. {suggestion(text, choices)}")
        return choices[text]
    if origin is tuple:
        if text[:1] + text[-1:] in ("()", "[]"):
            text = text[1:-1]
        items = tuple(_parse(key, options[0], item.strip()) for item in text.split(",") if item.strip())
        if options[-1] is not Ellipsis and len(items) != len(options):
            raise InputError(f"{key} takes {len(options)} values with commas between them, not {text!r}.")
        return items
    if type(None) in options:
        return None if text.lower() == "none" else _parse(key, options[0], text)
    if kind not in _EXPECTED:
        raise InputError(f"{key} cannot be set from the command line; set it in an experiment file.")
    try:
        value = _TRUTH[text.lower()] if kind is bool else kind(text)
        if math.isfinite(value):
            return value
    except (KeyError, ValueError):
        pass
    raise InputError(f"{key} must be {_EXPECTED[kind]}, not {text!r}.")
