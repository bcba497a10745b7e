"""The command line: arguments in, text out.

torch, pandas and SciPy are imported inside the commands, so that `--help` answers at once.
"""

from torchisindy.cli.app import main

__all__ = ["main"]
