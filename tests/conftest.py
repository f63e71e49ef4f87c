import os

import jax
import pytest
from hypothesis import settings
from support.paths import PATHS, take_on_cpu

from jaxtaylor.stepping import context

jax.config.update("jax_enable_x64", True)

# Seeded, and without a deadline: the first example of a test pays for compilation.
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--path", choices=PATHS, default="cpu", help="run one of the GPU's programs on the CPU")
    parser.addoption(
        "--explicit", action="store_true", help="let even the smallest systems take explicit steps"
    )


def pytest_configure(config):
    if config.getoption("explicit"):
        context.EXPLICIT_SIZE = 1
    if (chosen := config.getoption("path")) != "cpu":
        os.environ["JAXTAYLOR_NATIVE"] = str(int(chosen == "threads"))
        take_on_cpu(chosen)


def pytest_runtest_setup(item):
    is_elsewhere = item.config.getoption("path") != "cpu" or jax.default_backend() != "cpu"
    if is_elsewhere and item.get_closest_marker("cpu_only"):
        pytest.skip("it is about the CPU's own program")


@pytest.fixture
def path(request, monkeypatch):
    """Parametrise it indirectly, with "threads" or "lockstep". A GPU runs them itself."""
    monkeypatch.setenv("JAXTAYLOR_NATIVE", str(int(request.param == "threads")))
    take_on_cpu(request.param)
    yield request.param
    take_on_cpu(request.config.getoption("path"))
