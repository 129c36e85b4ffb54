"""Telling what jsleep.score wrote from an expert's stages."""

import contextlib
import re
from pathlib import Path

from jsleep.data import workbooks
from jsleep.data.cohorts.headings import Headings
from jsleep.data.recordings import compressed
from jsleep.errors import InputError

_STAGES = Headings({name: name for name in ("stage", "confidence")}, ("stage", "confidence"))
_SIGNATURE = re.compile(
    r"confidence\W{1,5}p_|\bp_w\W{1,5}p_|trial_type\W+stage_confidence"
    r'|jsleep-score|staged by jsleep|"jsleep_version"',
    re.IGNORECASE,
)


def is_ours(file: Path) -> bool:
    """Whether it holds stages that jsleep.score wrote, in any of its formats, edited or saved again or not."""
    with contextlib.suppress(InputError, OSError):
        if workbooks.is_workbook(file):
            return bool(_SIGNATURE.search((sheet := _STAGES.table(file)).text(sheet.rows[:20])))
        with compressed.open_content(file) as content:
            return bool(_SIGNATURE.search(content.read(2048).replace(b"\0", b"").decode("latin-1")))
    return False


def check_is_experts(hypnogram: Path) -> None:
    if is_ours(hypnogram):
        raise InputError(
            f"{hypnogram}: jsleep wrote these stages, so they cannot stand for an expert's. If an expert has "
            "gone through every epoch, save their stages in a file of their own."
        )
