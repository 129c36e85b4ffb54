"""Verifies this machine's GPUs or TPUs against its CPU, in a few minutes.

    jsleep check [NAME...]

It checks that each device multiplies in float32, then compares every transform and every system's training step
with the CPU's, and gives the examples trained on in a second. If anything differs, it names it and exits with
status 1. With only a CPU, it compares the forms meant for accelerators with the CPU's own.

A NAME is `devices`, `transforms`, `systems`, one transform such as `frft`, or one system such as `cnn1d`.
"""

from typing import NoReturn

from absl import flags

from jsleep.cli import command


def _check(names: list[str]) -> int:
    from jsleep.device_check.comparison import check

    return 1 if check(names) else 0


def main(argv: list[str]) -> NoReturn:
    command.run(_check, argv, flags.FlagValues(), __doc__)
