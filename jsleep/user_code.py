"""Looking at the code of a user's system, wherever it is defined: in its file, another file or a notebook."""

import ast
import contextlib
import functools
import hashlib
import inspect
import sys
import sysconfig
import types
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jsleep import __version__
from jsleep.files import digest

_PACKAGE = Path(__file__).parent
_LIBRARIES = (_PACKAGE, *(Path(sysconfig.get_path(name)) for name in ("stdlib", "purelib", "platlib")))


def is_users(file: str) -> bool:
    """Whether a source file is neither jsleep's nor an installed library's."""
    path = Path(file)
    is_installed = "site-packages" in path.parts or any(map(path.is_relative_to, _LIBRARIES))
    return not is_installed and not file.startswith("<frozen")


def is_ours(kind: type) -> bool:
    return kind.__module__.startswith("jsleep.")


def package_files() -> list[Path]:
    return sorted(_PACKAGE.rglob("*.py"))


def files_of(config: Any, system: Any) -> list[Path]:
    """The source files that define a system's parts, and the user's other modules in those files' folders."""
    parts = [
        *type(config).__mro__,
        *(part for whole in (system, *system.phases) for part in vars(whole).values()),
    ]
    modules = (
        inspect.getmodule(part.func if isinstance(part, functools.partial) else part) for part in parts
    )
    files = {file for module in modules if (file := _file_of(module))}
    folders = {file.parent for file in files if is_users(str(file))}
    loaded = filter(None, map(_file_of, list(sys.modules.values()))) if folders else ()
    neighbours = (file for file in loaded if any(map(file.is_relative_to, folders)))
    ours = (file for file in files if file.is_relative_to(_PACKAGE))
    return sorted(
        file for file in {*ours, *(file for file in neighbours if is_users(str(file)))} if file.is_file()
    )


def source_digests(files: Sequence[Path]) -> dict[str, str]:
    """By name, without comments and layout. A release has files of its own, so jsleep's bear its version."""
    found: dict[str, list[str]] = {}
    for file in files:
        is_in_package = file.is_relative_to(_PACKAGE)
        name = (
            f"jsleep {__version__}'s {file.relative_to(_PACKAGE).as_posix()}" if is_in_package else file.name
        )
        with contextlib.suppress(SyntaxError):  # It is being edited, and is not what runs.
            found.setdefault(name, []).append(_without_layout(file.read_bytes()))
    return {name: digest(sorted(texts)) for name, texts in found.items()}


def content_digest(files: Sequence[Path]) -> str:
    return digest([hashlib.sha256(file.read_bytes()).hexdigest() for file in files])


def are_as_run(files: Sequence[Path]) -> bool:
    """Whether none has been saved since Python started, so that each is the code that was imported."""
    import psutil

    started = psutil.Process().create_time()
    return all(file.exists() and file.stat().st_mtime < started for file in files)


@functools.cache
def _without_layout(source: bytes) -> str:
    return ast.unparse(ast.parse(source))


def _file_of(module: types.ModuleType | None) -> Path | None:
    file = getattr(module, "__dict__", {}).get("__file__")
    return Path(file) if isinstance(file, str) and file.endswith(".py") else None
