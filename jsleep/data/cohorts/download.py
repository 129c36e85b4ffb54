"""Fetching a public set into the cache. A file gets its name only once its SHA-256 is right."""

import functools
import hashlib
import os
import re
import sys
import time
from collections.abc import Callable, Collection
from pathlib import Path, PurePosixPath

from jsleep.data import limits
from jsleep.data.cohorts import public
from jsleep.data.cohorts.listing import Listing, Pair, Problem
from jsleep.data.recordings.recording_files import natural_order
from jsleep.errors import InputError, listed
from jsleep.files import cache_dir, locked
from jsleep.progress import progress

PHYSIONET = "https://physionet.org/files"
_INDEX = "SHA256SUMS.txt"
_DAMAGED = "it keeps arriving damaged, and fails its SHA-256 check"
_ATTEMPTS = 4
_FIRST_PAUSE_SECONDS = 0.5
_TIMEOUT_SECONDS = (10, 30)
_INDEX_LINE = re.compile(r"^([0-9a-f]{64}) [ *]?((?:[\w-]+/)?[\w-]+\.\w+)\s*$", re.MULTILINE)


class _UnreachableError(Exception):
    """The server does not answer, so no other file is worth trying."""


class _BadFileError(Exception):
    """The server answers, but not with the right file."""


class _BusyError(_BadFileError):
    """The server refuses for now, and may do better on another attempt."""


def fetch(name: str, nights: Collection[str]) -> Listing:
    """Lists some nights of a named set, after downloading those files that the cache lacks or has wrong."""
    named = public.SETS[name]
    url = f"{(os.environ.get('JSLEEP_MIRROR') or PHYSIONET).rstrip('/')}/{named.folder}"
    if not url.startswith(("http://", "https://")):
        raise InputError(
            "JSLEEP_MIRROR must start with http:// or https://. For a local copy, use --data=FOLDER."
        )
    folder, shown = cache_dir() / "downloads" / named.folder, re.sub(r"(?<=//)[^/]*@", "", url)
    nights = sorted(nights, key=natural_order)

    def lists_all(index: Path) -> bool:
        return len(_files_in(index, named, nights)) == 2 * len(nights)

    missing, failures = [_INDEX, *(f"{night}*" for night in nights)], dict[str, str]()
    try:
        if not lists_all(folder / _INDEX):
            fault = f"its {_INDEX} does not list these nights"
            _download(f"{url}/{_INDEX}", folder / _INDEX, lists_all, limits.MAX_TEXT_BYTES, fault)
        files = _files_in(folder / _INDEX, named, nights)
        sums = dict(files.values())
        missing = [file for file in sums if not _has_sum(folder / file, sums[file])]
        if total := len(missing):
            print(f"Downloading {total} files of {name} into {folder}", file=sys.stderr)
        for count, file in enumerate(list(missing), 1):
            print(f"{count}/{total} {PurePosixPath(file).name}", file=sys.stderr)
            try:
                is_right = functools.partial(_has_sum, digest=sums[file])
                _download(f"{url}/{file}", folder / file, is_right, named.max_bytes, _DAMAGED)
                missing.remove(file)
            except _BadFileError as error:
                failures[file] = str(error)
                if len(failures) == count > 5:  # This server has none of them.
                    raise
    except (_UnreachableError, _BadFileError) as error:
        raise InputError(
            f"{name} cannot be downloaded from {shown}/: {error}.\n"
            f"Fetch these files from there by other means: {listed(missing)}.\n"
            f"Put them in {folder}, keeping their subfolders, and run this again. Or give any folder that "
            f"holds them as --data=FOLDER --set=nights={name}, or set JSLEEP_MIRROR to the address of a mirror."
        ) from error
    if _DAMAGED in failures.values():
        (folder / _INDEX).unlink(missing_ok=True)  # The fault may be in the checksum itself.
    listing = Listing(named.layout, root=folder)
    for night in nights:
        recording, hypnogram = (files[night, is_hypnogram][0] for is_hypnogram in (False, True))
        listing.problems += [
            Problem(night, f"{shown}/{file}: {failures[file]}. Fetch it by other means, as {folder / file}.")
            for file in (recording, hypnogram)
            if file in failures
        ]
        if not failures.keys() & {recording, hypnogram}:
            subject = public.subject_of(folder / recording) or night
            listing.pairs.append(Pair(night, subject, folder / recording, folder / hypnogram))
    return listing


def _files_in(
    index: Path, named: public.PublicSet, nights: Collection[str]
) -> dict[tuple[str, bool], tuple[str, str]]:
    """The name and checksum of each night's two files. A name that could lead out of the cache does not match."""
    lines = _INDEX_LINE.findall(index.read_text("utf-8-sig", "replace")) if index.is_file() else []
    return {
        role: (file, digest)
        for digest, file in sorted(lines, key=lambda line: line[1])
        if (role := named.file_of(PurePosixPath(file).name)) and role[0] in nights
    }


def _has_sum(path: Path, digest: str) -> bool:
    if not path.is_file():
        return False
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest() == digest


def _download(url: str, path: Path, is_right: Callable[[Path], bool], max_bytes: int, fault: str) -> None:
    """Keeps trying as long as each attempt gets further than any before it. `fault` describes a wrong file."""
    import requests

    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.partial")
    with locked(path.with_name(f".{path.name}.lock")):
        if is_right(path):  # Another process has just fetched it.
            return
        path.unlink(missing_ok=True)
        failures = furthest = 0
        while True:
            error: Exception
            try:
                _continue(url, partial, max_bytes)
                if is_right(partial):
                    partial.replace(path)
                    return
                partial.unlink()
                error = _BadFileError(fault)
            except _BusyError as refusal:
                error = refusal
            except requests.RequestException as failure:
                error = _UnreachableError(f"the connection fails ({type(failure).__name__})")
            size = partial.stat().st_size if partial.exists() else 0
            failures, furthest = (0, size) if size > furthest else (failures + 1, furthest)
            if failures == _ATTEMPTS:
                raise error
            time.sleep(_FIRST_PAUSE_SECONDS * (2**failures // 2))


def _continue(url: str, partial: Path, max_bytes: int) -> None:
    """Appends the rest of the file, or starts again if the server does not send ranges."""
    import requests

    done = partial.stat().st_size if partial.exists() else 0
    headers = {"Accept-Encoding": "identity", **({"Range": f"bytes={done}-"} if done else {})}
    with requests.get(url, headers=headers, stream=True, timeout=_TIMEOUT_SECONDS) as response:
        if response.status_code == 416 and done:  # Nothing is left to send.
            return
        if not response.ok:
            is_passing = response.status_code >= 500 or response.status_code in (408, 429)
            kind = _BusyError if is_passing else _BadFileError
            raise kind(f"the server answers {response.status_code} {response.reason}")
        if not response.headers.get("Content-Range", "").startswith(f"bytes {done}-"):
            done = 0
        length = response.headers.get("Content-Length", "")
        total = done + int(length) if length.isdigit() else None
        with progress(PurePosixPath(url).name) as show, open(partial, "ab" if done else "wb") as file:
            for chunk in response.iter_content(2**14):
                done += file.write(chunk)
                if total:
                    show(min(done / total, 1))
                if max(done, total or 0) > max_bytes:
                    break
        if max(done, total or 0) > max_bytes:
            partial.unlink()
            raise _BadFileError(f"the server sends more than {max_bytes // 10**6} MB for it")
