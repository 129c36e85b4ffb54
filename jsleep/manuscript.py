"""`python -m jsleep.manuscript` is `jsleep manuscript`."""

import sys

from jsleep.cli import manuscript

if __name__ == "__main__":
    manuscript.main(sys.argv[1:])
