"""Print a result, save it, and set the exit status."""

from pathlib import Path
from typing import Any

import typer

from ocp.cli.streams import NO_ANSWER, say, tell
from ocp.core.errors import InputError

_FIGURES = (".png", ".pdf")


def emit(
    result: Any,
    json: bool,
    out: Path | None = None,
    scenario: str = "",
    command: str = "",
    *,
    answered: bool = True,
) -> None:
    """Print `result`, then save it in `out` under the scenario's name and the `command`'s.

    Printing comes first, so that a full disk does not lose the answer.
    """
    if json:
        from ocp.files.documents import to_json

        say(to_json(result))
    else:
        from ocp.cli.terminal import render

        say(render(result.outline()))
    if out is not None:
        name = Path(scenario).stem + (command and f"-{command}")
        written = _save(result, out.expanduser(), name, answered=answered)
        tell("Wrote " + ", ".join(map(str, written)))
    if not answered:
        raise typer.Exit(NO_ANSWER)


def _save(result: Any, folder: Path, name: str, *, answered: bool) -> list[Path]:
    document, table, *figures = (folder / (name + end) for end in (".json", ".csv", *_FIGURES))
    result.save(document)
    if not answered:
        # An earlier run's table and figures would pass for this run's.
        for path in (table, *figures):
            try:
                path.unlink(missing_ok=True)
            except OSError as error:
                raise InputError(f"cannot remove it: {error.strerror}", file=str(path)) from None
        return [document]

    from ocp.plots.style import save

    result.save(table)
    save(result.plot(), *figures)
    return [document, table, *figures]
