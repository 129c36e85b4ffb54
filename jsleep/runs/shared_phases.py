"""One run of a sweep taking a finished phase from another, in place of training it again."""

import contextlib
import dataclasses
from typing import Any

from jsleep.config import Config, Tag, tagged
from jsleep.formats.records import RunRecord
from jsleep.runs.checkpoints import Checkpoints
from jsleep.runs.monitor import say
from jsleep.runs.resuming import identities
from jsleep.runs.workdir import Workdir
from jsleep.training.stack import any_process
from jsleep.training.trees import nested


@dataclasses.dataclass(frozen=True)
class SharedPhases:
    """The phases of these `names`, which the run in `source` may have trained already."""

    source: Workdir
    names: tuple[str, ...]

    def copy_to(self, target: Workdir) -> None:
        """Copies their checkpoints, if that run has finished and trained them as the run in `target` would."""
        source = self.source
        if not self.names or any_process(not source.is_finished)[0]:
            return
        theirs, ours = source.record(), target.record()
        assert theirs and ours
        now = identities(target, ours)[-1]
        then = now.nearest(identities(source, theirs))
        is_comparable = _shared_facts(theirs) == _shared_facts(ours) and now.libraries == then.libraries
        for phase in self.names:
            if not is_comparable or then.changes_since(now.of_phase(phase)):
                say(
                    f"The phase {phase} is not the same as in {source.path.name}, so this run trains its own."
                )
                return
            say(f"Taking the trained phase {phase} from {source.path.name}.")
            for group in source.groups_with(phase):
                with (
                    contextlib.closing(Checkpoints(source.checkpoint_folder(group, phase))) as trained,
                    contextlib.closing(Checkpoints(target.checkpoint_folder(group, phase))) as copy,
                ):
                    if not copy.latest() and (saved := trained.latest()):
                        copy.save(nested(saved[0]), saved[1])


def _shared_facts(record: RunRecord) -> list[Any]:
    shared = {field.name for field in dataclasses.fields(Config)} - set(tagged(Tag.EXECUTION))
    settings = {key: value for key, value in record.config.items() if key in shared}
    return [settings, record.data_fingerprint, record.group_size]
