"""A run's results with numbers in place of people's names, for the files that are passed around."""

from collections.abc import Mapping, Sequence
from typing import Any

from jsleep.evaluation import Predictions

_SIDES = ("train_subjects", "validation_subjects", "test_subjects")


def subject_numbers(results: Mapping[str, Any]) -> dict[str, str]:
    """What the manuscript calls each subject: those who were tested first."""
    others = (name for fold in results["folds"] for side in _SIDES for name in fold.get(side, ()))
    names = dict.fromkeys([*results["per_subject"], *others])
    return {name: f"Subject {number}" for number, name in enumerate(names, 1)}


def night_numbers(results: Mapping[str, Any], predictions: Predictions) -> dict[str, str]:
    subjects, nights = subject_numbers(results), dict[str, list[str]]()
    for night, subject in dict(zip(predictions.night, predictions.subject, strict=True)).items():
        nights.setdefault(subjects.get(subject, "Subject"), []).append(night)
    return {
        night: f"{subject}, night {number}" if len(names) > 1 else subject
        for subject, names in nights.items()
        for number, night in enumerate(names, 1)
    }


def cohort_numbers(results: Mapping[str, Any]) -> dict[str, str]:
    """What the manuscript calls each cohort. One of a single person gets a number, as it is often named after them."""
    sizes = {name: len(cohort["subjects"]) for name, cohort in (results.get("per_cohort") or {}).items()}
    sizes = sizes or {results["data"]["name"]: results["data"]["n_subjects"]}
    return {
        name: name if n > 1 or name == "simulated" else f"cohort {i}"
        for i, (name, n) in enumerate(sizes.items(), 1)
    }


def anonymous(results: Mapping[str, Any]) -> dict[str, Any]:
    """The results with numbers for subjects and one-person cohorts. Folds lose their labels, which may be names."""
    subjects, cohorts = subject_numbers(results), cohort_numbers(results)

    def numbered(names: Sequence[str]) -> list[str]:
        return [subjects[name] for name in names]

    def setting(text: str) -> str:
        target, _, value = text.partition("=")
        cohort, _, key = target.rpartition(".")
        return f"{cohorts.get(cohort, cohort)}.{key}={value}"

    name = " + ".join(cohorts.get(part, part) for part in results["data"]["name"].split(" + "))
    config = results["config"]
    return {
        **results,
        "data": {**results["data"], "name": name},
        "config": {**config, "cohort_settings": list(map(setting, config.get("cohort_settings", ())))},
        "per_subject": {subjects[name]: scores for name, scores in results["per_subject"].items()},
        "per_cohort": {cohorts[name]: scores for name, scores in (results.get("per_cohort") or {}).items()},
        "folds": [
            {**fold, **{side: numbered(fold.get(side, ())) for side in _SIDES}}
            | {"label": "fixed" if fold.get("label") else ""}
            for fold in results["folds"]
        ],
    }
