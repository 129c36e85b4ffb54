"""Looking at the code of a user's system, wherever it is defined: in its file, another file or a notebook."""

import ast
import contextlib
import functools
import hashlib
import inspect
import sys
import sysconfig
import types
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from jsleep import __version__
from jsleep.config import Config
from jsleep.files import digest

_PACKAGE = Path(__file__).parents[1]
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


def names_used(config: Config) -> set[str]:
    """The attributes and globals that the system's own classes, and the user's code that they call, name."""
    classes = [kind for kind in type(config).__mro__ if kind not in Config.__mro__]
    methods = [inspect.unwrap(method) for kind in classes for method in _methods(kind)]
    codes = [method.__code__ for method in methods if method.__code__.co_filename != "<string>"]
    codes += _reachable(methods)
    return {name for code in codes for name in _names(code)}


def shared_settings(config: Config) -> dict[str, Any]:
    """To go once its users have switched."""
    return vars(config)


def _methods(kind: type) -> Iterator[types.FunctionType]:
    for name, member in vars(kind).items():
        member = next(
            (getattr(member, key) for key in ("__func__", "fget", "func") if hasattr(member, key)), member
        )
        # Those that a dataclass generates name every field.
        if isinstance(member, types.FunctionType) and name not in (
            "__init__",
            "__repr__",
            "__eq__",
            "__hash__",
        ):
            yield member


def _reachable(roots: list[Any]) -> Iterator[types.CodeType]:
    """The user's code that `roots` can reach by name. Lists and dicts are passed over: they may be logs or counters."""
    seen, waiting = {}, list(roots)
    while waiting:
        item = waiting.pop()
        if id(item) in seen:
            continue
        seen[id(item)] = item
        if isinstance(item, tuple):
            waiting += item
        elif isinstance(item, functools.partial):
            waiting += [item.func, *item.args, *item.keywords.values()]
        elif isinstance(item, types.MethodType):
            waiting += [item.__func__, item.__self__]
        elif isinstance(item, types.FunctionType) and is_users(item.__code__.co_filename):
            yield item.__code__
            waiting += _referred_to(item)
        elif callable(item) and "__wrapped__" in getattr(item, "__dict__", ()):  # As under jax.jit.
            waiting.append(item.__wrapped__)
        elif not isinstance(item, types.ModuleType):
            for kind in (item if isinstance(item, type) else type(item)).__mro__:
                if _is_users_module(sys.modules.get(kind.__module__)):
                    waiting += _methods(kind)


def _referred_to(function: types.FunctionType) -> list[Any]:
    names = sorted(_names(function.__code__))
    found = [function.__globals__[name] for name in names if name in function.__globals__]
    found += [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
    for cell in function.__closure__ or ():
        try:
            found.append(cell.cell_contents)
        except ValueError:  # Not yet assigned.
            continue
    modules = [item for item in found if isinstance(item, types.ModuleType) and _is_users_module(item)]
    return found + [vars(module)[name] for module in modules for name in names if name in vars(module)]


def _is_users_module(module: types.ModuleType | None) -> bool:
    file = getattr(module, "__file__", None)
    return is_users(file) if file else getattr(module, "__name__", "") == "__main__"


def _names(code: types.CodeType) -> set[str]:
    inner = (_names(constant) for constant in code.co_consts if isinstance(constant, types.CodeType))
    return set(code.co_names).union(*inner)
