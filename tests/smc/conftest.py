import jax
import pytest


@pytest.fixture(autouse=True, scope="module")
def _compile_quickly():
    """These programs are large and run briefly, so optimising them would cost more than it saves."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)
