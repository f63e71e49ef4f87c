"""The page of a fit, read back as HTML."""

from html.parser import HTMLParser

import numpy as np
import pytest
from decay_study import SD, START, TABLE, WIDE, study
from numpy.testing import assert_allclose, assert_array_equal

import jaxtaylor as jt

figure = pytest.importorskip("matplotlib.figure")


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.attributes, self.text = [], [], ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes += attributes

    def handle_data(self, data):
        self.text += data


def test_the_report_is_one_file_in_which_names_stay_text(tmp_path):
    hostile = {
        "low": "<script>alert(1)</script>",
        "mid": '"><img src=x onerror=1>',
        "high": "$\\frac{$ & µ 漢",
    }
    params = {"k": jt.Parameter(1.0, log=True, per_experiment=True), "V": 1.0}
    res = study(params, TABLE.assign(group=TABLE.group.map(hostile)), lloq=0.06, units={"c": "<i>$x$"}).fit(
        starts=2
    )
    for name in ("low", "high"):
        res.profile(f"k[{hostile[name]}]")
    page = Page(res.report(tmp_path / "fit.html", title="<b>x</b>"))
    assert not {"script", "img", "b", "link"} & set(page.tags)
    assert not [
        name for name, x in page.attributes if name in ("src", "onerror") or ("href" in name and x[0] != "#")
    ]
    assert all(
        x in page.text
        for x in [*hostile.values(), "<b>x</b>", "c (<i>$x$)", f"{float(res.params['V']):#.5g}"]
    )
    # Three experiments, three views of the residuals, two profiles and the starts.
    assert page.tags.count("figure") == 9

    panels = jt.plot.fit(res, by="experiment", level=0.95, ax=figure.Figure().subplots(3))
    profile, starts = (
        draw(res, ax=figure.Figure().subplots(2)[k])
        for draw, k in [(jt.plot.profile, ...), (jt.plot.starts, 0)]
    )
    ts, drawn = panels[1].lines[0].get_data()
    assert_allclose(drawn, 4 * np.exp(-res.params["k"][1] * ts) / res.params["V"], rtol=1e-6)
    assert_array_equal(profile[0].lines[0].get_data(), res.profile(res.names[0]))
    assert_allclose(starts.lines[0].get_ydata(), [start.loss for start in res.starts])


def test_the_report_has_units_and_what_it_takes_to_repeat_the_fit(tmp_path):
    params = {"k": jt.Parameter(1.0, 0.0123, 45.6, log=True), "V": 1.0} | SD
    res = study(
        params, TABLE[TABLE.group == "high"], jt.LogNormal("sd"), units={"time": "h", "c": "mg/L", "V": "L"}
    ).fit(start={"k": 0.789})
    page = Page(res.report(tmp_path / "fit.html"))
    wanted = [
        "time (h)",
        "c (mg/L)",
        "def decay(t, y, p)",
        "0.0123",
        "45.6",
        "0.789",
        "rtol1e-08",
        np.__version__,
        "dose = 10",
    ]
    assert [x for x in wanted if x not in page.text] == [] and "log scale" not in page.text
    assert ("class", "wide") in page.attributes and res.to_frame().unit["V"] == "L"
    assert jt.plot.fit(res, ax=figure.Figure().subplots()).get_yscale() == "log"
    assert jt.plot.fit(study(START).fit(), ax=figure.Figure().subplots()).get_yscale() == "linear"


def test_a_fit_that_cannot_start_says_why_and_still_reports(tmp_path):
    with pytest.warns(jt.SolveWarning, match="could not start.*failed in experiment low"):
        res = study(WIDE).fit()
    assert "could not start" in Page(res.report(tmp_path / "fit.html")).text
    assert str(jt.load(res.save(tmp_path / "fit.json"))) == str(res)
    with pytest.warns(jt.SolveWarning, match="of c for t = 0.5 in experiment low is not positive"):
        study({"k": 1.0, "V": -1.0} | SD, noise=jt.LogNormal("sd")).fit()


@pytest.mark.slow
def test_a_custom_loss_does_not_give_the_size_of_the_noise(tmp_path):
    loss = lambda predicted, data, p: ((predicted - data) ** 2 / data).sum()
    res = jt.fit(
        lambda t, y, k: -k * y, 90.0, [0, 1, 2, 3], [95, 52, 35, 19], 1.0, loss=loss, method=jt.AET(4)
    )
    words = Page(res.report(tmp_path / "fit.html")).text
    assert "is not known" in words and "units of the noise" not in words
