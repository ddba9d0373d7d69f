import gc
import os
import sys
from pathlib import Path

import jax
import matplotlib
import pytest
from hypothesis import HealthCheck, settings

from jaxtau import cgroups
from jaxtau.cache import use_cache
from tests.turns import TURNS, deal

matplotlib.use("agg")
gc.set_threshold(100_000, 20, 100)  # JAX's caches hold millions of objects, slow to look through.
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

_CORES = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []

# The longest files go first, so that the workers finish together.
_LONGEST = (
    *(
        "features",
        "error_bars",
        "layouts",
        "agreement",
        "accelerator",
        "experiments",
        "draws",
        "processes",
        "public_models",
        "steppers",
    ),
    *(
        "estimate",
        "gradients",
        "own",
        "manual",
        "fit",
        "posterior",
        "adaptive",
        "ranges",
        "coupled",
        "meaning",
    ),
)


def pytest_addoption(parser):
    parser.addoption(
        "--turn", type=int, choices=range(TURNS), help="of the long tests, keep only this turn's"
    )


def pytest_report_header(config):
    if (turn := config.getoption("turn")) is not None:
        return f"long tests: those of turn {turn}, which `pytest -m long --turn {turn}` repeats"


def pytest_configure(config):
    """Most of the time goes in compiling, so workers, child processes and runs share a cache."""
    if not hasattr(config, "workerinput"):
        if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
            root = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
            os.environ["JAX_COMPILATION_CACHE_DIR"] = str(use_cache(root / "jaxtau-tests"))
        os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.1"
        os.environ["OPENBLAS_NUM_THREADS"] = "1"  # Its idle threads spin on other workers' cores.
    elif _CORES:  # Workers whose threads share cores take up to twice as long.
        os.sched_setaffinity(0, {_CORES[int(config.workerinput["workerid"][2:]) % len(_CORES)]})
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


@pytest.hookimpl(tryfirst=True)  # Before -m deselects by marks.
def pytest_collection_modifyitems(config, items):
    long = [item for item in items if item.get_closest_marker("long")]
    for item in long:
        item.add_marker(pytest.mark.slow)
    if (turn := config.getoption("turn")) is not None:
        turns = deal([item.nodeid for item in long])
        waiting = {item for item in long if turns[item.nodeid] != turn}
        config.hook.pytest_deselected(items=list(waiting))
        items[:] = [item for item in items if item not in waiting]
    ranks = {f"test_{name}": rank for rank, name in enumerate(_LONGEST)}
    items.sort(key=lambda item: ranks.get(item.path.stem, len(ranks)))


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture
def every_core():
    """Lets the threads and processes that a test starts run side by side."""
    if not _CORES:
        yield
        return
    own = os.sched_getaffinity(0)
    os.sched_setaffinity(0, _CORES)
    yield
    os.sched_setaffinity(0, own)


@pytest.fixture
def data():
    """The folder of public test models."""
    if "JAXTAU_TEST_DATA" not in os.environ:
        pytest.skip("JAXTAU_TEST_DATA is not set")
    return Path(os.environ["JAXTAU_TEST_DATA"])


@pytest.fixture
def groups(tmp_path, monkeypatch):
    def write(membership, files):
        for name, text in (files | {"own": membership}).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    monkeypatch.setattr(cgroups, "_ROOT", str(tmp_path))
    monkeypatch.setattr(cgroups, "_MEMBERSHIP", str(tmp_path / "own"))
    cgroups.cpu_quota.cache_clear()
    yield write
    cgroups.cpu_quota.cache_clear()
