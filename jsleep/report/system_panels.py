"""Collecting the figures that a system adds to its report, so that none can cost a finished run its results."""

import json
from collections.abc import Callable, Iterable

from jsleep.report.wording import failure
from jsleep.training.panels import Panel, as_record, from_record
from jsleep.training.system import NotSown


def collect(make_panels: Callable[[], Iterable[Panel]]) -> tuple[list[Panel], list[str]]:
    """The panels as panels.json will hold them, and a note for each failure.

    A panel that needs a value which the network does not sow is left out, without a note. If `make_panels` is a
    generator, the panels that it gave before a failure are kept.
    """
    given, panels, notes = list[Panel](), [], []
    try:
        for panel in make_panels():
            given.append(panel)
    except NotSown:
        pass
    except Exception as error:
        notes.append(failure("A figure of the system", error))
    for panel in given:
        try:
            if not isinstance(panel, Panel):
                raise TypeError(
                    f"panels must give Curves, Heatmap, Distributions or Table, not {type(panel)}."
                )
            panels.append(from_record(json.loads(json.dumps(as_record(panel)))))
        except Exception as error:
            notes.append(failure("A figure of the system", error))
    return panels, notes
