"""A plan as a JSON document, and back. JSON has no infinity or NaN: both are saved as null."""

import math
from typing import Any

import numpy as np

from ocp.control.certificate import CHECKS, Certificate, Check
from ocp.control.plan import Alternative, Arc, Plan
from ocp.core.named import Named
from ocp.core.piecewise import NODES, Piecewise
from ocp.files.scenario import from_text
from ocp.files.writer import to_text
from ocp.steady.benchmarks import Benchmarks

Document = dict[str, Any]


def to_document(plan: Plan) -> Document:
    """The samples are for readers; the `pieces` and the `scenario` restore the plan exactly."""
    pieces = {
        kind: {name: curve.values for name, curve in series.items()}
        for kind, series in plan._series.items()
    }
    return {
        "kind": "plan",
        "title": plan.problem.title,
        "method": plan.method,
        "status": plan.status,
        "reason": plan.reason,
        "value": plan.value,
        "horizon": plan.horizon,
        "arcs": plan.arcs,
        "shadow_price": plan.shadow_price,
        "sensitivity": plan.sensitivity,
        "nearest": plan.nearest,
        "notes": plan.notes,
        "benchmarks": plan.benchmarks,
        "alternatives": plan.alternatives,
        "lost": plan.lost,
        "conserving": plan.conserving,
        "certificate": _certificate_document(plan.certificate),
        "t": plan.t,
        **plan.samples(),
        "pieces": {"breaks": plan.breaks, **pieces},
        "scenario": to_text(plan.problem),
    }


def _certificate_document(certificate: Certificate) -> Document:
    checks = {
        name: {**check._asdict(), "passed": check.passed, "measures": CHECKS[name][1]}
        for name, check in certificate.checks.items()
    }
    return {"passed": certificate.passed, **vars(certificate), "checks": checks}


def from_document(document: Document) -> Plan:
    series, problem = _series(document["pieces"]), from_text(document["scenario"])
    marks = document["benchmarks"]
    return Plan(
        problem,
        method=document["method"],
        status=document["status"],
        reason=document["reason"],
        value=document["value"],
        horizon=_number(document["horizon"], math.inf) if series else document["horizon"],
        arcs=Named((name, tuple(map(_arc, arcs))) for name, arcs in document["arcs"].items()),
        shadow_price=_numbers(document["shadow_price"]),
        sensitivity=_numbers(document["sensitivity"]),
        certificate=_certificate(document["certificate"]),
        nearest=document["nearest"] and _numbers(document["nearest"]),
        notes=tuple(document["notes"]),
        benchmarks=marks and Benchmarks.from_dict(problem, marks),
        alternatives=tuple(map(_alternative, document["alternatives"])),
        lost=tuple(document["lost"]),
        conserving=document["conserving"] and from_document(document["conserving"]),
        _series=series,
    )


def _number(value: float | None, missing: float = math.nan) -> float:
    return missing if value is None else float(value)


def _numbers(saved: Document) -> Named[float]:
    return Named((name, _number(value)) for name, value in saved.items())


def _arc(saved: Document) -> Arc:
    return Arc(saved["kind"], saved["start"], _number(saved["end"], math.inf))


def _alternative(saved: Document) -> Alternative:
    return Alternative(saved["status"], saved["value"], Named(saved["end"]), tuple(saved["lost"]))


def _certificate(saved: Document) -> Certificate:
    checks = Named(
        (name, Check(_number(check["residual"], math.inf), check["tolerance"]))
        for name, check in saved["checks"].items()
    )
    totals = saved["replayed_value"], saved["error_estimate"], saved["tail_bound"]
    return Certificate(checks, *map(_number, totals))


def _series(saved: Document) -> Named[Named[Piecewise]]:
    kinds = dict(saved)
    breaks = np.array(kinds.pop("breaks"), dtype=float)

    def curve(values: Any) -> Piecewise:
        return Piecewise(breaks, np.array(values, dtype=float).reshape(len(breaks) - 1, len(NODES)))

    return Named(
        (kind, Named((name, curve(values)) for name, values in series.items()))
        for kind, series in kinds.items()
    )
