"""The `jaxbiv` command."""

from jaxbiv.cli.app import main

__all__ = ["main"]
