"""`python -m jsleep.compare` is `jsleep compare`."""

import sys

from jsleep.cli import compare

if __name__ == "__main__":
    compare.main(sys.argv[1:])
