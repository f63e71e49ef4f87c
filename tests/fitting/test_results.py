"""What is done with a study and its result: going on from it, storing it, and keeping it as it was."""

import copy
import json
import os
import pickle
import subprocess
import sys
import tracemalloc
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import stored_models
from decay_study import METHOD, SD, START, TABLE, WIDE, curve, decay, dose, observe, study, values
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal, assert_equal

import jaxtaylor as jt
from jaxtaylor.base.platform import Processor
from jaxtaylor.fitting.optimise import starts
from jaxtaylor.fitting.simulate import simulator, stage

STORED = Path(stored_models.__file__).parent / "stored"
EACH = {"k": jt.Parameter(1.0, log=True, per_experiment=True), "V": 1.0}


@pytest.fixture(scope="module")
def res():
    return study().fit()


def test_a_power_of_a_log_parameter_has_the_power_of_its_interval(res):
    table = res.derived(
        lambda p: {"half-life": jnp.log(2) / p["k"], "both": jnp.stack([p["V"], p["sd_c"] ** 2])}, 0.9
    )
    limits = res.confint(0.9)
    assert list(table) == ["estimate", "stderr", "low", "high"] and list(table.index) == [
        "half-life",
        "both[0]",
        "both[1]",
    ]
    assert_allclose(
        table[["low", "high"]],
        [np.log(2) / np.array(limits["k"][::-1]), limits["V"], np.square(limits["sd_c"])],
    )


def test_a_new_dose_is_predicted_with_its_band(res):
    ts, new = np.array([3.0, 0.5]), jt.Experiment(dose, constants={"dose": 8})
    exact = 8 * np.exp(-res.params["k"] * ts) / res.params["V"]
    assert_allclose(res.predict(ts, experiment=new)["c"], exact, rtol=1e-6)
    for found, known in zip(res.band(ts, experiment=new), res.band(ts, experiment="mid"), strict=True):
        assert_allclose(found["c"], 2 * known["c"], rtol=1e-6)


@pytest.mark.slow
def test_a_new_experiment_says_whose_own_parameters_it_has():
    res = study(EACH).fit()
    amount = lambda **options: res.predict(experiment=jt.Experiment(dose, [2.0], **options))["amount"]
    assert_allclose(
        amount(constants={"dose": 3}, name="high"), 3 * np.exp(-2 * res.params["k"][2]), rtol=1e-6
    )
    with pytest.raises(ValueError, match="its own k"):
        amount(constants={"dose": 3})
    with pytest.raises(ValueError, match="'dose' is not a constant of the new"):
        amount(name="high")


def test_a_fit_goes_on_from_a_result(res):
    again = study().fit(start=res.params)
    assert again.history[0] == pytest.approx(res.loss) and again.iterations <= 1 < res.iterations


def test_a_budget_draws_starts_until_it_is_spent(monkeypatch):
    ticks = iter(range(10**6))
    monkeypatch.setattr(starts, "time", type("Clock", (), {"monotonic": lambda: next(ticks)}))
    monkeypatch.setattr("jaxtaylor.fitting.options.time", starts.time)
    # The clock is read once for each start after the first.
    assert sorted(x.number for x in study().fit(seconds=4.5).starts) == [0, 1, 2, 3, 4]
    assert len(study().fit(seconds=1e3, starts=2).starts) == 2 and study().fit(seconds=1e-9).success


def test_a_checkpoint_gives_what_an_unbroken_run_would(tmp_path, monkeypatch):
    path, whole = tmp_path / "starts.json", study(WIDE).fit(starts=5)
    study(WIDE).fit(starts=3, checkpoint=path)
    made, search = [], starts.Search
    monkeypatch.setattr(starts, "Search", lambda *arguments: (made.append(1), search(*arguments))[1])
    resumed = study(WIDE).fit(starts=5, checkpoint=path)
    assert (
        len(made) == 2 and repr(resumed.starts) == repr(whole.starts) and resumed.confint() == whole.confint()
    )
    for other, options, cause in [
        (study(WIDE), {"seed": 1}, "seed"),
        (study(WIDE, TABLE[1:]), {}, "data"),
        (study(WIDE, observe=lambda t, y, p: {"c": 2 * y / p["V"], "amount": y}), {}, "model"),
    ]:
        with pytest.raises(ValueError, match=f"differs in its {cause}"):
            other.fit(starts=5, checkpoint=path, **options)
    whole.save(path)
    with pytest.raises(jt.FormatError, match="not a saved jaxtaylor checkpoint"):
        study(WIDE).fit(checkpoint=path)


def test_a_saved_result_is_the_result(tmp_path):
    model = study(EACH | {"unused": 1.0, "F": jt.Parameter(2.0, fixed=True)}, units={"V": "L"})
    res = model.fit(starts=2)
    profile, path = res.profile("V"), res.save(tmp_path / "fit.json")
    json.loads(path.read_text(), parse_constant=pytest.fail)
    alone, whole = jt.load(path), jt.load(path, model)
    for loaded in (alone, whole):
        assert str(loaded) == str(res) and loaded.to_frame(0.8).equals(res.to_frame(0.8))
        assert_equal(
            (loaded.profile("V"), loaded.covariance, loaded.residuals),
            (profile, res.covariance, res.residuals),
        )
        assert_equal([x.params for x in loaded.starts], [x.params for x in res.starts])
    assert_equal(whole.band([1.0]), res.band([1.0]))
    assert_array_equal(whole.solution[1].ys, res.solution[1].ys)
    with pytest.raises(ValueError, match=r"jt.load\(path, study\)"):
        alone.predict([1.0])


def test_a_saved_result_knows_its_study(res, tmp_path):
    path = res.save(tmp_path / "fit.json")
    for other, cause in [
        (study(table=TABLE.assign(c=TABLE.c[::-1].to_numpy())), "data"),
        (study(EACH), "parameters"),
        (study(table=TABLE.assign(dose=TABLE.dose + (TABLE.group == "low") / 100)), "model"),
        (study(START | {"V": jt.Parameter(1.0, prior=lambda x: -x)}), "noise or priors"),
    ]:
        with pytest.raises(ValueError, match=f"differs in its {cause}"):
            jt.load(path, other)


def test_a_damaged_file_is_refused_and_a_failed_save_leaves_the_old_one(res, tmp_path, monkeypatch):
    path, other = res.save(tmp_path / "fit.json"), tmp_path / "other.json"
    sound = path.read_bytes()
    for data, message in [
        (sound[: len(sound) // 2], "cut short"),
        (sound.replace(b'"success": true', b'"success": false'), "checksum"),
        (sound.replace(b'"version": 1', b'"version": 2'), "version 2 .* Upgrade"),
        (b'{"k": 1}', "not a saved"),
        (b"", "not a saved"),
        (pickle.dumps(res), "pickle"),
    ]:
        other.write_bytes(data)
        with pytest.raises(jt.FormatError, match=f"other.json.*{message}"):
            jt.load(other)
    other.write_text(json.dumps(json.loads(sound), indent=2, sort_keys=True), "utf-16", newline="\r\n")
    assert str(jt.load(other)) == str(res)
    monkeypatch.setattr(os, "fsync", lambda _: os.close(-1))
    with pytest.raises(OSError, match=r"fit\.json"):
        res.save(path)
    assert path.read_bytes() == sound and len(os.listdir(tmp_path)) == 2


def test_the_samples_of_each_stored_format_open(tmp_path):
    """They are the study of `stored_models`, fitted from three starts, and a fit with a nested `params`."""
    model = stored_models.study()
    saved, (pickled, course) = (
        jt.load(STORED / "result_1.json", model),
        pickle.loads((STORED / "fits_3.pickle").read_bytes()),
    )
    (path := tmp_path / "starts.json").write_bytes((STORED / "checkpoint_1.json").read_bytes())
    for res in (saved, pickled, model.fit(starts=3, checkpoint=path)):
        assert_allclose(res.confint()["k"], stored_models.LIMITS, rtol=1e-5)
        assert_allclose(res.predict([2.0], experiment=0)["c"], 2 * np.exp(-2 * res.params["k"]), rtol=1e-6)
    assert len(saved.starts) == 3 and len(jt.load(STORED / "result_1.json").profile("k").values) > 5
    alone = jt.load(course.save(tmp_path / "course.json"))
    assert (
        alone.params == course.params
        and alone.params["note"] == ("text", None)
        and alone.predicted["c"].shape == (4,)
    )


@pytest.mark.parametrize("case", range(4), ids=["study", "sigma", "old defaults", "loss"])
def test_what_the_last_release_pickled_says_what_it_said(case, tmp_path):
    res, then = pickle.loads((STORED / "fits_2.pickle").read_bytes())[case]
    for opened in (res, jt.load(res.save(tmp_path / "fit.json"))):
        assert str(opened) == then["text"] and opened.aic == pytest.approx(then["aic"])
        assert_allclose(list(opened.confint().values()), list(then["confint"].values()), rtol=1e-9)
    if case < 2:
        assert_allclose(res.confint(method="profile", names="ke")["ke"], then["confint"]["ke"], rtol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("case", range(4), ids=["study", "sigma", "old defaults", "loss"])
def test_what_the_last_release_pickled_has_its_model(case, tmp_path):
    res, then = pickle.loads((STORED / "fits_2.pickle").read_bytes())[case]
    found = jax.tree.leaves((res.predict([7.0]), res.band([7.0])))
    assert_allclose(found, jax.tree.leaves((then["predict"], then["band"])), rtol=1e-5)
    name = res.names[-2 % len(res.names)]
    assert_allclose(res.confint(method="profile", names=name)[name], then["confint"][name], rtol=0.02)
    assert res.report(tmp_path / "fit.html").exists()


@pytest.mark.slow
def test_the_result_of_a_petab_problem_is_saved_and_pickled(tmp_path):
    problem = jt.read_petab(jt.problems.receptor_folder() / "problem.yaml")
    res = problem.fit()
    for opened in (jt.load(res.save(tmp_path / "fit.json"), problem), pickle.loads(pickle.dumps(res))):
        assert opened.confint() == res.confint()
        assert_equal(opened.predict([3.0]), res.predict([3.0]))


def test_editing_what_is_handed_out_changes_nothing():
    table, start = TABLE.copy(), np.ones(3)
    model = study({"k": jt.Parameter(start, log=True, per_experiment=True), "V": 1.0}, table)
    res = model.fit()
    state = lambda: (
        str(res),
        res.confint(),
        res.covariance,
        res.residuals,
        res.history,
        res.profile("V"),
        repr(res.starts),
        model.predict(model.start).to_dict(),
    )
    before = copy.deepcopy(state())
    res.params["V"], res.stderr["V"], table["c"] = 9.0, 9.0, 9.0
    res.starts.clear()
    for array in (
        start,
        res.covariance,
        res.residuals,
        res.predicted,
        res.history,
        res.profile("V").losses,
        model.experiments[0].data["c"],
        model.parameters["k"].start,
    ):
        array[...] = 9
    assert_equal(state(), before)
    assert (model.experiments[0].data["c"] != 9).all() and (model.parameters["k"].start == 1).all()


def test_a_copy_keeps_the_functions_as_they_were():
    gain = [1.0]
    model = study(observe=lambda t, y, p: {"c": gain[0] * y / p["V"], "amount": y})
    res, gain[0] = model.fit(), 5.0
    for twin in (copy.copy(model), copy.deepcopy(model), model.simulate(res.params, 0)):
        assert_allclose(twin.predict(res.params).predicted, res.predicted)
    assert_equal(copy.deepcopy(res).predict([1.0]), res.predict([1.0]))
    with pytest.raises(ValueError, match="have changed"):
        res.predict([1.0], experiment=jt.Experiment(dose, constants={"dose": 1}))


GAIN = {"faint": 1e-6}


def with_faint_column(t, y, p):
    return {"c": y / p["V"], "faint": GAIN["faint"] * y}


@pytest.mark.slow
def test_a_pickled_result_notices_a_change_in_its_smallest_column(monkeypatch):
    table = TABLE.assign(faint=2e-6 * TABLE.c)
    stored = pickle.dumps(study(table=table, data=["c", "faint"], observe=with_faint_column).fit())
    monkeypatch.setitem(GAIN, "faint", 2e-6)
    with pytest.raises(ValueError, match="no longer give"):
        pickle.loads(stored).predict([1.0])


def test_leaving_float64_changes_nothing(res):
    model, limits = study(), res.confint()
    with jax.enable_x64(False):
        again = model.fit(starts=2)
        assert res.confint() == limits and again.params["k"].dtype == np.float64
    assert_allclose(values(again), values(res), rtol=1e-6)


ON_A_DEVICE = """
import jax, decay_study
from jaxtaylor.fitting.simulate import stage
seen, run = set(), stage._run
def spy(*arguments):
    results = run(*arguments)
    (device,) = jax.tree.leaves(results)[0].devices()
    seen.add((device.id, jax.config.jax_default_matmul_precision))
    return results
stage._run = spy
with jax.default_device(jax.devices()[1]), jax.default_matmul_precision("highest"):
    decay_study.study().fit(starts=3).profile("k")
print(seen)
"""


@pytest.mark.slow
def test_worker_threads_have_the_callers_device_and_settings():
    settings = os.environ | {
        "JAX_NUM_CPU_DEVICES": "2",
        "JAX_PLATFORMS": "cpu",
        "PYTHONPATH": str(STORED.parents[1]),
    }
    done = subprocess.run(
        [sys.executable, "-c", ON_A_DEVICE], env=settings, cwd=STORED.parent, capture_output=True, text=True
    )
    assert done.stdout.strip() == "{(1, 'highest')}", done.stderr


@pytest.mark.slow
def test_the_accelerators_batches_give_what_the_cpus_do(res, monkeypatch):
    for module in (stage, simulator):
        monkeypatch.setattr(module, "default_processor", lambda: Processor.ACCELERATOR)
    wide = study().fit()
    assert_allclose([values(wide), values(wide, "stderr")], [values(res), values(res, "stderr")], rtol=1e-7)
    assert study().nll(res.params) == pytest.approx(res.loss)


def test_one_start_divides_its_experiments_among_the_cores(res, monkeypatch):
    monkeypatch.setattr("jaxtaylor.fitting.estimation.cores", lambda: 3)
    many = study(table=pd.concat([TABLE.assign(group=TABLE.group + str(i)) for i in range(50)])).fit()
    assert_allclose(values(many), values(res), rtol=1e-5)
    assert_allclose(many.predicted, np.tile(res.predicted, 50), rtol=1e-5)


@pytest.mark.slow
def test_memory_is_in_proportion_to_the_experiments():
    def peak(count):
        table = pd.DataFrame(
            {"group": np.repeat(np.arange(count), 3), "t": np.tile([0.5, 1, 3], count), "dose": 1.0}
        )
        table["c"] = curve(table, 0.4, 2) + np.random.default_rng(0).normal(0, 0.01, len(table))
        model = study(EACH | SD, table, jt.Normal("sd"))
        tracemalloc.start()
        try:
            assert len(model.fit().to_frame()) == count + 2
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(3)
    assert peak(1200) < 4.5 * peak(300)


MARKS = st.sampled_from(
    [".", "", " ", "NA", "n/a", None, "BLQ", " blq", "<LLOQ", "BQL", "<0.25", "< 2.5e-1", "1.5", 2.0]
)


@given(st.lists(st.tuples(st.sampled_from(["A", "A ", " A", "A\u00a0"]), MARKS), min_size=1, max_size=6))
def test_marks_in_a_table_are_read_as_a_laboratory_means_them(rows):
    names, cells = zip(*rows, ("A", "3"), strict=True)
    table = pd.DataFrame({"id": names, "t": np.arange(len(names)), "c": cells})
    (run,) = jt.Experiment.from_table(table, by="id", time="t", data="c", y0=1.0, lloq=0.5)
    kept = [(t, str(x)) for t, x in enumerate(cells) if x not in (".", "", " ", "NA", "n/a", None)]
    assert run.name == "A" and list(run.ts) == [t for t, _ in kept]
    assert list(run.data["c"] < run.lloq["c"]) == [not x[0].isdigit() for _, x in kept]
    assert list(run.lloq["c"]) == [0.25 if x[0] == "<" and "2" in x else 0.5 for _, x in kept]


def test_units_are_checked():
    with pytest.raises(ValueError, match="Did you mean 'time'"):
        jt.Study(
            decay,
            jt.Experiment(1.0, [1], {"c": [1]}),
            START,
            observe=observe,
            units={"Time": "h"},
            method=METHOD,
        )
