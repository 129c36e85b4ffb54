"""`python -m jsleep.check` is `jsleep check`."""

import sys

from jsleep.cli import check

if __name__ == "__main__":
    check.main(sys.argv[1:])
