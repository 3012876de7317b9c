"""Running the commands within a test."""

import json

from typer.testing import CliRunner

from nnmcmc.cli.commands import app


def nnmcmc(*arguments, settings=()):
    arguments = [*map(str, arguments), *(word for setting in settings for word in ("--set", setting))]
    return CliRunner().invoke(app, arguments, catch_exceptions=False)


def summary_of(folder):
    return json.loads((folder / "summary.json").read_text())
