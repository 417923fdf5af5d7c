"""Settings shared by the tests and the doctests."""

import gc

import jax
import pytest
from hypothesis import HealthCheck, settings

jax.config.update("jax_enable_x64", True)

gc.set_threshold(50_000, 20, 100)  # tracing makes millions of objects, and few cycles

settings.register_profile(
    "mcjax",
    derandomize=True,
    deadline=None,
    max_examples=20,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("mcjax")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """`study_but_one` makes a study of every case of a parametrised test but its first."""
    seen = set()
    for item in items:
        if item.get_closest_marker("study_but_one"):
            if (function := item.nodeid.partition("[")[0]) in seen:
                item.add_marker("study")
            seen.add(function)


@pytest.fixture
def float32():
    """JAX's default mode, in which float64 does not exist."""
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", True)


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    """Each precision in turn, with JAX set up as its users would have it."""
    if request.param == "float32":
        request.getfixturevalue("float32")
    return jax.numpy.dtype(request.param)


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_programs():
    """Thousands of live executables exhaust a process's memory maps."""
    yield
    jax.clear_caches()


_BRIEF_PROGRAMS = (
    "compose",
    "coupling",
    "direct",
    "geometry",
    "integration",
    "interop",
    "mcmc",
    "smc",
    "targets",
    "testing",
    "variational",
)


@pytest.fixture(autouse=True, scope="module")
def _compile_quickly(request):
    """These families' tests compile large programs and run each once, so optimising them does not pay."""
    jax.config.update("jax_disable_most_optimizations", request.path.parent.name in _BRIEF_PROGRAMS)
