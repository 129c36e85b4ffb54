"""Writes a finished run's tables, figures and methods paragraph, as the run itself does when it ends.

    jsleep manuscript WORKDIR [--out=DIR]

It needs neither the data nor the system's code, and takes the runs of earlier releases.
"""

from typing import NoReturn

from absl import flags

from jsleep.cli import command
from jsleep.errors import InputError

FLAGS = flags.FlagValues()
flags.DEFINE_string("out", None, "the folder to write to. By default WORKDIR/manuscript.", FLAGS)


def _manuscript(arguments: list[str]) -> None:
    if len(arguments) != 1:
        raise InputError("Name one finished run: jsleep manuscript WORKDIR [--out=DIR].")

    from jsleep.runs.outputs import write_manuscript

    print(f"Manuscript: {write_manuscript(arguments[0], FLAGS.out)}")


def main(argv: list[str]) -> NoReturn:
    command.run(_manuscript, argv, FLAGS, __doc__)
