"""Every example in the README and the tutorial runs as it is written."""

import re
import shlex
from pathlib import Path

import pytest
from typer.testing import CliRunner

from ocp.cli import app

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


@pytest.mark.parametrize("page", ["README.md", "docs/tutorial.md"])
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"```(\w+)\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)
    assert {"sh", "python"} <= {language for language, _ in blocks}
    for language, text in blocks:
        if language == "toml":
            Path("bay.toml").write_text(text, "utf-8")
        elif language == "python":
            exec(text, {})
        for line in text.splitlines() if language == "sh" else ():
            program, *arguments = shlex.split(line, comments=True)
            # make and pip set up the environment in which this very test is running.
            assert program in ("ocp", "make", "pip", ".")
            if program == "ocp":
                done = CliRunner().invoke(app, arguments, catch_exceptions=False)
                assert done.exit_code == 0, line
                assert "approximate" not in done.stdout, line


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", page.read_text("utf-8")):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text("utf-8"), re.MULTILINE)
            assert anchor in {re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings}
