"""One run of a sweep taking a finished phase from another, in place of training it again."""

import contextlib
import dataclasses
from typing import Any

from etils import epath

from jsleep.config import EXECUTION_FIELDS, Config
from jsleep.runs import identity
from jsleep.runs.checkpoints import Checkpoints
from jsleep.runs.monitor import say
from jsleep.training.stack import any_process
from jsleep.training.trees import nested
from jsleep.workdir import WORKDIR_FORMAT, read_record


@dataclasses.dataclass(frozen=True)
class Lender:
    """The workdir of a run that may have trained `phases` already."""

    folder: epath.Path
    phases: tuple[str, ...]

    def lend(self, borrower: epath.Path) -> None:
        """Copies the checkpoints of those phases, if this run has finished and trained them as the other would."""
        if not self.phases or any_process(not (self.folder / "results.json").exists())[0]:
            return
        own, other = (read_record(folder / "run.json", WORKDIR_FORMAT) for folder in (self.folder, borrower))
        now = identity.read(borrower, other)[-1]
        then = now.nearest(identity.read(self.folder, own))
        is_comparable = _shared_facts(own) == _shared_facts(other) and now.libraries == then.libraries
        for phase in self.phases:
            if not is_comparable or then.changes_since(now.of_phase(phase)):
                say(
                    f"The phase {phase} is not the same as in {self.folder.name}, so this run trains its own."
                )
                return
            say(f"Taking the trained phase {phase} from {self.folder.name}.")
            for source in sorted(self.folder.glob(f"checkpoints/*/{phase}")):
                with (
                    contextlib.closing(Checkpoints(source)) as theirs,
                    contextlib.closing(
                        Checkpoints(borrower / "checkpoints" / source.parent.name / phase)
                    ) as ours,
                ):
                    if not ours.latest() and (saved := theirs.latest()):
                        ours.save(nested(saved[0]), saved[1])


def _shared_facts(record: dict[str, Any]) -> list[Any]:
    shared = {field.name for field in dataclasses.fields(Config)} - EXECUTION_FIELDS
    settings = {key: value for key, value in record["config"].items() if key in shared}
    return [settings, record["data_fingerprint"], record["group_size"]]
