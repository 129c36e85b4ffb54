"""How often the 95% intervals from a few subjects hold the value of all subjects, on real data.

    python -m experiments.interval_coverage DATA

DATA holds dod-h/ and sleep-edf-20-fpz/. The subjects of a set stand for the population, and each study draws a few of
them with replacement. Each of DOD-H's three models is set against each of its five scorers. For Sleep-EDF-20, two
linear discriminants (of all features, and of every other one) are each tested on subjects that they did not see.
"""

import argparse
import collections
import json
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import LeaveOneGroupOut, cross_val_predict

from jsleep import STAGES, evaluation
from jsleep.evaluation.summary import mean_interval, stage_intervals

SIZES, STUDIES = (5, 10, 20), 1500
# For each subject [3, epochs]: the true stages, a model's, and a rival model's.
Population = Sequence[np.ndarray]


def dod_h(data: Path) -> Iterator[Population]:
    models = sorted((data / "dod-h/models").iterdir())
    for scorer in sorted((data / "dod-h/scorers").iterdir()):
        for model, rival in zip(models, [*models[1:], models[0]], strict=True):
            nights = [
                np.array([json.loads((folder / file.name).read_text()) for folder in (scorer, model, rival)])
                for file in sorted(scorer.glob("*.json"))
            ]
            yield [night[:, (night >= 0).all(0)] for night in nights]


def sleep_edf(data: Path) -> Iterator[Population]:
    tables = [np.load(path) for path in sorted((data / "sleep-edf-20-fpz").glob("*.npz"))]
    x, truth = (np.concatenate([table[key] for table in tables]) for key in ("features", "stages"))
    subjects = np.repeat(
        [str(table["subject"]) for table in tables], [len(table["stages"]) for table in tables]
    )
    x, truth, subjects = x[truth >= 0].argsort(0).argsort(0) / len(x), truth[truth >= 0], subjects[truth >= 0]
    predicted = [
        cross_val_predict(
            LinearDiscriminantAnalysis(), columns, truth, groups=subjects, cv=LeaveOneGroupOut()
        )
        for columns in (x, x[:, ::2])
    ]
    yield [np.array([truth, *predicted])[:, subjects == subject] for subject in np.unique(subjects)]


def estimates(people: Population) -> dict[str, tuple[float, Sequence[float] | None]]:
    """Each kind of figure that jsleep gives an interval for, with that interval."""
    names = np.repeat(np.arange(len(people)), [person.shape[1] for person in people])
    truth, *staged = np.concatenate(people, axis=1)
    zeros = np.zeros_like(truth)
    model, rival = (
        evaluation.Predictions(
            **{"night": names, "subject": names, "epoch": np.arange(len(truth)), "onset": zeros},
            **{"repeat": zeros, "fold": zeros, "truth": truth, "predicted": stages},
            probabilities=np.eye(5)[stages],
            classes=STAGES,
        )
        for stages in staged
    )
    summary, paired = evaluation.summarise(model), evaluation.paired_difference(model, rival)["kappa"]
    errors = np.array([np.mean(person[1] > 0) - np.mean(person[0] > 0) for person in people])
    return {
        **{name: (summary[name], interval) for name, interval in summary["intervals"].items()},
        "difference in kappa": (paired["difference"], paired["interval"]),
        "bias of efficiency": (errors.mean(), mean_interval(errors, np.arange(len(people)))),
        **{
            f"F1 of {name}": (summary["per_class"][name]["f1"], ends)
            for name, ends in stage_intervals(model).items()
        },
    }


def coverage(populations: Sequence[Population], size: int) -> dict[str, list[float]]:
    """For each figure, the share of each population's studies whose interval holds it."""
    random, shares = np.random.default_rng(0), collections.defaultdict(list)
    for people in populations:
        studies = [
            estimates([people[place] for place in random.integers(len(people), size=size)])
            for _ in range(min(STUDIES // len(populations), 500))
        ]
        for name, (value, _) in estimates(people).items():
            intervals = [study[name][1] for study in studies if study[name][1]]
            shares[name].append(np.mean([low <= value <= high for low, high in intervals]))
    return shares


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path, metavar="DATA")
    data = parser.parse_args().data
    if not (data / "dod-h").is_dir() or not (data / "sleep-edf-20-fpz").is_dir():
        parser.error(f"{data} must hold the folders dod-h and sleep-edf-20-fpz.")
    for source in (dod_h, sleep_edf):
        populations = list(source(data))
        for size in SIZES:
            print(
                f"{source.__name__}, {size} subjects: the mean, and the lowest of {len(populations)} pairing(s)"
            )
            for name, shares in coverage(populations, size).items():
                print(f"  {name:20} {np.mean(shares):.1%}  {min(shares):.0%}", flush=True)


if __name__ == "__main__":
    main()
