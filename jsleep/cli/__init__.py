"""The commands, one file each. `command.py` has what they share.

Each imports NumPy and JAX only once it has work to do, so that `--help` is quick.
"""
