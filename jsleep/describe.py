"""`python -m jsleep.describe` is `jsleep describe`."""

import sys

from jsleep.cli import describe

if __name__ == "__main__":
    describe.main(sys.argv[1:])
