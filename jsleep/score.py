"""`python -m jsleep.score` is `jsleep score`."""

import sys

from jsleep.cli import score

if __name__ == "__main__":
    score.main(sys.argv[1:])
