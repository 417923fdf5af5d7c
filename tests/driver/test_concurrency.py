"""Tiles run side by side only where the program bears it."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mcjax
from mcjax.core import concurrency
from tests.driver.isolated import check_callback_is_entered_alone
from tests.driver.tools import ROOT


def isolated(*arguments):
    """The child has a watchdog that ends it with every thread's stack."""
    command = [sys.executable, str(ROOT / "tests" / "driver" / "isolated.py"), *map(str, arguments)]
    done = subprocess.run(
        command,
        cwd=ROOT,
        env=os.environ | {"JAX_ENABLE_X64": "1", "PYTHONPATH": str(ROOT)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.study
@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs to choose its cores")
@pytest.mark.parametrize("cores", [1, 1024], ids=["one core", "all cores"])
def test_linear_algebra_ends_and_is_right(cores):
    isolated("algebra", cores)


@pytest.mark.study
def test_several_devices_bear_callbacks_and_a_users_mesh():
    isolated("mesh")


def test_a_callback_is_entered_by_one_thread_at_a_time():
    check_callback_is_entered_alone()


def test_a_callback_without_a_vmap_method_gets_the_remedy():
    kernel = mcjax.RandomWalk(lambda x: jax.pure_callback(np.negative, x, x), 1.0)
    with pytest.raises(TypeError, match='many chains.*vmap_method="sequential"'):
        mcjax.run(kernel, np.zeros(2), 0)


def test_only_what_is_known_to_be_safe_runs_side_by_side():
    def runs_alone(function, shape, prepare=lambda jaxpr: jaxpr):
        jaxpr = prepare(jax.make_jaxpr(function)(np.ones(shape)))
        return concurrency.needs(
            jax.jit(jax.extend.core.jaxpr_as_fun(jaxpr)).lower(np.ones(shape))
        ).runs_alone

    assert not runs_alone(lambda x: jax.scipy.special.erf(jax.lax.top_k(x, 2)[0]), (5,))
    assert runs_alone(lambda x: jax.ffi.ffi_call("somebody's", x)(x), (5,))
    assert not runs_alone(jnp.linalg.cholesky, (32, 11, 11))
    assert runs_alone(jnp.linalg.inv, (32, 60, 60)) == (jax.__version_info__ < (0, 12))
    assert not runs_alone(jnp.linalg.inv, (32, 60, 60), concurrency.in_pieces)
