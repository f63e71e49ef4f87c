"""The paper's printed errors, through the code of examples/paper.py."""

import math

import pytest

import jaxtaylor as jt
from examples import paper

ROWS = {(*row.column, row.printed_n): row for row in paper.printed_rows()}


@pytest.mark.parametrize(
    "key",
    [
        (1, "AIT", 6, 10),
        (1, "IT", 5, 160),
        (2, "AIT", 5, 10),
        (2, "IT", 4, 40),
        (3, "AET", 2, 1280),  # NaN
        (3, "AET", 3, 2560),
        (3, "AIT", 4, 1280),
        (4, "AET", 5, 40),  # unstable, but finite
        (4, "AIT", 5, 10),
    ],
    ids=str,
)
def test_printed_error(key):
    row = ROWS[key]
    assert paper.reproduce(row).error == pytest.approx(row.error, rel=0.02, abs=0, nan_ok=True)


def test_order_twelve_solves_example_2_in_twenty_steps():
    problem = jt.problems.example2()
    sol = jt.solve(problem.f, problem.y0, problem.ts, method=jt.AIT(12), steps=20)
    assert abs(sol.y_end - problem.reference).sum() < 1e-12


def test_agreement_is_relative_and_nan_matches_only_nan():
    number, nan = ROWS[4, "AIT", 5, 320], ROWS[3, "AET", 2, 80]
    agrees = lambda row, error: paper.Result(row, error, math.nan).agrees
    assert agrees(number, 1.01 * number.error) and agrees(nan, math.nan)
    assert not any(agrees(number, error) for error in (1.03 * number.error, 0.0, math.nan))
    assert not agrees(nan, 1.0)


def test_the_quick_rows_cover_every_example_and_method():
    pairs = lambda rows: {(row.example, row.method) for row in rows}
    assert pairs(paper.quick_rows(ROWS.values())) == pairs(ROWS.values())


def test_the_command_prints_a_table_draws_it_and_reports_a_difference(monkeypatch, tmp_path, capsys):
    pytest.importorskip("matplotlib").use("Agg")
    coarse, fine = ROWS[4, "AET", 2, 320], ROWS[4, "AET", 2, 640]
    monkeypatch.setattr(paper, "printed_rows", lambda: [coarse, fine._replace(error=2 * fine.error)])
    monkeypatch.setattr(paper.jax, "clear_caches", lambda: None)  # other tests share them
    assert paper.main(["--out", str(tmp_path)]) == 1
    output = capsys.readouterr().out
    assert "1 of 2 errors agree" in output
    (line,) = [line.split() for line in output.splitlines() if "DIFFERS" in line]
    assert float(line[4]) == pytest.approx(fine.observed_order, abs=0.02)
    assert (tmp_path / "paper_example4.png").stat().st_size > 0
