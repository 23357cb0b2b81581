"""The command line. It imports the engine only once a command runs, so that help is quick."""

from sqlsurvey.cli.application import main

__all__ = ["main"]
