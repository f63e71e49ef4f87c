"""The command, as a user runs it."""

import errno
import io
import os
import pkgutil
import shutil
import signal
import subprocess
import sys
import threading
import zlib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sbml_writer import write_sbml

import jaxtaylor as jt
from jaxtaylor import cli
from jaxtaylor.base.platform import cores
from jaxtaylor.base.writing import write_whole
from jaxtaylor.cli.cache import cache_folder
from jaxtaylor.cli.signals import Signals

ROOT = Path(__file__).parents[2]
RECEPTOR = ROOT / "examples/receptor"

posix = pytest.mark.skipif(os.name != "posix", reason="needs signals, links and pipes")


@pytest.fixture
def run(capsys, monkeypatch, tmp_path):
    """In this process, whose cache is left as it is."""
    monkeypatch.setattr(cli, "_set_cache", lambda wanted: None)
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        try:
            code = cli.main(list(map(str, arguments)))
        except SystemExit as stop:
            code = stop.code
        return code, *capsys.readouterr()

    return run


def test_simulate_writes_a_course_or_what_it_reached_of_one(run, tmp_path):
    model = write_sbml(tmp_path / "model.xml", {"k": -1.0, "x": 1.0}, rates={"x": "k * x^2"})
    code, _, _ = run(
        "simulate", model, "--end", 2, "--points", 3, "--set", "x=2", "--out", "a/b.csv", "--plot", "b.png"
    )
    course = pd.read_csv("a/b.csv")
    assert code == 0 and list(course) == ["time", "x"] and Path("b.png").read_bytes().startswith(b"\x89PNG")
    np.testing.assert_allclose(course, [[0, 2], [1, 2 / 3], [2, 0.4]], rtol=1e-7)

    code, out, err = run("simulate", model, "--end", 2, "--points", 3, "--set", "x=0.75", "--set", "k=1")
    assert code == 1 and "t = 1.333" in err
    np.testing.assert_allclose(pd.read_csv(io.StringIO(out))["x"], [0.75, 3, np.nan], rtol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "required"),
        (["simulate", "absent.xml", "--end", 1], "absent.xml: No such file"),
        (["simulate", RECEPTOR / "problem.yaml", "--end", 1], "line 1: broken XML"),
        (["simulate", RECEPTOR / "model.xml", "--end", "nan"], "not a positive number"),
        (["simulate", RECEPTOR / "model.xml", "--end", 1, "--set", "k_on"], "ID=VALUE"),
        (["simulate", RECEPTOR / "model.xml", "--end", 1, "--set", "kon=1"], "Did you mean 'k_on'"),
        (["simulate", RECEPTOR / "model.xml", "--end", 1, "--out", "report.html"], "--force"),
        (["fit", RECEPTOR / "problem.yaml", "--out", "."], "--force"),
        (["fit", RECEPTOR / "problem.yaml", "--out", "report.html"], "not a folder"),
        (["fit", RECEPTOR / "model.xml", "--out", "results"], "not the YAML file"),
        (["fit", "own/problem.yaml", "--out", "own", "--force"], "part of the problem"),
    ],
)
def test_a_mistake_gets_a_message_and_changes_no_file(run, arguments, message):
    Path("report.html").write_text("mine")
    shutil.copytree(RECEPTOR, "own")
    code, out, err = run(*arguments)
    assert (code, out) == (2, "") and message in err
    assert sorted(os.listdir()) == ["own", "report.html"] and Path("report.html").read_text() == "mine"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The inplace keyword")
def test_fit_recovers_the_truth_and_writes_valid_petab(tmp_path):
    from petab import v2

    folder = Path(shutil.copytree(RECEPTOR, tmp_path / "receptor"))
    shuffled = pd.read_csv(folder / "measurements.tsv", sep="\t").sample(frac=1, random_state=0)
    shuffled.to_csv(folder / "measurements.tsv", sep="\t", index=False)
    environment = os.environ | {
        "PYTHONPATH": str(ROOT),
        "XDG_CACHE_HOME": str(tmp_path),
        "JAX_COMPILATION_CACHE_DIR": "",
    }
    command = [sys.executable, "-m", "jaxtaylor", "fit", "problem.yaml", "--starts", "3", "--out", "results"]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, encoding="utf-8")
    assert done.returncode == 0 and "100%" in done.stderr, done.stderr
    assert any((tmp_path / "jaxtaylor").iterdir()) and "k_on" in (folder / "results/report.html").read_text(
        "utf-8"
    )

    shutil.copy(folder / "results/parameters.tsv", folder)
    problem = v2.Problem.from_yaml(folder / "problem.yaml")
    assert not problem.validate().has_errors()
    found = {x.id: x.nominal_value for x in problem.parameters}
    truth = {"k_on": 0.5, "k_off": 0.2, "k_in": 0.1, "k_back": 0.03, "gain": 80}
    assert {name: found[name] for name in truth} == pytest.approx(truth, rel=0.25)
    simulated, measured = (
        pd.read_csv(folder / name, sep="\t") for name in ("results/simulations.tsv", "measurements.tsv")
    )
    assert simulated.iloc[:, :3].equals(measured.iloc[:, :3])
    misses = (simulated["simulation"] - measured["measurement"])[measured["observableId"] == "signal"]
    assert np.sqrt(np.mean(misses**2)) == pytest.approx(found["sd_signal"], rel=1e-3)


def contents(folder="."):
    return {str(path): path.is_dir() or path.read_bytes() for path in Path(folder).rglob("*")}


@pytest.fixture
def simulate(tmp_path):
    model = write_sbml(tmp_path / "model.xml", {"k": -1.0, "x": 1.0}, rates={"x": "k * x^2"})
    return ["simulate", model, "--end", 2, "--points", 3]


@pytest.fixture
def usual_signals():
    """A process that a shell starts in the background ignores Ctrl-C, and one under nohup SIGHUP."""
    handlers = {signal.SIGINT: signal.default_int_handler, signal.SIGHUP: signal.SIG_DFL}
    previous = {number: signal.signal(number, handler) for number, handler in handlers.items()}
    yield
    for number, handler in previous.items():
        signal.signal(number, handler)


def launch(arguments, before="", cache=None, **streams):
    """In a process of its own, after the code `before`."""
    code = f"import os, signal, sys\n{before}\nfrom jaxtaylor.cli import main\nsys.exit(main())"
    environment = os.environ | {"PYTHONPATH": str(ROOT), "JAX_COMPILATION_CACHE_DIR": str(cache or "")}
    environment["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    command = [sys.executable, "-B", "-c", code, *map(str, arguments), *["--no-cache"] * (not cache)]
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | streams
    return subprocess.run(command, env=environment, encoding="utf-8", timeout=300, **streams)


def test_a_long_course_reads_back_exactly(run, simulate):
    ts = 2 * np.arange(15001) / 15000
    model = jt.read_sbml("model.xml")
    xs = model.values(model.solve(ts, {}, rtol=1e-8, max_steps=10**6), ["x"])["x"]
    assert run(*simulate, "--points", len(ts), "--out", "x.csv")[0] == 0
    rows = [f"{t!r},{x!r}" for t, x in zip(ts.tolist(), xs.tolist(), strict=True)]
    assert Path("x.csv").read_text().split("\n") == ["time,x", *rows, ""]


@pytest.mark.parametrize("error", [OSError(errno.ENOSPC, "No space"), KeyboardInterrupt()], ids=repr)
@pytest.mark.parametrize(
    ("call", "number"), [*(("fsync", n) for n in range(3)), *(("replace", n) for n in range(6))]
)
def test_a_failure_at_any_step_leaves_the_earlier_files(tmp_path, monkeypatch, call, number, error):
    for name in ("a", "c", "other"):
        (tmp_path / name).write_text(f"earlier {name}")
    before, real, calls = contents(tmp_path), getattr(os, call), iter(range(100))

    def failing(*arguments):
        count = next(calls)
        if count == number and isinstance(error, OSError):
            raise error
        try:
            real(*arguments)
        finally:
            # An interrupt comes just after the call, and another while that is undone.
            if count in (number, number + 1) and isinstance(error, KeyboardInterrupt):
                raise error

    monkeypatch.setattr(os, call, failing)
    with pytest.raises(type(error)) as caught:
        write_whole({tmp_path / "a": "text", tmp_path / "b": b"bytes", tmp_path / "c": iter(["1", "2"])})
    assert contents(tmp_path) == before
    assert isinstance(error, KeyboardInterrupt) or caught.value.filename == str(tmp_path / "abc"[number % 3])


@posix
def test_links_pipes_and_permissions_are_kept(tmp_path):
    link, real, pipe, new = (tmp_path / name for name in ("link", "real", "pipe", "n" * 255))
    real.touch(), real.chmod(0o604), link.symlink_to("real"), os.mkfifo(pipe)
    reader, umask = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), os.umask(0o027)
    try:
        write_whole({link: "a", pipe: "b", new: "c"})
        assert (real.read_text(), os.read(reader, 9), new.read_text()) == ("a", b"b", "c")
    finally:
        os.umask(umask), os.close(reader)
    assert link.is_symlink() and pipe.is_fifo() and len(os.listdir(tmp_path)) == 4
    assert [path.stat().st_mode & 0o777 for path in (real, new)] == [0o604, 0o640]


@posix
@pytest.mark.usefixtures("usual_signals")
@pytest.mark.parametrize(
    ("cause", "code", "message"),
    [("disk", 3, "a/x.csv: No space"), ("plot", 3, "x.png: OverflowError"), ("SIGTERM", 143, "SIGTERM")],
)
def test_a_course_and_its_plot_appear_together_or_not_at_all(
    run, simulate, monkeypatch, cause, code, message
):
    def fail(*_, **__):
        if cause == "SIGTERM":
            signal.raise_signal(signal.SIGTERM)
        raise OSError(errno.ENOSPC, "No space") if cause == "disk" else OverflowError

    Path("x.png").write_text("earlier")
    before = contents()
    monkeypatch.setattr("matplotlib.figure.Figure.savefig" if cause == "plot" else "os.fsync", fail)
    found, _, err = run(*simulate, "--out", "a/x.csv", "--plot", "x.png", "--force")
    assert found == code and message in err and contents() == before


@pytest.mark.parametrize(("number", "code"), [(errno.EPIPE, 0), (errno.ENOSPC, 3), (None, 3)])
def test_a_broken_standard_output_does_not_stop_the_plot(run, simulate, monkeypatch, number, code):
    class Broken(io.StringIO):
        def flush(self):
            raise OSError(number, os.strerror(number))

    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", number and Broken())
        found, _, err = run(*simulate, "--plot", "x.svg")
    assert found == code and ("standard output" in err) == bool(code) and Path("x.svg").exists()


@posix
def test_another_name_for_standard_output_is_not_replaced(run, simulate, monkeypatch):
    Path("log").write_text("earlier\n")
    with open("log", "a") as log, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", log)
        assert run(*simulate, "--out", f"/dev/fd/{log.fileno()}")[0] == 0
    assert Path("log").read_text().startswith("earlier\ntime,x\n0.0,1.0\n")


@posix
@pytest.mark.usefixtures("usual_signals")
def test_the_first_signal_interrupts_and_then_only_a_third_ctrl_c():
    def interrupts(number):
        try:
            signal.raise_signal(number)
        except KeyboardInterrupt:
            return True
        return False

    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    numbers = [signal.SIGHUP, signal.SIGTERM, signal.SIGTERM, *[signal.SIGINT] * 3]
    with Signals():
        assert list(map(interrupts, numbers)) == [False, True, False, False, False, True]
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_signal_that_python_drops_comes_again():
    class Garbage:
        def __del__(self):
            signal.raise_signal(signal.SIGTERM)

    with Signals() as signals, pytest.raises(KeyboardInterrupt):
        Garbage()
        for _ in range(6000):
            threading.Event().wait(0.01)
    assert signals.received == [signal.SIGTERM]


@posix
def test_a_signal_does_not_wait_for_the_solve(run, simulate):
    # Like a call of XLA, this never lets its thread handle a signal.
    endless = """
import jaxtaylor as jt, threading
def solve(*_, **__):
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
    os.kill(os.getpid(), signal.SIGTERM)
    threading.Event().wait()
jt.SBMLModel.solve = solve"""
    done = launch([*simulate, "--out", "x.csv"], endless)
    assert done.returncode == 143 and os.listdir() == ["model.xml"], done.stderr


@pytest.fixture
def fit(tmp_path):
    (tmp_path / "out").mkdir()
    for name in ("parameters.tsv", "simulations.tsv", "report.html", "notes"):
        (tmp_path / "out" / name).write_text("earlier")
    return ["fit", RECEPTOR / "problem.yaml", "--out", "out", "--force"]


def is_replaced():
    kept = [Path(name).name for name, text in contents("out").items() if text == b"earlier"]
    return kept == ["notes"] and len(os.listdir("out")) == 4


@posix
@pytest.mark.slow
@pytest.mark.usefixtures("usual_signals")
@pytest.mark.parametrize(("name", "starts"), [("SIGTERM", 1), ("SIGHUP", 5), ("SIGINT", 1)])
def test_a_signal_saves_the_best_point_while_a_search_is_stuck(run, fit, monkeypatch, name, starts):
    from jaxtaylor.fitting.optimise.search import Search

    record, number, is_over, losses, late = Search.record, getattr(signal, name), threading.Event(), [], []
    once = threading.Lock()

    def stuck(search, point):
        record(search, point)
        if search.best.loss < search.history[0]:
            losses.append(search.best.loss)
            if once.acquire(blocking=False):
                os.kill(os.getpid(), number)
            late.append(not is_over.wait(120))

    monkeypatch.setattr(Search, "record", stuck)
    try:
        code, out, _ = run(*fit, "--starts", starts)
    finally:
        is_over.set()
    assert code == 128 + number and "interrupted" in out and is_replaced() and not any(late)
    assert float(out.split("\nloss ")[1].split()[0]) <= losses[0] + 1e-6 * abs(losses[0])


@posix
@pytest.mark.slow
def test_a_fit_is_saved_while_every_core_is_in_a_solve(run, fit):
    endless = """
os.environ.pop("PJRT_NPROC", None)
import jax, numpy as np, threading
from jaxtaylor.base.platform import cores
from jaxtaylor.fitting.optimise import starts
spin = jax.jit(lambda x: jax.lax.while_loop(lambda x: x[0] < 9, lambda x: jax.numpy.sin(x) + 1, x))
everyone = threading.Barrier(cores(), threading.Timer(1, os.kill, [os.getpid(), signal.SIGTERM]).start)
def search(*_):
    np.asarray(spin(np.full(5000, 9.0)))
    everyone.wait()
    np.asarray(spin(np.zeros(5000)))
starts.Search = search"""
    done = launch([*fit, "--starts", cores() + 1], endless)
    assert done.returncode == 143 and is_replaced(), done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("after", ["fitting.estimation.estimate_spread", "report.page._summary"])
def test_a_signal_just_after_the_search_does_not_lose_it(run, fit, monkeypatch, after):
    real = pkgutil.resolve_name(f"jaxtaylor.{after}")

    def signalled(*arguments):
        signal.raise_signal(signal.SIGTERM)
        return real(*arguments)

    monkeypatch.setattr(f"jaxtaylor.{after}", signalled)
    assert run(*fit)[0] == 143 and is_replaced()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("broken", "name"), [("os.fsync", "parameters.tsv"), ("jaxtaylor.report.page._curves", "report.html")]
)
def test_the_estimates_survive_a_fit_that_cannot_be_written(run, fit, monkeypatch, broken, name):
    def fail(*_):
        raise OSError(errno.ENOSPC, "No space")

    before = contents()
    monkeypatch.setattr(broken, fail)
    code, out, err = run(*fit)
    assert code == 3 and name in err and "No space" in err and contents() == before
    assert "stderr" in out and "\nk_on\t" in out


@pytest.mark.slow
def test_a_report_that_cannot_be_written_leaves_the_earlier_one(tmp_path, monkeypatch):
    result = jt.read_petab(RECEPTOR / "problem.yaml").fit()
    result.report(tmp_path / "fit.html")
    before = contents(tmp_path)
    monkeypatch.setattr(os, "fsync", lambda _: os.close(-1))
    with pytest.raises(OSError, match=r"fit\.html"):
        result.report(tmp_path / "fit.html", title="Another")
    assert contents(tmp_path) == before


@pytest.mark.slow
@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
def test_a_fit_is_written_though_nothing_can_be_printed(run, fit):
    with open("/dev/full", "w") as full:
        assert launch(fit, stdout=full, stderr=full).returncode == 0 and is_replaced()


@posix
@pytest.mark.slow
def test_a_damaged_cache_is_made_again(run, simulate, tmp_path):
    cache = tmp_path / "cache"
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (500, 500))"
    first = launch(simulate, full, cache)
    assert (first.returncode, first.stderr) == (0, "") and not any(cache.iterdir())
    launch(simulate, cache=cache)
    entry = max(cache.iterdir(), key=lambda path: path.stat().st_size)
    sound = entry.read_bytes()
    other = entry.with_name(entry.name.replace("-", "-another-model", 1))
    other.write_bytes(sound)
    flipped = sound[:5000] + bytes([sound[5000] ^ 1]) + sound[5001:]
    for damaged in (b"", sound[:1000], flipped, zlib.compress(b"not a program")):
        assert other.exists()
        entry.write_bytes(damaged)
        done = launch(simulate, cache=cache)
        assert (done.returncode, done.stdout, done.stderr) == (0, first.stdout, "")
        assert entry.read_bytes() != damaged
    mended = entry.stat().st_mtime_ns
    assert launch(simulate, cache=cache).stdout == first.stdout and entry.stat().st_mtime_ns == mended


@pytest.mark.skipif(sys.platform != "linux", reason="the folders of Linux")
def test_the_cache_is_where_the_manual_says(monkeypatch):
    monkeypatch.setenv("HOME", "/home/me")
    monkeypatch.setenv("XDG_CACHE_HOME", "")
    assert cache_folder() == Path("/home/me/.cache/jaxtaylor")
    monkeypatch.setenv("XDG_CACHE_HOME", "/scratch")
    assert cache_folder() == Path("/scratch/jaxtaylor")


def test_without_the_extra_the_command_names_it(run, simulate):
    absent = "sys.modules.update(platformdirs=None, libsbml=None)"
    code = f"import sys; {absent}; from jaxtaylor.cli import main; sys.exit(main())"
    environment = os.environ | {"PYTHONPATH": str(ROOT), "JAX_COMPILATION_CACHE_DIR": ""}
    command = [sys.executable, "-c", code, *map(str, simulate)]
    done = subprocess.run(command, env=environment, capture_output=True, encoding="utf-8")
    assert done.returncode == 2 and "jaxtaylor[petab]" in done.stderr
