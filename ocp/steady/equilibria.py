"""Every equilibrium under constant controls."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from ocp.core.display import Alert, Block, Table, show
from ocp.core.flow import Flow
from ocp.core.problem import Problem
from ocp.core.steady import ALL_FACES_UP_TO, find_equilibria
from ocp.files.result import Result
from ocp.steady.points import CONTINUUM, Point, point_at

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Equilibrium(Point):
    """With `continuum`, the point stands for a whole curve or surface of equilibria."""

    continuum: bool


@dataclass(frozen=True, eq=False, repr=False)
class Equilibria(Result, Sequence[Equilibrium]):
    """A sequence of equilibria, those with the fewest species first."""

    problem: Problem
    points: tuple[Equilibrium, ...]
    notes: tuple[str, ...]

    def __getitem__(self, index: Any) -> Any:
        return self.points[index]

    def __len__(self) -> int:
        return len(self.points)

    def plot(self) -> "Figure":
        """Where the equilibria lie, and their eigenvalues."""
        from ocp.plots.equilibria import plot_equilibria

        return plot_equilibria(self)

    def outline(self) -> Iterator[Block]:
        model = self.problem.model
        yield self.problem.title
        yield from map(Alert, self.notes)
        if not self.points:
            yield "There is no non-negative equilibrium."
            return
        rows = [
            (*p.state.values(), p.character, ", ".join(show(e, 4) for e in p.eigenvalues), p.note)
            for p in self.points
        ]
        under = f" under {show(self.points[0].controls)}" if model.controls else ""
        yield Table(f"Equilibria{under}", (*model.states, "stability", "eigenvalues", ""), rows)

    def to_dict(self) -> dict[str, Any]:
        about = {"kind": "equilibria", "title": self.problem.title, "notes": self.notes}
        return {**about, "equilibria": self.points}

    def records(self) -> Iterable[dict[str, Any]]:
        return map(vars, self.points)


def equilibria(problem: Problem) -> Equilibria:
    """Every non-negative equilibrium of `problem` with its controls at their constant values."""
    flow, points = Flow(problem).require_autonomous(), []
    for x, continuum in find_equilibria(flow):
        point = vars(point_at(flow, x, flow.numbers.u))
        if continuum:
            point = point | {"note": f"{CONTINUUM} of equilibria"}
        points.append(Equilibrium(**point, continuum=continuum))
    partial = (
        f"With more than {ALL_FACES_UP_TO} stocks, only the equilibria that lack at most one, "
        "or hold at most one, are sought."
    )
    return Equilibria(
        problem, tuple(points), (partial,) * bool((~flow.signed).sum() > ALL_FACES_UP_TO)
    )
