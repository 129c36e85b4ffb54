"""Shows what jsleep's cache holds, or clears its inputs.

    jsleep cache [--clear]

JSLEEP_CACHE moves the cache, and JSLEEP_CACHE_GB limits the size of its inputs.
"""

from typing import NoReturn

from absl import flags

from jsleep.cli import command
from jsleep.files import cache_dir

FLAGS = flags.FlagValues()
flags.DEFINE_bool("clear", False, "remove the inputs that no run is using. Downloads stay.", FLAGS)


def _cache(arguments: list[str]) -> None:
    command.refuse_arguments(arguments)
    from jsleep.report.wording import size
    from jsleep.runs import input_cache

    limit, shelves = input_cache.limit_bytes(), input_cache.shelves()
    total = sum(shelf.size for shelf in shelves)
    print(f"Cache: {cache_dir()}")
    if FLAGS.clear:
        shelves = input_cache.prune(0)
        left = sum(shelf.size for shelf in shelves)
        print(f"Removed {size(total - left)} of inputs.{' The rest is in use.' if shelves else ''}")
        total = left
    print(f"  inputs: {size(total)} of at most {size(limit)}")
    for folder in sorted(cache_dir().glob("*/")):
        if not folder.name.startswith("inputs-"):
            print(f"  {folder.name}: {size(input_cache.size_of(folder))}")


def main(argv: list[str]) -> NoReturn:
    command.run(_cache, argv, FLAGS, __doc__)
