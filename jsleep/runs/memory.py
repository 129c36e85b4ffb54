"""How much memory this process may still take."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

import psutil

_PROCESS_GROUPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# Training needs room beside its inputs. Small inputs are held in any case.
_RESERVE, _SHARE, _SMALL = 2 * 2**30, 0.6, 2**26


def available_bytes() -> int:
    """The least of what the machine has free, what its cgroups allow, and what Slurm granted."""
    return max(0, min(psutil.virtual_memory().available, *_cgroup_room(), *_slurm_room(), 2**62))


def input_budget() -> float:
    """The size of the largest inputs to hold in memory, in bytes."""
    return max(_SHARE * (available_bytes() - _RESERVE), _SMALL)


def _cgroup_room() -> Iterator[int]:
    """What is left under the limit of this process's group, and of each group above it."""
    try:
        lines = [line.split(":", 2) for line in _PROCESS_GROUPS.read_text().splitlines()]
    except OSError:
        return
    for _, controllers, group in lines:
        if controllers and "memory" not in controllers.split(","):
            continue
        root = _GROUPS / "memory" if controllers else _GROUPS
        names = ("limit_in_bytes", "usage_in_bytes") if controllers else ("max", "current")
        path = Path(group.lstrip("/"))
        for folder in (root / part for part in (path, *path.parents)):
            with contextlib.suppress(OSError, ValueError):  # No such group in a container, or no limit.
                limit, used = (int((folder / f"memory.{name}").read_text()) for name in names)
                counts = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
                # Cached files count as used, but give way.
                prefix = "total_" if controllers else ""
                cached = sum(int(counts.get(f"{prefix}{kind}_file", 0)) for kind in ("active", "inactive"))
                yield limit - used + cached


def _slurm_room() -> Iterator[int]:
    """Some clusters enforce this without a cgroup. Slurm counts in MiB, and 0 means the whole node."""
    for grant, count in [("NODE", ""), ("CPU", "SLURM_CPUS_ON_NODE"), ("GPU", "SLURM_GPUS_ON_NODE")]:
        with contextlib.suppress(KeyError, ValueError):
            if size := int(os.environ[f"SLURM_MEM_PER_{grant}"]) * (int(os.environ[count]) if count else 1):
                yield size * 2**20 - psutil.Process().memory_info().rss
