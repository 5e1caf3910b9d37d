"""The result of `study`."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from ocp.core.display import Alert, Block, Table
from ocp.core.named import Named
from ocp.core.problem import Problem
from ocp.files.result import Result
from ocp.studies.cases import Cases
from ocp.studies.measures import Row

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

_SHOWN_ROWS, _SHOWN_COLUMNS = 24, 11
_LAST = ("pattern", "lost", "reason")


@dataclass(frozen=True, eq=False, repr=False)
class Study(Result):
    """A row for each case, in the order given: the `varied` settings, `status`, and the results."""

    problem: Problem
    varied: tuple[str, ...]
    cases: tuple[Named[Any], ...]

    @classmethod
    def of(cls, problem: Problem, cases: Cases, rows: list[Row]) -> "Study":
        """Every row gets every column. `rows` is used up, to hold each case only once."""
        found = dict.fromkeys(name for row in rows for name in row)
        groups = list(dict.fromkeys(name.partition(".")[0] for name in ("status", *found)))
        order = sorted(
            found, key=lambda name: (name in _LAST, groups.index(name.partition(".")[0]))
        )
        rows.reverse()
        full = (
            Named({**dict.fromkeys((*cases.names, *order)), **rows.pop(), **cases.settings(k)})
            for k in range(len(rows))
        )
        return cls(problem, cases.names, tuple(full))

    @property
    def table(self) -> "DataFrame":
        """The cases as a pandas DataFrame."""
        from pandas import DataFrame

        return DataFrame({name: [case[name] for case in self.cases] for name in self.cases[0]})

    def plot(self, *columns: str) -> "Figure":
        """Curves over one varied name; over two, a heat map with the borders between arc patterns."""
        from ocp.plots.study import plot_study

        return plot_study(self, columns)

    def outline(self) -> Iterator[Block]:
        yield self.problem.title
        tally = Counter(case["status"] for case in self.cases)
        summary = ", ".join(f"{number:,} {status}" for status, number in tally.most_common())
        yield summary if set(tally) <= {"optimal", "done"} else Alert(summary)
        filled = [
            name
            for name in self.cases[0]
            if any(case[name] not in (None, "") for case in self.cases)
        ]
        brief = [
            name
            for name in filled
            if name not in _LAST and not name.startswith(("switch.", "shadow_price."))
        ]
        columns = [*brief[:_SHOWN_COLUMNS], *(name for name in filled if name in _LAST)]
        step = -(-len(self.cases) // _SHOWN_ROWS)
        title = "Cases" if step == 1 else f"One case in {step}; the JSON and CSV hold them all"
        yield Table(
            title, columns, [[case[name] for name in columns] for case in self.cases[::step]]
        )

    def to_dict(self) -> dict[str, Any]:
        return {
            "kind": "study",
            "title": self.problem.title,
            "varied": self.varied,
            "cases": self.cases,
        }

    def records(self) -> Iterable[Named[Any]]:
        return self.cases
