"""`python -m jsleep.simulator` is `jsleep simulate`."""

import sys

from jsleep.cli import simulate

if __name__ == "__main__":
    simulate.main(sys.argv[1:])
