"""`ocp compare`."""

from pathlib import Path
from typing import Annotated

from typer import Option

import ocp
from ocp.cli.arguments import Changes, Json, Out, Scenario, call, read_plan
from ocp.cli.output import emit


def command(
    scenario: Scenario,
    changes: Changes = None,
    files: Annotated[
        list[str] | None,
        Option("--plan", metavar="FILE", help="Add a plan saved by `ocp solve --out`. Repeatable."),
    ] = None,
    json: Json = False,
    out: Out = None,
) -> None:
    """Value the optimal plan, the classical ones and your own rules side by side."""
    # A row is named after its file, suffix and all, so that optimal.json clashes with nothing.
    names = [Path(file).name for file in files or ()]
    plans = {
        name if names.count(name) == 1 else file: read_plan(file)
        for name, file in zip(names, files or (), strict=True)
    }
    table = call(ocp.compare, scenario, changes, plans=plans)
    answered = any(entry.value is not None for entry in table.plans.values())
    emit(table, json, out, scenario, "compare", answered=answered)
