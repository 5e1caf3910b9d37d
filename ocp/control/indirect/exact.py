"""From a guessed list of arcs to a certified plan: solve, check, repair, and solve again."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np

from ocp.control.arcs import FREE, SECOND_ORDER, arc_equations
from ocp.control.certificate.audit import Audit
from ocp.control.certificate.checks import CHECKS, Certificate
from ocp.control.indirect import repair
from ocp.control.indirect.adaptive import ending_of, solve_arcs, subdivided
from ocp.control.indirect.bvp import NO_LENGTH, Extremal
from ocp.control.indirect.closures import with_closures
from ocp.control.indirect.structure import ArcGuess, Structure, describe
from ocp.control.path import Path
from ocp.control.scaling import ScaledProblem
from ocp.numerics.budget import out_of_time, out_of_work
from ocp.numerics.journal import logged, tally

# A phase shorter than this may be needless.
_SLIVER = 1e-4
# A phase that a failed solve shrinks below this share of its length is the likely fault.
_SHRUNK = 0.3
# A piece whose replay drifts by over this, the tolerance on the value, is cut into so many parts,
# at most so many times.
_DRIFT, _PARTS, _MOST_SPLITS = CHECKS["value"][0], 3, 3
# A larger gap to the maximum of H than this calls for another arc, and not for finer pieces.
_SMALL_GAP = 1e-4
# Two extremals whose values agree to so many decimals are one.
_SAME_DIGITS = 11
# A failed solve uses up one more attempt for every so many pieces that it had.
_PIECES_AN_ATTEMPT = 50


@dataclass(frozen=True, eq=False)
class Exact:
    """A converged extremal, with the verdict on it."""

    scaled: ScaledProblem
    extremal: Extremal

    @cached_property
    def audit(self) -> Audit:
        return Audit(self.scaled, self.extremal.path(self.scaled))

    @cached_property
    def certificate(self) -> Certificate:
        return self.audit.certificate(self.audit.optimality())


class _Options(NamedTuple):
    """Lists of arcs still to try, the path that their solves start from, and their origin."""

    lists: Iterator[ArcGuess]
    guess: Path
    origin: str


def make_exact(
    scaled: ScaledProblem, candidates: list[ArcGuess], guess: Path, attempts: int
) -> Exact | None:
    """The first certified plan among `candidates` and their repairs, searched depth first.

    A list that converges uses up one of the `attempts`. One that does not is slower, and uses more.
    A plan that ends on a cycle may be yet to close it: see `closing.on_the_cycle`.
    """
    tried, values = set[Structure](), set[float]()
    stack = [_Options(iter(candidates), guess, "")]
    while stack and attempts > 0 and not (out_of_work() if tried else out_of_time()):
        lists, guess, origin = stack[-1]
        if (arcs := next(lists, None)) is None:
            stack.pop()
        arcs = arcs and with_closures(scaled, arcs)
        if arcs is None or arcs.structure in tried or chatters(scaled, arcs.structure):
            continue
        tried.add(arcs.structure)
        tally("repairs", bool(origin))
        what = f"repair ({origin})" if origin else "arc list"
        with logged(f"{what}, guessed as {describe(scaled, arcs)}", "arc_lists") as line:
            extremal = solve_arcs(scaled, arcs, guess)
            if not (extremal and extremal.converged):
                line.outcome = "Newton's method failed" if extremal else "it has no possible end"
                attempts -= 2 + (extremal.layout.pieces // _PIECES_AN_ATTEMPT if extremal else 0)
                # These are long shots, to be tried after every other list.
                stack.insert(
                    0, _Options(_after_failure(scaled, arcs, extremal), guess, "after a failure")
                )
                continue
            attempts, arcs = attempts - 1, ArcGuess(arcs.structure, extremal.times)
            if ended := repair.within_horizon(scaled, arcs):
                line.outcome = "the final time is out of its range"
                stack.append(_Options(iter([ended]), guess, "the final time"))
            elif not extremal.sound:
                line.outcome = "an arc has a negative length"
                fewer = repair.without_phase(scaled, arcs, int(np.diff(arcs.times).argmin()))
                stack.append(_Options(fewer, guess, "an arc fewer"))
            elif (exact := resolved(Exact(scaled, extremal))).certificate.passed:
                line.outcome = f"certified as {describe(scaled, arcs)}"
                return simplest(exact)
            elif arcs.structure.cycle and exact.certificate.failures == ["tail"]:
                line.outcome = "it needs only more periods"
                return exact
            else:
                checks, failures = exact.certificate.checks, exact.certificate.failures
                line.outcome = "fails " + ", ".join(
                    f"{c} by {checks[c].residual:.0e}" for c in failures
                )
                # If the new arcs have shrunk to nothing, this is a plan whose repairs are known.
                if (value := round(exact.audit.value, _SAME_DIGITS)) in values:
                    continue
                values.add(value)
                more = repair.with_arc(scaled, arcs, exact.audit)
                stack.append(_Options(more, exact.audit.path, "an arc more"))
    return None


def _after_failure(
    scaled: ScaledProblem, arcs: ArcGuess, extremal: Extremal | None
) -> Iterator[ArcGuess]:
    """Newton's method points at a phase that should not be there by shrinking it."""
    lengths = np.diff(extremal.times if extremal else arcs.times)
    shrunk = lengths / np.maximum(np.diff(arcs.times), NO_LENGTH)
    fewer = repair.without_phase(scaled, arcs, int(shrunk.argmin()))
    ends = repair.with_end_arcs(scaled, arcs)
    return chain(fewer, ends) if shrunk.min() < _SHRUNK else chain(ends, fewer)


def simplest(exact: Exact) -> Exact:
    """A needless phase shrinks slowly and stops at a sliver; drop it if the plan still passes."""
    extremal = exact.extremal
    arcs, lengths = ArcGuess(extremal.layout.structure, extremal.times), np.diff(extremal.times)
    for k in np.flatnonzero((lengths > NO_LENGTH) & (lengths < _SLIVER)):
        shorter = list(repair.without_phase(exact.scaled, arcs, int(k)))
        found = solve_arcs(exact.scaled, shorter[-1], exact.audit.path) if shorter else None
        if found and found.sound and (simpler := Exact(exact.scaled, found)).certificate.passed:
            return simplest(simpler)
    return exact


def chatters(scaled: ScaledProblem, structure: Structure) -> bool:
    """Whether a bang arc meets a singular arc of order two: that needs infinitely many switches."""
    for k, (mode, _) in enumerate(structure.phases):
        equations = arc_equations(scaled, mode)
        neighbours = [phase.mode for phase in structure.phases[max(k - 1, 0) : k + 2]]
        for i in mode.free if equations else ():
            jumps = any(other.controls[i] != FREE for other in neighbours)
            if equations and equations.orders[i] == SECOND_ORDER and jumps:
                return True
    return False


def resolved(exact: Exact) -> Exact:
    """Split the pieces that look smooth, but on which the certificate finds small errors.

    A long, calm piece magnifies rounding when it is replayed. Where H is sharply curved, a tiny
    error in an interpolated control is a large one in ∂H/∂u.
    """
    scaled = exact.scaled
    for _ in range(_MOST_SPLITS):
        extremal, audit, failures = exact.extremal, exact.audit, set(exact.certificate.failures)
        # A piece that could not be replayed at all has a drift of NaN, and is split too.
        poor = ~(np.abs(audit.drift).max(axis=(1, 2)) <= _DRIFT)
        if (gap := exact.certificate.checks["maximum_principle"]).residual < _SMALL_GAP:
            failures.discard("maximum_principle")
            poor |= audit.gaps().max(axis=1) > gap.tolerance / _PARTS
        # The same holds for a constraint that is active, and so broken only by interpolation.
        active = audit.path.z[..., scaled.m :].any(axis=1, keepdims=True)
        breaches, allowed = audit.breaches(audit.terms.slack), CHECKS["constraints"][0]
        if (strays := (breaches * active > allowed).any(axis=(1, 2))).any():
            failures.discard("constraints")
            poor |= strays
        if (
            exact.certificate.passed
            or failures - {"value", "dynamics", "costates"}
            or not poor.any()
        ):
            break
        piece = np.searchsorted(
            audit.path.breaks[1:-1], extremal.layout.piece_times(extremal.times, 0.5)
        )
        ending = ending_of(scaled, extremal)
        finer = ending and subdivided(scaled, extremal, np.where(poor[piece], _PARTS, 1), ending)
        if not (finer and finer.converged):
            break
        exact = Exact(scaled, finer)
    return exact
