"""What the plots draw, read back from their axes."""

import subprocess
import sys
from dataclasses import replace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxtaylor as jt


@pytest.fixture
def pyplot():
    pytest.importorskip("matplotlib").use("Agg")
    from matplotlib import pyplot

    yield pyplot
    pyplot.close("all")


@pytest.fixture(scope="module")
def sol():
    """A decay that an event ends at t = log 2, beside a rotation."""
    f = lambda t, y, args: {"decay": -y["decay"], "wave": 1j * y["wave"]}
    halved = jt.Event(lambda t, y, args: y["decay"] - 0.5)
    y0 = {"decay": 1.0, "wave": 1.0 + 0j}
    return jt.solve(f, y0, np.linspace(0, 1, 11), method=jt.AET(4), steps=50, events=halved)


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_solution_draws_each_real_component_and_marks_events(pyplot, sol):
    ax = jt.plot.solution(sol)
    assert legend(ax) == ["y['decay']", "Re y['wave']", "Im y['wave']"]
    for line, exact in zip(ax.lines, (lambda t: np.exp(-t), np.cos, np.sin), strict=True):
        t, y = line.get_data()
        assert_allclose(y, np.where(t < np.log(2), exact(t), np.nan), atol=1e-7)
    (mark,) = ax.collections[0].get_segments()
    assert_allclose(mark[:, 0], np.log(2), rtol=1e-6)


@pytest.mark.filterwarnings("ignore:labels are given")
def test_solution_takes_labels_and_axes(pyplot, sol):
    _, ax = pyplot.subplots()
    assert jt.plot.solution(sol, labels=["a", "b", "c"], ax=ax) is ax
    assert legend(ax) == ["a", "b", "c"] and len(pyplot.get_fignums()) == 1


def test_solution_names_mistakes(sol):
    with pytest.raises(ValueError, match="1 names for 3 curves"):
        jt.plot.solution(sol, labels=["a"])
    with pytest.raises(ValueError, match="batch"):
        jt.plot.solution(jax.tree.map(lambda x: np.stack([x, x]), sol))


@pytest.mark.parametrize(("method", "centre", "label"), [(jt.ET(1), -1, "ET(1)"), (jt.AIT(1), 1, "AIT(1)")])
def test_the_regions_of_eulers_methods_end_at_unit_circles(pyplot, method, centre, label):
    ax = jt.plot.stability_region(method, real=(-3, 3), imag=(-2, 2))
    shade, boundary = ax.collections
    x, y = boundary.get_paths()[0].vertices.T
    assert_allclose(np.hypot(x - centre, y), 1, atol=1e-3)
    # The explicit method is stable inside its circle, the implicit one out to the edge of the plot.
    assert shade.get_paths()[0].vertices[:, 0].min() == pytest.approx(-3 if method.implicit else -2, abs=1e-3)
    assert legend(ax) == [label]


def test_several_regions_share_the_axes(pyplot):
    assert legend(jt.plot.stability_region([jt.AET(4), jt.PadeAIT(3)])) == ["AET(4)", "PadeAIT(3)"]


def test_work_precision_leaves_out_what_a_log_axis_cannot_show(pyplot):
    ax = jt.plot.work_precision({"a": ([1e-3, np.nan, 0, 1e-9, np.inf], [1, 2, 3, 4, 5]), "b": ([1e-2], [7])})
    assert_array_equal(ax.lines[0].get_xydata(), [[1e-3, 1], [1e-9, 4]])
    assert legend(ax) == ["a", "b"] and ax.get_xscale() == ax.get_yscale() == "log"
    with pytest.raises(ValueError, match="a has 2 errors and 1 times"):
        jt.plot.work_precision({"a": ([1, 2], [1])})


def test_without_matplotlib_the_package_imports_and_a_plot_says_what_to_install():
    script = (
        "import sys; sys.modules['matplotlib'] = None; import jaxtaylor as jt; jt.plot.work_precision({})"
    )
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    last_line = result.stderr.splitlines()[-1]
    assert last_line.startswith("ImportError") and "pip install matplotlib" in last_line


def test_labels_of_a_dict_state_go_by_name(pyplot, sol):
    ys = {"metab": sol.ts, "parent": 1 + sol.ts}
    for labels in (["parent", "metab"], ["Parent drug", "the metab"], {"parent": "P", "metab": "M"}):
        names = list(labels.values() if isinstance(labels, dict) else labels)
        lines = jt.plot.solution(replace(sol, ys=ys), labels=labels).lines
        assert {line.get_label(): line.get_ydata()[0] for line in lines} == {names[0]: 1, names[1]: 0}
    with pytest.warns(UserWarning, match="sorted order"):
        jt.plot.solution(replace(sol, ys=ys), labels=["P", "M"])
