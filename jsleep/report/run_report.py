"""The results of a run, as report.html and as the files for a manuscript."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

from jsleep.evaluation import Predictions
from jsleep.evaluation.read_back import epoch_seconds_of
from jsleep.report import explanations, manuscript, methods, run_figures, run_tables, wording
from jsleep.report.anonymous import anonymous, cohort_numbers, night_numbers, subject_numbers
from jsleep.report.manuscript import Figure, Note, Table
from jsleep.report.pages import render
from jsleep.training.panels import Panel
from jsleep.training.panels import Table as TablePanel

_LEAK = " The same subjects were in training and in testing."
_Item = TypeVar("_Item")


class RunReport:
    """A run's tables and figures. A figure that fails becomes a note, and the rest of the report is written.

    The page and the manuscript share the figures, so those number the subjects. Only the page's tables name them.

    Args:
      results: the content of results.json.
      predictions: the test epochs, for the hypnograms.
      panels: the figures that the system adds.
    """

    def __init__(
        self, results: Mapping[str, Any], predictions: Predictions, panels: Sequence[Panel] = ()
    ) -> None:
        self._results, self._anonymous = results, anonymous(results)
        self._scorer = wording.scorer(results["data"]["simulated"])
        self._parts = results.get("parts") or {}
        self._nights = night_numbers(results, predictions)
        seconds, cohort_names = epoch_seconds_of(results), cohort_numbers(results)
        self._figures = {
            "confusion": run_figures.confusion(results, self._scorer),
            "subjects": run_figures.subjects(results),
            "hypnograms": _or_note(run_figures.hypnograms, predictions, self._scorer, self._nights, seconds),
        }
        self._matrices = {
            ("part", name): run_figures.confusion(scores, self._scorer, name)
            for name, scores in self._parts.items()
        } | {
            ("cohort", name): run_figures.confusion(scores, self._scorer_of(scores), cohort_names[name])
            for name, scores in _cohorts(results).items()
        }
        self._curves = run_figures.learning_curves(results)
        explained = results.get("explanations") or {}
        self._explanations = [
            (section.title, _or_note(section.figure, explained[key]), _or_note(section.table, explained[key]))
            for key, section in explanations.SECTIONS.items()
            if key in explained
        ]
        self._panels = [(panel.title, _or_note(_of_panel, panel)) for panel in panels]

    @property
    def failures(self) -> list[str]:
        """A note for each figure or table that has failed so far."""
        notes = []
        for item in self._items():
            if isinstance(item, Note):
                notes.append(item.text)
            elif isinstance(item, Figure):
                notes += item.failures
        return list(dict.fromkeys(notes))

    def page(self) -> str:
        """One HTML page that needs no other file, no network and no script."""
        results = self._results
        return render(
            "run.html",
            results=results,
            headline=wording.headline_rows(results),
            cautions=wording.cautions(results),
            interval_note=wording.interval_note(results),
            published_note=wording.published_note(results),
            tables=self._tables(results)
            | {"subjects": run_tables.subjects(results, subject_numbers(results))},
            nights=Table(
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
            methods=methods.describe(self._anonymous),
        )

    def manuscript_files(self) -> dict[str, bytes]:
        results = self._anonymous
        matrices = [
            run_tables.confusion(scores, self._scorer_of(scores), name)
            for name, scores in (*self._parts.items(), *_cohorts(results).items())
        ]
        items = [*self._tables(results).values(), *matrices, *self._items()]
        leak = _LEAK if results.get("subjects_on_both_sides") else ""
        return manuscript.all_files(
            [item for item in items if isinstance(item, Table)],
            [item for item in items if isinstance(item, Figure)],
            methods.describe(results).files(),
            about=f"From {wording.run_name(results)}.{leak}",
        )

    def _items(self) -> list[Figure | Table | Note]:
        """What the page and the manuscript share."""
        items: list[Figure | Table | Note] = [
            *self._figures.values(),
            *self._matrices.values(),
            *self._curves,
        ]
        items += [item for _, item in self._panels]
        for _, figure, table in self._explanations:
            items += [figure, table]
        return items

    def _tables(self, results: Mapping[str, Any]) -> dict[str, Table]:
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


def _or_note(make: Callable[..., _Item], *arguments: Any) -> _Item | Note:
    try:
        return make(*arguments)
    except Exception as error:
        return Note(wording.failure("A figure or table", error))


def _of_panel(panel: Panel) -> Table | Figure:
    return run_tables.of_panel(panel) if isinstance(panel, TablePanel) else run_figures.of_panel(panel)


def _cohorts(results: Mapping[str, Any]) -> Mapping[str, Any]:
    """Each cohort's scores, if there are several. Those of a single cohort are the run's."""
    cohorts = results.get("per_cohort") or {}
    return cohorts if len(cohorts) > 1 else {}
