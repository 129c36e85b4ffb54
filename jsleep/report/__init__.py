"""Results as self-contained pages, as files for a manuscript, and as tables in the terminal."""

from jsleep.report.terminal import print_summary

__all__ = ["print_summary"]
