import json
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import digamma

import mcjax
from mcjax.driver import layout, streaming
from mcjax.driver.block import Span, run_block
from mcjax.driver.program import Job
from tests.driver import children
from tests.driver.tools import ROOT, child, output
from tests.mcmc.cases import METRIC, skewed


@pytest.fixture(scope="module")
def on_one_device():
    return children.spread_out()


def assert_same(folder, process, expected):
    found = np.load(folder / f"{process}.npz")
    for name in ("draws", "covariance"):
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-7, atol=1e-9)
    np.testing.assert_array_equal(mcjax.load(folder / "checkpoint").draws, found["draws"])
    # Warm-up feeds rounding back into the tuning, so only the law is the same.
    error = found["sampled"].mean((0, 1)) - digamma(2)
    assert np.all(np.abs(error) < 4.5 * mcjax.diagnostics.mcse_mean(found["sampled"]))
    error = found["beside"].mean() - (digamma(children.COUNTS.sum()) - np.log(len(children.COUNTS)))
    assert abs(error) < 4.5 * mcjax.diagnostics.mcse_mean(found["beside"])
    return found["sampled"]


@pytest.mark.study
def test_four_devices_match_one(tmp_path, on_one_device):
    output(child("spread", tmp_path, 0, 0))
    assert_same(tmp_path, 0, on_one_device)


@pytest.mark.study
def test_two_processes_match_one(tmp_path, on_one_device):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    processes = [child("spread", tmp_path, port, process) for process in (0, 1)]
    try:
        list(map(output, processes))
    finally:
        processes[1].kill()
    np.testing.assert_array_equal(*(assert_same(tmp_path, process, on_one_device) for process in (0, 1)))


@pytest.mark.study
def test_sample_waits_seldom_and_warm_up_sends_no_position_at_either_size():
    small, large = json.loads(output(child("reads", JAX_ENABLE_X64="0")))
    for found in small, large:
        assert abs(found["score"]) < 4.5
        assert 10 < len(found["reads"]) <= 60  # those of the draws too
        # The scalars of the rules, which are fewer than the numbers in the smaller run's positions.
        assert max(size for stage, size in found["reads"] if stage == "warm_up") < 4 * 32 * 3
    assert sum(size for stage, size in large["reads"] if stage == "start") <= 2 * 4 * 320  # flags


@given(st.integers(1, 10**5), st.integers(1, 10**4), st.integers(1, 64))
def test_tiles_hold_every_chain_and_occupy_the_cores(num_chains, width, cores):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(layout, "num_cores", lambda: cores)
        spans = layout.choose_layout(tuple(jax.devices()), num_chains, lambda: width, False).spans
    assert [0, *(span.stop for span in spans)] == [*(span.start for span in spans), num_chains]
    assert len(spans) > min(cores, num_chains) / 2


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize(
    "kernel", [mcjax.HMC(skewed, 0.1, 3, metric=METRIC), mcjax.NUTS(skewed, 0.1)], ids=["HMC", "NUTS"]
)
def test_the_drivers_block_lowers_for_accelerators(kernel, platform, float32):
    job = Job(kernel, stream=mcjax.Stream())

    def block(positions, streams, span, moments):
        states = jax.vmap(kernel.init)(positions, streams)
        states, (_, values), counts = run_block(
            kernel, job.observe, 4, platform, states, streams, Span(*span)
        )
        real = jnp.ones(len(streams), bool)
        return (
            states.position,
            counts,
            tuple(streaming.accumulate(streaming.Moments(*moments), values, span[4], span[5], real)[0]),
        )

    arguments = np.zeros((8, 2)), np.zeros((8, 2), np.uint32), np.zeros(7, np.int32), np.zeros((7, 8, 2))
    assert "callback" not in jax.export.export(jax.jit(block), platforms=[platform])(*arguments).mlir_module()


@pytest.mark.study
def test_the_persistent_cache_serves_a_second_process(tmp_path):
    cache = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    (_, misses), second = (output(child("cached", **cache)).split() for _ in range(2))
    assert int(misses) >= 2
    assert second == [misses, "0"]


def test_importing_changes_no_setting_and_starts_no_backend():
    code = (
        "import jax; before = dict(jax.config.values); import mcjax, sys;"
        "assert before == {name: jax.config.values[name] for name in before};"
        "assert 'matplotlib' not in sys.modules;"
        "jax.config.update('jax_num_cpu_devices', 3); assert len(jax.devices()) == 3"
    )
    subprocess.run([sys.executable, "-c", code], check=True, cwd=ROOT)
