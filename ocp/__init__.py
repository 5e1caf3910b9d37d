"""Optimal harvesting control: exact bang and singular arcs, every answer checked."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ocp.bifurcation.bifurcate import bifurcate
    from ocp.bifurcation.phase import phase
    from ocp.control.compare import compare
    from ocp.control.feedback.policy import policy
    from ocp.control.feedback.rule import Policy
    from ocp.control.plan import Plan
    from ocp.control.solve import solve
    from ocp.core.errors import InputError
    from ocp.core.expression import symbols
    from ocp.core.model import Model
    from ocp.core.problem import Problem
    from ocp.files.scenario import load
    from ocp.fitting.fit import fit
    from ocp.plots.report.report import report
    from ocp.simulation.simulate import simulate
    from ocp.steady.benchmarks import benchmarks
    from ocp.steady.equilibria import equilibria
    from ocp.studies.sensitivity import sensitivity, sobol
    from ocp.studies.study import study

__all__ = [
    "InputError",
    "Model",
    "Plan",
    "Policy",
    "Problem",
    "benchmarks",
    "bifurcate",
    "compare",
    "equilibria",
    "fit",
    "load",
    "phase",
    "policy",
    "report",
    "sensitivity",
    "simulate",
    "sobol",
    "solve",
    "study",
    "symbols",
]

# Names load on first use, so that a command pays only for the libraries it needs.
_HOMES = {
    "InputError": "core.errors",
    "Model": "core.model",
    "Plan": "control.plan",
    "Problem": "core.problem",
    "benchmarks": "steady.benchmarks",
    "bifurcate": "bifurcation.bifurcate",
    "phase": "bifurcation.phase",
    "policy": "control.feedback.policy",
    "Policy": "control.feedback.rule",
    "study": "studies.study",
    "sensitivity": "studies.sensitivity",
    "sobol": "studies.sensitivity",
    "fit": "fitting.fit",
    "report": "plots.report.report",
    "compare": "control.compare",
    "equilibria": "steady.equilibria",
    "load": "files.scenario",
    "simulate": "simulation.simulate",
    "solve": "control.solve",
    "symbols": "core.expression",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'ocp' has no attribute {name!r}")
    return getattr(import_module(f"ocp.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
