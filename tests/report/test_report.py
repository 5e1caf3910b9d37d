import html
import importlib
import re
from html.parser import HTMLParser

import numpy as np
import pytest
import sympy as sp
from pytest import approx

import ocp
from ocp.files.scenario import from_text
from ocp.report.equations import Derivation
from ocp.report.latex import typeset
from ocp.report.sections import Picture

HOSTILE = "<script>alert(1)</script> $5 & {{ 7*7 }}"


class Tags(HTMLParser):
    def __init__(self, page):
        super().__init__()
        self.found = []
        self.feed(page)

    def handle_starttag(self, tag, attributes):
        self.found.append((tag, dict(attributes)))


@pytest.fixture(scope="module")
def report():
    quota = {"<b>quota</b>": "q*E*x <= 0.5"}
    rules = {'"><b>mine': {"E": "0.3*(x > 0.2)"}}
    return ocp.report(ocp.load("clark").replace(title=HOSTILE, constraints=quota, plans=rules))


def test_the_page_is_complete_and_needs_no_network(report):
    tags = Tags(report.html).found
    links = [value for _, at in tags for key, value in at.items() if key in ("src", "href")]
    assert not report.omitted
    assert sum(link.startswith("data:image/png") for link in links) == 4
    assert all(link.startswith(("data:", "#")) for link in links)
    assert (
        "Close the fishery until t = 2.57, then fish at the singular effort (0.336)" in report.html
    )
    assert r"\frac{\partial H}{\partial E} &= p q x - c" in report.latex["Switching functions"]


def test_the_finding_comes_first(report):
    opening = report.html.partition("</h1>")[2].partition("<nav>")[0]
    assert tuple(map(html.unescape, re.findall("<p>(.*)</p>", opening))) == report.finding
    assert len(report.finding) == 3 and report.to_dict()["finding"] == report.finding


def test_every_rival_and_benchmark_is_explained_after_its_table(report):
    for title, least in (("Benchmarks", 4), ("Other plans", 8)):
        section = report.html.partition(f"<h2>{title}</h2>")[2].partition("</section>")[0]
        table, _, after = section.partition("</table>")
        names = re.findall("<tr><td[^>]*>([^<]*)", table)
        assert len(names) >= least and re.findall("<dt>(.*?)</dt>", after) == names


def test_a_table_that_a_phone_cannot_hold_has_labelled_cells(report):
    layout = dict(
        re.findall(r'<h3>(\w+)</h3>\s*<div class="wide"><table class="(.*?)"', report.html)
    )
    assert layout["States"] == "fits-phone" != layout["Plans"]
    assert '<td data-heading="lowest x"' in report.html


def test_no_figure_is_left_with_pyplot():
    from matplotlib import pyplot

    before = pyplot.get_fignums()
    assert Picture.of(ocp.solve(ocp.load("clark")), "").png.startswith(b"\x89PNG")
    assert pyplot.get_fignums() == before


def test_users_text_stays_text(report):
    assert {"script", "b"}.isdisjoint(tag for tag, _ in Tags(report.html).found)
    assert f"<h1>{html.escape(HOSTILE)}</h1>" in report.html


def test_the_scenario_on_the_page_repeats_the_problem(report):
    listing = re.findall(r"<pre>(.*?)</pre>", report.html, re.DOTALL)[-1]
    again = from_text(html.unescape(listing))
    assert repr(again) == repr(report.problem)


def test_sections_that_do_not_apply_say_why():
    model = ocp.Model({"x": "(1 + sin(t))*x*(1 - x)"})
    report = ocp.report(ocp.Problem(model, {"x": 0.5}))
    assert set(report.omitted) >= {"The plan", "Benchmarks", "Phase portrait", "Certificate"}
    assert "depends on t" in report.omitted["Phase portrait"]
    assert "add a control" in report.html


@pytest.mark.parametrize("name", ["q1", "herd", "lotka-volterra", "seasonal", "hassell-varley"])
def test_the_printed_conditions_hold_along_the_plan(name):
    problem = ocp.load(name)
    plan, derivation, model = ocp.solve(problem), Derivation(problem), problem.model
    t = np.array([0.31, 0.63, 0.995]) * plan.horizon
    known = {"t": t, **model.parameters, **{x: plan.state(x)(t) for x in model.states}}
    known |= {u: plan.control(u)(t) for u in model.controls}
    values = {derivation.symbols[name]: value for name, value in known.items()}
    values |= {derivation.costates[x]: plan.costate(x)(t) for x in model.states}
    values[derivation.discount] = problem.discount

    def evaluate(equation):
        return sp.lambdify(list(values), sp.Add(*equation.terms))(*values.values())

    for x, equation in zip(model.states, derivation.adjoints(), strict=True):
        slope = (plan.costate(x)(t + 1e-5) - plan.costate(x)(t - 1e-5)) / 2e-5
        assert evaluate(equation) == approx(slope, rel=1e-4, abs=1e-5)
    for u, equation in zip(model.controls, derivation.switching(), strict=True):
        assert evaluate(equation) == approx(plan.switching(u)(t), abs=1e-5)


def test_a_name_is_typeset_and_never_taken_for_a_costate():
    names = ["E1", "x_open", "gamma", "farm", "β"]
    written = ["E_{1}", r"x_{\mathrm{open}}", r"\gamma", r"\mathrm{farm}", r"\beta"]
    assert list(map(typeset, names)) == written
    model = ocp.Model(
        {"x": "lambda - delta*abs(x) - u*(t > 9^9^2)"}, {"u": (0, 1)}, {"lambda": 1, "delta": 1}
    )
    derivation = Derivation(ocp.Problem(model, {"x": 1}, 1, 0.1, maximize="u"))
    assert derivation.pieces(derivation.adjoints()[0])[:2] == [
        r"\frac{d \psi_{x}}{dt} =",
        r"\rho \psi_{x}",
    ]


def test_the_plan_and_its_benchmarks_are_computed_once(monkeypatch):
    solver, calls = importlib.import_module("ocp.control.solve"), []
    for name in ("_best_plan", "steady_benchmarks"):
        work = getattr(solver, name)
        monkeypatch.setattr(solver, name, lambda p, *a, f=work: calls.append((f, p)) or f(p, *a))
    steady = importlib.import_module("ocp.steady.benchmarks")
    rule = steady.golden_rule
    monkeypatch.setattr(
        steady, "golden_rule", lambda f, s: calls.append((rule, f.problem)) or rule(f, s)
    )
    problem = ocp.load("clark")
    assert not ocp.report(problem).omitted
    assert len([work for work, own in calls if own == problem]) == 3
