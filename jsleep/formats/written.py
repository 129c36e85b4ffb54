"""The one rule for every output: replace only what jsleep wrote, for the same recording or run, and nobody has edited.

A hidden list beside the files holds their checksums, and a digest of what they are of.
"""

import hashlib
import json
import os
import warnings
from collections.abc import Iterable, Mapping

from etils import epath

from jsleep.errors import LEFT_ALONE, InputError
from jsleep.files import digest, write_bytes, write_text
from jsleep.formats import migration
from jsleep.formats.records import LIST_FORMAT

# Where files go that are in no list.
_ASIDE = "earlier"


class Written:
    """The files that jsleep wrote in `folder`.

    Args:
      folder: local, or in an object store.
      of: what tells this recording or run from another. None stands for whatever the listed files are of.
      name: gives each night a list of its own, so that many jobs can score into one folder.
    """

    def __init__(self, folder: str | os.PathLike[str], of: object = None, name: str = "") -> None:
        self.folder = epath.Path(folder)
        self._list = self.folder / (f".written/{name}.list" if name else ".written.json")
        listed_of, self._checksums = self._read()
        self._of = listed_of if of is None else digest(of)
        self._is_anothers = listed_of not in ("", self._of)

    def is_unedited(self, name: str) -> bool:
        path = self.folder / name
        return name in self._checksums and _holds(path, self._checksums[name])

    def missing(self) -> list[str]:
        """The files that were written, and have been deleted."""
        return [name for name in self._checksums if not (self.folder / name).exists()]

    def objection(self, names: Iterable[str]) -> str:
        """Why these files may not be written, or nothing if they may."""
        for name in self._checksums if self._is_anothers else ():
            if (self.folder / name).exists():
                return f"{self.folder / name} is of another recording or run"
        for name in names:
            if self._exists(name) and not self.is_unedited(name):
                known = name in self._checksums
                cause = "has been edited" if known else "was not written by jsleep 0.3 or later"
                return f"{self.folder / name} {cause}"
        return ""

    def check(self, names: Iterable[str]) -> None:
        if self.folder.exists() and not self.folder.is_dir():
            raise InputError(f"{self.folder}: this is a file, and the output needs a folder.")
        if objection := self.objection(names):
            raise InputError(f"{objection}, {LEFT_ALONE}")

    def write(self, contents: Mapping[str, str | bytes]) -> None:
        """Writes all the files in their order, or refuses and writes none."""
        files = {
            name: content.encode(errors="backslashreplace") if isinstance(content, str) else content
            for name, content in contents.items()
        }
        new = {name: hashlib.sha256(content).hexdigest() for name, content in files.items()}
        self.check(name for name in files if not _holds(self.folder / name, [new[name]]))
        if self._is_anothers:
            self._checksums, self._is_anothers = {}, False
        for name, checksum in new.items():
            # A crash may leave the old content or the new, and either is ours.
            old = [known for known in self._checksums.get(name, []) if _holds(self.folder / name, [known])]
            self._checksums[name] = list(dict.fromkeys([checksum, *old]))
        self._save()
        for name, content in files.items():
            write_bytes(self.folder / name, content)

    def clear(self) -> None:
        """Removes the unedited files, the last written first, and then the list."""
        for name in reversed(self._checksums):
            if self.is_unedited(name):
                (self.folder / name).unlink()
        self._checksums, self._is_anothers = {}, False
        if self._list.exists():
            self._list.unlink()

    def set_aside(self, names: Iterable[str]) -> None:
        """Makes room where a run kept no list, so that nobody can tell whether a file was edited."""
        for name in names:
            if self._exists(name) and not self.is_unedited(name):
                target, copy = self.folder / _ASIDE / name, 1
                while target.exists():
                    target = self.folder / f"{_ASIDE}-{(copy := copy + 1)}" / name
                target.parent.mkdir(exist_ok=True)
                (self.folder / name).rename(target)
                print(f"{name} may have been edited, so it is kept as {target}.")

    def _exists(self, name: str) -> bool:
        return (self.folder / name).exists() or os.path.islink(self.folder / name)

    def _read(self) -> tuple[str, dict[str, list[str]]]:
        """What the listed files are of, and their checksums. A missing or damaged list counts as empty."""
        try:
            record = migration.written_list(json.loads(self._list.read_bytes()))
            files = {name: list(checksums) for name, checksums in record["files"].items()}
            return record["of"], {name: files[name] for name in files if os.path.basename(name) == name}
        except (OSError, ValueError, LookupError, TypeError, AttributeError):
            return "", {}

    def _save(self) -> None:
        record = {"format_version": LIST_FORMAT, "of": self._of, "files": self._checksums}
        write_text(self._list, json.dumps(record, indent=1) + "\n")


def replace_unedited(folder: str | os.PathLike[str], files: Mapping[str, bytes]) -> None:
    """For a manuscript's folder: the files of an earlier call go, and one that a user made or edited stays."""
    place = epath.Path(folder)
    if place.exists() and not place.is_dir():
        warnings.warn(f"{place} is a file, so the manuscript's files were not written.", stacklevel=2)
        return
    written = Written(place)
    written.clear()
    if kept := [name for name in files if written.objection([name])]:
        warnings.warn(
            f"{place}: {', '.join(kept)} had been edited, or did not come from jsleep, and so was not replaced. "
            "Move it away to get a new one.",
            stacklevel=2,
        )
    written.write({name: content for name, content in files.items() if name not in kept})


def _holds(path: epath.Path, checksums: Iterable[str]) -> bool:
    return path.exists() and not path.is_dir() and hashlib.sha256(path.read_bytes()).hexdigest() in checksums
