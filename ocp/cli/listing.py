"""`ocp list`."""

from ocp.cli.arguments import Json
from ocp.cli.output import emit


def command(json: Json = False) -> None:
    """Show the bundled models, scenarios and tables."""
    from ocp.files.catalogue import catalogue

    emit(catalogue(), json)
