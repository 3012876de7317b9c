"""The ``nnmcmc`` command."""

import io
import sys

from nnmcmc.cli.commands import app


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # The terminal's encoding may lack the letters of a name.
        sys.stdout.reconfigure(errors="backslashreplace")
    app(prog_name="nnmcmc")
