"""`python -m jsleep.evaluate` is `jsleep evaluate`."""

import sys

from jsleep.cli import evaluate

if __name__ == "__main__":
    evaluate.main(sys.argv[1:])
