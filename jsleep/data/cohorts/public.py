"""Public cohorts: how each names its files, and which nights are in those that can be downloaded."""

import re
from pathlib import Path
from typing import NamedTuple

from jsleep.data.cohorts import sleep_edf
from jsleep.data.recordings import recording_files


class Layout(NamedTuple):
    """A cohort that is known by the names of its files.

    Attributes:
      night: the pattern of the name that starts each file. Its groups, if it has any, make the subject's name.
      hypnograms: what follows it in each copy of the scoring, the one to use first.
      extras: the pattern of what follows it in files that are neither the sleep recording nor its stages.
    """

    name: str
    night: str
    hypnograms: tuple[str, ...]
    extras: str = ""


_NSRR_XML = ("-nsrr.xml", "-profusion.xml")
_CAP_GROUPS = {"n": 16, "brux": 2, "ins": 9, "narco": 5, "nfle": 40, "plm": 10, "rbd": 22, "sdb": 4}
HMC = Layout("HMC", r"sn\d{3}", ("_sleepscoring.edf", "_sleepscoring.txt"))
UCDDB = Layout("UCDDB", r"(ucddb\d{3})", ("_stage.txt",), r"_lifecard\..*|_respevt\.txt")
CAP = Layout("CAP", rf"(?:{'|'.join(_CAP_GROUPS)})[1-9]\d?", (".txt",))
LAYOUTS = (
    HMC,
    UCDDB,
    CAP,
    Layout("SHHS", r"(shhs)[12]-(\d+)", _NSRR_XML, r"-rpoints?\.csv"),
    Layout("MESA", r"(mesa)-sleep-(\d+)", _NSRR_XML, r"-rpoints?\.csv"),
    Layout("MrOS", r"(mros)-visit\d-([a-z]{2}\d+)", _NSRR_XML),
    Layout("CHAT", r"(chat)-(?:baseline-nonrandomized|baseline|followup|nonrandomized)-(\d+)", _NSRR_XML),
    Layout("ABC", r"(abc)-(?:baseline|month\d\d)-(\d+)", _NSRR_XML),
    Layout("HomePAP", r"(homepap)-(?:lab-full|lab-split|home)-(\d+)", _NSRR_XML),
    Layout("BestAIR", r"(bestair)-(?:baseline|followup|nonrandomized)-(\d+)", _NSRR_XML),
    Layout(
        "Wisconsin",
        r"(wsc)-visit\d-(\d+)(?:-nsrr)?",
        (".eannot", ".stg.txt", ".allscore.txt"),
        r"\.(sco|log)\.txt",
    ),
)


def tail(layout: Layout, path: Path) -> str:
    """What follows the night in a file's name; empty if it does not start with one."""
    found = re.match(rf"{layout.night}(?![^\W_])", path.name.casefold())
    return found.string[found.end() :] if found else ""


def layout_of(recording: Path) -> Layout | None:
    name = recording_files.stem(recording).casefold()
    return next((layout for layout in LAYOUTS if re.fullmatch(layout.night, name)), None)


def subject_of(recording: Path) -> str | None:
    """The person, if the name is one of a cohort that has several nights of some people."""
    if night := sleep_edf.night_of(recording.name):
        return sleep_edf.subject_of(night)
    matches = (re.match(rf"{layout.night}(?![^\W_])", recording.name.casefold()) for layout in LAYOUTS)
    return next(("-".join(found.groups()) for found in matches if found and found.groups()), None)


class PublicSet(NamedTuple):
    """A set that can be downloaded.

    Attributes:
      folder: its place on PhysioNet.
      recording, hypnogram: the patterns of what follows a night's name in those of its two files.
      max_bytes: about ten times its usual recording, so that a server that never stops cannot fill the disk.
    """

    layout: str
    folder: str
    nights: frozenset[str]
    recording: str
    hypnogram: str
    max_bytes: int = 600 * 10**6

    def file_of(self, name: str) -> tuple[str, bool] | None:
        """The night of one of its files, and whether that is the hypnogram; None for any other file."""
        for is_hypnogram, pattern in enumerate((self.recording, self.hypnogram)):
            if found := re.fullmatch(rf"(.+){pattern}", name, re.IGNORECASE):
                nights = {found[1], found[1].upper()} & self.nights
                return (nights.pop(), bool(is_hypnogram)) if nights else None
        return None


def _expanded(nights: frozenset[str]) -> PublicSet:
    return PublicSet(sleep_edf.LAYOUT, "sleep-edfx/1.0.0", nights, r"\w\w-PSG\.edf", r"\w\w-Hypnogram\.edf")


_HMC_NIGHTS = frozenset(f"SN{n:03}" for n in range(1, 155) if n not in (14, 64, 135))
_UCDDB_NIGHTS = frozenset(f"ucddb{n:03}" for n in range(2, 29) if n not in (4, 16))
_CAP_NIGHTS = frozenset(f"{group}{n + 1}" for group, count in _CAP_GROUPS.items() for n in range(count))
SETS = {
    "sleep-edf-20": _expanded(sleep_edf.cassettes(20)),
    "sleep-edf-78": _expanded(sleep_edf.cassettes(83)),
    "sleep-edf-2013": _expanded(sleep_edf.cassettes(20) | sleep_edf.TELEMETRY_2013),
    "sleep-edf-2002": PublicSet(
        sleep_edf.LAYOUT, "sleep-edf/1.0.0", sleep_edf.NIGHTS_2002, r"\w\w\.rec", r"\w\w\.hyp"
    ),
    "hmc": PublicSet(
        HMC.name, "hmc-sleep-staging/1.1", _HMC_NIGHTS, r"(?<=\d)\.edf", r"_sleepscoring\.edf", 10**9
    ),
    "ucddb": PublicSet(UCDDB.name, "ucddb/1.0.0", _UCDDB_NIGHTS, r"\.rec", r"_stage\.txt"),
    "cap": PublicSet(CAP.name, "capslpdb/1.0.0", _CAP_NIGHTS, r"\.edf", r"\.txt", 4 * 10**9),
}
