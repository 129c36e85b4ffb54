"""`python -m jsleep.cache` is `jsleep cache`."""

import sys

from jsleep.cli import cache

if __name__ == "__main__":
    cache.main(sys.argv[1:])
