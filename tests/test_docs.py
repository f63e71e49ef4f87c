"""Every snippet in the manual, every example in a docstring, and every script in examples/ runs."""

import doctest
import os
import re
import subprocess
import sys
from pathlib import Path

import jax.numpy as jnp
import pytest

import jaxtaylor as jt

ROOT = Path(__file__).parent.parent
SNIPPET = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if SNIPPET.search(page.read_text("utf-8"))
]


def run(tmp_path, *arguments):
    environment = os.environ | {"MPLBACKEND": "Agg", "PYTHONPATH": str(ROOT), "PYTHONUTF8": "1"}
    done = subprocess.run(
        [sys.executable, *arguments], cwd=tmp_path, env=environment, capture_output=True, encoding="utf-8"
    )
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_snippets_of_a_page_run_in_order(page, tmp_path):
    run(tmp_path, "-c", "\n".join(SNIPPET.findall(page.read_text("utf-8"))))


@pytest.mark.slow
@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda script: script.name)
def test_an_example_runs_without_a_failed_solve(script, tmp_path):
    done = run(tmp_path, script, *(["--quick", "--example", "3"] if script.name == "paper.py" else []))
    assert done.stdout and "SolveWarning" not in done.stderr


@pytest.mark.slow
def test_the_examples_in_docstrings_give_what_they_show():
    runner = doctest.DocTestRunner()
    for name in jt.__all__:
        for example in doctest.DocTestFinder().find(getattr(jt, name), name, globs={"jt": jt, "jnp": jnp}):
            runner.run(example)
    assert runner.tries > 0 and runner.failures == 0


def test_the_example_is_found_in_a_clone():
    assert jt.problems.receptor_folder().samefile(ROOT / "examples/receptor")


def test_every_status_has_its_cure_in_the_manual():
    page = (ROOT / "docs/failures.md").read_text("utf-8")
    assert [status.name for status in jt.Status if f"`{status.name}`" not in page] == []
