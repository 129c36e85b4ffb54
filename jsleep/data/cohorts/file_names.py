"""What a file's name says: which night it is of, and what kind of file it is."""

import re
import unicodedata
from pathlib import Path

from jsleep.data.cohorts import sleep_edf
from jsleep.data.recordings.recording_files import stem

Key = tuple[str, ...]

# Words that say what kind of file it is, and not which night.
_RECORDING = r"psgs?|eeg|edfs?|bdf|rec|raw|recordings?|signals?|polysomnography|data"
_HYPNOGRAM = (
    r"hyp|hypno|hypnogram+e?s?(aasm|rk)?|annot|annotations?|base|(sleep)?(stages?|staging|scoring|scores?|scored|profile)"
    r"|schlafprofil|labels?|events?|nsrr|profusion|remlogic|domino|luna|aasm|rk|manual|scorer|expert|rater"
    r"|stg|allscore|rdann|wonambi"
)
KIND = f"{_RECORDING}|{_HYPNOGRAM}|sleep|export|xml|txt|csv|json|rml|vhdr|fif"
SCORER = r"(?:scorer|expert|rater)[ _-]?"


def words(text: str) -> list[str]:
    return re.findall(r"\d+|[^\W\d_]+", unicodedata.normalize("NFKC", text).casefold().replace("r&k", "rk"))


def telling_words(text: str) -> list[str]:
    return [word for word in words(text) if not re.fullmatch(KIND, word)]


def names_a_hypnogram(path: Path) -> bool:
    return any(re.fullmatch(_HYPNOGRAM, word) for word in words(stem(path)))


def file_key(path: Path) -> Key:
    """What is left of a file's name without case, punctuation and words such as `PSG` and `hypnogram`."""
    night = sleep_edf.night_of(path.name)
    return (night,) if night else tuple(telling_words(stem(path)))


def night_key(name: str) -> Key:
    """What two names of one night have in common, whoever scored it."""
    bare = re.sub(rf"{SCORER}\d+(?=\D*$)", "", name, flags=re.IGNORECASE)
    return file_key(Path(re.sub(r"[/\\]", "-", bare) + ".txt")) or (name.casefold(),)


def short_name(recording: Path) -> str:
    return re.sub(rf"(?:^|[ _.-]+)(?:{_RECORDING})$", "", stem(recording), flags=re.IGNORECASE)
