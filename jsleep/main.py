"""`python -m jsleep.main` is `jsleep train`."""

import sys

from jsleep.cli import train

if __name__ == "__main__":
    train.main(sys.argv[1:])
