"""The command line: the only code that reads or writes files."""

from conicjax.cli.app import main

__all__ = ["main"]
