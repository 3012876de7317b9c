"""The ``nnmcmc`` command."""

from nnmcmc.cli.commands import app


def main() -> None:
    app(prog_name="nnmcmc")
