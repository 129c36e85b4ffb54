"""Cross-validates a sleep-staging system.

  python -m jsleep.main --experiment=NAME_OR_FILE [--data=NAME_OR_FOLDER] [--set=key=value]...

With no --data it runs on a small simulated cohort. The same command resumes a stopped run.
"""

import dataclasses
import itertools
import shlex
import sys
from typing import Any

from absl import flags

from jsleep import cli, runtime, systems
from jsleep.config import AT_RANDOM, BY_COHORT, Config, as_text, meanings, override, parse_assignments
from jsleep.errors import InputError
from jsleep.experiment import (
    Experiment,
    Sweep,
    Task,
    default_workdir,
    grid,
    load_experiment,
    resolve,
    runs_of,
)

_FLAGS = flags.FlagValues()
_SETTING_FLAGS = {
    "data": "a folder, a manifest table, or a public set such as sleep-edf-20. Commas join several.",
    "test_data": "a cohort to test on. One model is then trained on all of --data.",
    "split": f"your own folds: a table of subject and fold, or {BY_COHORT} to leave each cohort out in turn.",
    "channels": "the channels to read, with commas between them.",
    "folds": "the number of folds, at most the number of subjects.",
    "seed": "seeds the folds, the weights and the simulator.",
    "protocol": "subject (the default: no subject on two sides of a split), or paper (as the paper split).",
    "init_from": "a trained model to fine-tune: a workdir, or starter.",
}
flags.DEFINE_string("experiment", None, f"{', '.join(systems.NAMES)}, or a Python file.", _FLAGS)
for _name, _help in _SETTING_FLAGS.items():
    flags.DEFINE_string(_name, None, _help, _FLAGS)
flags.DEFINE_string("workdir", None, "where results go. By default, a folder under runs/.", _FLAGS)
flags.DEFINE_multi_string(
    "set", [], "key=value, for any setting; --experiment=X --help lists them. May be repeated.", _FLAGS
)
flags.DEFINE_multi_string(
    "sweep",
    [],
    "key=a,b: try each value, and let each fold choose on validation data. May be repeated.",
    _FLAGS,
)
flags.DEFINE_bool("overwrite", False, "start again, removing what jsleep wrote in the workdir.", _FLAGS)
flags.DEFINE_bool(
    "dry_run", False, "print the updates, memory, cache size and projected time, and stop.", _FLAGS
)
flags.DEFINE_integer("run", None, "carry out only this run of a sweep, counting from 0.", flag_values=_FLAGS)
flags.DEFINE_bool("count_runs", False, "print the experiment's number of runs, and stop.", _FLAGS)
flags.DEFINE_string("coordinator", None, "HOST:PORT of process 0, or auto on a TPU pod.", _FLAGS)
flags.DEFINE_integer("num_processes", None, "with --coordinator: how many there are.", flag_values=_FLAGS)
flags.DEFINE_integer("process_id", None, "with --coordinator: which this is, from 0.", flag_values=_FLAGS)


def main(arguments: list[str]) -> None:
    cli.refuse_arguments(arguments)
    if not _FLAGS.experiment:
        raise InputError(f"Name an --experiment: {', '.join(systems.NAMES)}, or a Python file.")
    settings = {name: _FLAGS[name].value for name in _SETTING_FLAGS if _FLAGS[name].value is not None}
    settings |= parse_assignments(_FLAGS.set)
    for name in ("data", "test_data", "split"):
        if settings.get(name) == "":
            raise InputError(f"--{name} is empty. Give it a value, or leave the flag out.")
    if "folds" in settings and (settings.get("test_data") or settings.get("split", AT_RANDOM) != AT_RANDOM):
        raise InputError("--split and --test_data decide the folds, so leave out --folds.")
    runtime.configure(cpu_devices=min(runtime.cpu_count(), 8))
    if _FLAGS.coordinator:
        runtime.join_processes(_FLAGS.coordinator, _FLAGS.num_processes, _FLAGS.process_id)
    elif (_FLAGS.num_processes or 1) > 1:
        raise InputError("--num_processes needs --coordinator=HOST:PORT.")

    experiment = load_experiment(_FLAGS.experiment)
    if _FLAGS.sweep:
        if not isinstance(experiment, Config):
            raise InputError(
                f"--sweep needs a single system, and {_FLAGS.experiment} is a {type(experiment).__name__}."
            )
        experiment = grid(experiment, _FLAGS.sweep)
    runs: dict[str, Any]
    if isinstance(experiment, Sweep):
        runs = runs_of(experiment, settings)
    else:
        runs = {
            "": resolve(experiment, settings)
            if isinstance(experiment, Config)
            else override(experiment, settings)
        }
        if _FLAGS.run:
            raise InputError(f"--run={_FLAGS.run}: this experiment is a single run, number 0.")
    if _FLAGS.count_runs:
        print(len(runs))
        return
    workdir = _FLAGS.workdir or default_workdir(_FLAGS.experiment, list(runs.values()))
    _execute(experiment, runs, workdir, settings)


def _execute(experiment: Experiment, runs: dict[str, Any], workdir: Any, settings: dict[str, Any]) -> None:
    import jax

    from jsleep import report, sweep
    from jsleep.report.terminal import print_places
    from jsleep.report.wording import duration
    from jsleep.run import dry_run, run
    from jsleep.runs.monitor import say
    from jsleep.workdir import as_path, earlier_run

    first = next(iter(runs.values()))
    if isinstance(first, Task):
        if _FLAGS.dry_run or _FLAGS.overwrite:
            raise InputError(f"{_FLAGS.experiment} is a task, which takes neither --dry_run nor --overwrite.")
        first.execute(as_path(workdir))  # type: ignore[arg-type]
        return
    if "data" not in settings and first.data == Config.data:
        say(
            "No --data given: using a small simulated cohort and a short schedule. For real data:\n"
            f"  python -m jsleep.main --experiment={shlex.quote(_FLAGS.experiment)} --data=sleep-edf-20\n"
            "or --data=FOLDER, for your own recordings and hypnograms."
        )
    if _FLAGS.sweep and "validation" not in settings:
        runs = sweep.with_validation(runs)
    if _FLAGS.dry_run:
        if isinstance(experiment, Sweep):
            sweep.check(experiment, runs, {})
        seconds = []
        for number, (label, config) in enumerate(runs.items()):
            if _FLAGS.run in (None, number):
                say(f"\nRun {number}: {label}" * bool(label))
                seconds.append(dry_run(config))
        if len(seconds) > 1:
            say(f"\nAll {len(seconds)} runs: about {duration(sum(seconds))}.")
    elif isinstance(experiment, Sweep):
        sweep.run_sweep(experiment, runs, workdir, _FLAGS.run, overwrite=_FLAGS.overwrite)
    else:
        earlier_run(as_path(workdir), first, _FLAGS.overwrite, asked_for=settings)
        results = run(first, workdir, overwrite=_FLAGS.overwrite)
        if jax.process_index() == 0:
            report.print_summary(results)
            print_places(workdir)


def _named_settings() -> Config | Task | None:
    """The defaults of the experiment on the command line, which may not have been parsed."""
    words = [part for word in sys.argv[1:] for part in word.split("=", 1)]
    names = [name for flag, name in itertools.pairwise(words) if flag in ("--experiment", "-experiment")]
    experiment = load_experiment(names[-1]) if names else None
    return experiment.base if isinstance(experiment, Sweep) else experiment


def _keys() -> list[str]:
    return [field.name for field in dataclasses.fields(_named_settings() or Config)]


def _settings_help() -> str:
    if (defaults := _named_settings()) is None:
        return ""
    texts, shared = meanings(type(defaults)), {field.name for field in dataclasses.fields(Config)}
    lines = ["", type(defaults).__doc__ or "", "Settings, for --set=key=value, with their defaults:"]
    for field in sorted(dataclasses.fields(defaults), key=lambda field: field.name in shared):
        text = texts.get(field.name) or field.metadata.get("help", "")
        lines.append(
            cli.entry(f"{field.name}={as_text(getattr(defaults, field.name))}{': ' * bool(text)}{text}")
        )
    if quick := getattr(defaults, "quick", None):
        changes = " ".join(f"{key}={as_text(value)}" for key, value in quick.items())
        lines += ["", cli.entry(f"With no --data: {changes}").lstrip()]
    return "\n".join(lines)


if __name__ == "__main__":
    cli.run(main, _FLAGS, __doc__, _keys, _settings_help)
