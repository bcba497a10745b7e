"""The command line: arguments in, text out."""

from torchisindy.cli.app import main

__all__ = ["main"]
