"""The results of a run, as report.html and as the files for a manuscript."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

from jsleep.evaluation import Predictions
from jsleep.evaluation.read_back import epoch_seconds_of
from jsleep.report import explanations, manuscript, methods, run_figures, run_tables, wording
from jsleep.report.anonymous import anonymous, cohort_numbers, night_numbers, subject_numbers
from jsleep.report.pages import render
from jsleep.training.panels import Panel, Table

_LEAK = " The same subjects were in training and in testing."


def training_report(
    results: Mapping[str, Any], predictions: Predictions, panels: Sequence[Panel] = ()
) -> str:
    """One HTML page that needs no other file, no network and no script.

    Args:
      results: the content of results.json.
      predictions: the test epochs, for the hypnograms.
      panels: the system's own figures.
    """
    return RunReport(results, predictions, panels).page()


class RunReport:
    """A run's tables and figures. The page and the files share the figures, so only the page's tables name people."""

    def __init__(
        self, results: Mapping[str, Any], predictions: Predictions, panels: Sequence[Panel] = ()
    ) -> None:
        self._results, self._shared = results, anonymous(results)
        self._scorer = wording.scorer(results["data"]["simulated"])
        self._parts = results.get("parts") or {}
        self._numbers = cohort_numbers(results)
        self._nights = night_numbers(results, predictions)
        self._figures = {
            "confusion": run_figures.confusion(results, self._scorer),
            "subjects": run_figures.subjects(results),
            "hypnograms": run_figures.hypnograms(
                predictions, self._scorer, self._nights, epoch_seconds_of(results)
            ),
        }
        self._matrices = {
            ("part", name): run_figures.confusion(scores, self._scorer, name)
            for name, scores in self._parts.items()
        } | {
            ("cohort", name): run_figures.confusion(scores, self._scorer_of(scores), self._numbers[name])
            for name, scores in _cohorts(results).items()
        }
        self._curves = run_figures.learning_curves(results)
        self._explanations = explanations.sections(results.get("explanations") or {})
        self._panels = [
            (
                panel.title,
                run_tables.of_panel(panel) if isinstance(panel, Table) else run_figures.of_panel(panel),
            )
            for panel in panels
        ]

    def page(self) -> str:
        results = self._results
        return render(
            "training.html",
            results=results,
            headline=wording.headline_rows(results),
            cautions=wording.cautions(results),
            interval_note=wording.interval_note(results),
            published_note=wording.published_note(results),
            tables=self._tables(results)
            | {"subjects": run_tables.subjects(results, subject_numbers(results))},
            nights=manuscript.Table(
                name="nights",
                caption="The test nights.",
                header=["Night", "In figures and manuscript"],
                rows=list(self._nights.items()),
            ),
            figures=self._figures,
            parts=self._parts,
            cohorts=_cohorts(results),
            matrices=self._matrices,
            curves=self._curves,
            explanations=self._explanations,
            panels=self._panels,
            methods=methods.describe(self._shared),
        )

    def write_manuscript(self, folder: str | os.PathLike[str]) -> None:
        results, items = self._shared, [item for _, item in self._panels]
        items += [item for _, figure, table in self._explanations for item in (figure, table)]
        matrices = [
            run_tables.confusion(scores, self._scorer_of(scores), name)
            for name, scores in (*self._parts.items(), *_cohorts(results).items())
        ]
        manuscript.write(
            folder,
            [
                *self._tables(results).values(),
                *matrices,
                *(item for item in items if isinstance(item, manuscript.Table)),
            ],
            [
                *self._figures.values(),
                *self._matrices.values(),
                *self._curves,
                *(item for item in items if isinstance(item, manuscript.Figure)),
            ],
            methods.describe(results).files(),
            about=f"From {wording.run_name(results)}."
            + (_LEAK if results.get("subjects_on_both_sides") else ""),
        )

    def _tables(self, results: Mapping[str, Any]) -> dict[str, manuscript.Table]:
        return {
            "scores": run_tables.scores(results),
            "stages": run_tables.stages(results),
            "confusion": run_tables.confusion(results, self._scorer),
            "subjects": run_tables.subjects(results),
            **({"folds": run_tables.folds(results)} if results["folds"] else {}),
            **({"parts": run_tables.parts(self._parts)} if self._parts else {}),
            **({"cohorts": run_tables.cohorts(cohorts)} if (cohorts := _cohorts(results)) else {}),
        }

    def _scorer_of(self, scores: Mapping[str, Any]) -> str:
        return wording.scorer(scores["simulated"]) if "simulated" in scores else self._scorer


def _cohorts(results: Mapping[str, Any]) -> Mapping[str, Any]:
    """A lone one would repeat the headline."""
    cohorts = results.get("per_cohort") or {}
    return cohorts if len(cohorts) > 1 else {}
