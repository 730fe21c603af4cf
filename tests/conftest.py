import collections
import gc
import os
import time
from pathlib import Path

import jax
import numpy as np
import pytest

gc.set_threshold(200_000, 50, 100)
# These reach the processes that start later: the workers, the demos and the notebooks. The workers
# fill the cores already, so further BLAS threads would only spin.
os.environ.setdefault("JAX_INCLUDE_FULL_TRACEBACKS_IN_LOCATIONS", "0")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# Groups that take far longer than their number of tests suggests.
LONG_GROUPS = "test_combinations", "test_transforms", "test_jax_tools", "test_problems"


def pytest_configure(config):
    config.option.loadscopereorder = False  # the hook below orders the groups, not xdist
    if config.getoption("--user-settings"):
        return
    # The suite's time is nearly all tracing and compiling. These settings save over half of it:
    # XLA's older code generator where it exists, and no source locations.
    older = " --xla_cpu_use_fusion_emitters=false" * (jax.__version_info__ < (0, 11))
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_parallel_codegen_split_count=1" + older)
    jax.config.update("jax_include_full_tracebacks_in_locations", False)
    # JAX hashes each program for its persistent cache, even when that has no folder.
    if not jax.config.jax_compilation_cache_dir:
        jax.config.update("jax_enable_compilation_cache", False)
    # With x64 on, a float32 test also shows that nothing is widened on the way.
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_numpy_rank_promotion", "raise")


def pytest_addoption(parser):
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    parser.addoption("--data", type=Path, default=default, help="folder of the robot logs")
    parser.addoption("--long", action="store_true", help="run the slowest cases too")
    parser.addoption("--laws", type=int, default=10, help="sets of numbers for each law and shape")
    parser.addoption("--shapes", type=int, default=0, help="further shapes to draw for the laws")
    parser.addoption("--user-settings", action="store_true", help="leave JAX at its defaults")


def group_of(item):
    return item.get_closest_marker("xdist_group").args[0]


@pytest.hookimpl(wrapper=True)
def pytest_collection_modifyitems(items):
    """Give each test a group, and start the long groups first, so that the workers end together.

    A group goes to one worker. By default it is a file, whose tests share compiled functions.
    """
    for item in items:
        if item.get_closest_marker("long") and not item.config.getoption("--long"):
            item.add_marker(pytest.mark.skip(reason="needs --long"))
        if not item.get_closest_marker("xdist_group"):
            item.add_marker(pytest.mark.xdist_group(item.path.stem))
    result = yield
    sizes = collections.Counter(map(group_of, items))

    def priority(item):
        group = group_of(item)
        is_long = group in LONG_GROUPS or item.get_closest_marker("docs") is not None
        return not is_long, -sizes[group], group

    items.sort(key=priority)
    return result


@pytest.fixture(autouse=True)
def optimization(request):
    """Tests on small problems skip the slow passes of the compiler, unless marked `optimized`."""
    is_optimized = "optimized" in request.keywords or request.config.getoption("--user-settings")
    jax.config.update("jax_disable_most_optimizations", not is_optimized)


@pytest.fixture(autouse=True)
def room_for_kernels():
    """Linux allows a process 65,530 memory maps, and each compiled kernel holds a few."""
    start, maps = time.perf_counter(), Path("/proc/self/maps")
    yield
    may_have_compiled = time.perf_counter() - start > 0.5
    if may_have_compiled and maps.exists() and maps.read_bytes().count(b"\n") > 40_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def data_folder(request):
    folder = request.config.getoption("--data")
    if not (folder / "labyrinth.csv").exists():
        pytest.skip("the robot logs are absent; give their folder with --data")
    return folder


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(params=[np.float32, np.float64])
def dtype(request):
    return request.param


@pytest.fixture
def compilations():
    """A list that grows by one entry each time that JAX compiles something."""
    seen = []

    def listener(event, duration, **kwargs):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listener)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listener)
