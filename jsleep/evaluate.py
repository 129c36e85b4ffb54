"""Scores a trained model on cohorts with expert stages, with no training.

    python -m jsleep.evaluate --model=WORKDIR --data=COHORT --out=DIR [--channels=A,B] [--set=key=value]...

A night of someone whom the model was trained on is staged by the folds that were not, or refused.
It writes results.json, predictions.csv, report.html, and the tables and figures in manuscript/.
"""

from absl import flags

from jsleep import cli, runtime
from jsleep.config import COHORT_FIELDS, parse_assignments
from jsleep.errors import InputError

_FLAGS = flags.FlagValues()
flags.DEFINE_string("model", "starter", "a finished run's workdir. By default, the starter weights.", _FLAGS)
flags.DEFINE_string("data", None, "a folder, a manifest table or a public set. Commas join several.", _FLAGS)
flags.DEFINE_string("out", None, "the folder to write to.", _FLAGS)
flags.DEFINE_string(
    "channels", None, "the channels to read. They are chosen and combined as by jsleep score.", _FLAGS
)
flags.DEFINE_string(
    "experiment", None, "the file that defines the model's system, if jsleep does not.", _FLAGS
)
flags.DEFINE_integer("fold", None, "use this fold's model alone, not the mean of all.", flag_values=_FLAGS)
flags.DEFINE_multi_string(
    "set",
    [],
    "nights, unit, skip_bad, hypnogram_options, stage_codes, scorer or trim_wake, as for training. The last three "
    "are by default those of the model's run. COHORT.other_people=true says that its people are new, whatever their "
    "names.",
    _FLAGS,
)


def main(arguments: list[str]) -> None:
    cli.refuse_arguments(arguments)
    if not (_FLAGS.data and _FLAGS.out):
        raise InputError("Name the cohort and a folder to write to: --data=COHORT --out=DIR.")
    settings = parse_assignments(_FLAGS.set) | ({"channels": _FLAGS.channels} if _FLAGS.channels else {})
    runtime.configure()

    from jsleep import report
    from jsleep.model import load_model
    from jsleep.report.terminal import print_places
    from jsleep.runs.model_evaluation import evaluate_model

    model = load_model(_FLAGS.model, _FLAGS.experiment)
    model = model if _FLAGS.fold is None else model.member(_FLAGS.fold)
    report.print_summary(evaluate_model(model, _FLAGS.data, _FLAGS.out, settings))
    print_places(_FLAGS.out)


if __name__ == "__main__":
    cli.run(main, _FLAGS, __doc__, lambda: (*COHORT_FIELDS, "skip_bad"))
