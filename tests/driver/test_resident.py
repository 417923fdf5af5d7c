"""The path for devices, on one CPU that passes for a GPU. test_devices.py has the runs on several."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mcjax
from mcjax.core.metric import Diagonal
from mcjax.diagnostics import health, sketch
from mcjax.driver import layout, spread
from mcjax.driver.program import Job, Program
from mcjax.driver.schedule import Plan, Schedule
from mcjax.sampling import retrying
from tests.driver.children import STARTS, log_gamma
from tests.sampling import test_coordinates, test_retrying


@pytest.fixture(autouse=True, scope="module")
def _brief_programs(_compile_quickly):
    jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture
def to_gpu(monkeypatch):
    return lambda: monkeypatch.setattr(layout.Layout, "platform", "gpu")


def assert_close(found, expected, rtol=1e-7):
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=rtol, atol=1e-9), found, expected)


@pytest.mark.study
@pytest.mark.parametrize(
    "kernel", [mcjax.HMC(log_gamma, 0.3, 3), mcjax.NUTS(log_gamma, 0.3)], ids=["HMC", "NUTS"]
)
def test_a_run_is_that_of_one_cpu_even_in_batches(kernel, to_gpu, monkeypatch):
    def run():
        options = {"record": lambda state, info: state.position, "stream": mcjax.Stream(covariance=True)}
        result = mcjax.run(kernel, STARTS, 0, num_draws=67, burn_in=50, thin=3, **options)
        return result.draws, result.counts, result.state, vars(result.statistics)

    expected = run()
    to_gpu()
    monkeypatch.setattr(layout, "_BYTES_PER_WIDEST", layout.device_memory(tuple(jax.devices())) / 7)
    assert Program(Job(kernel), STARTS, tuple(jax.devices())).layout.across.num_batches == 3
    assert_close(run(), expected)


@pytest.mark.study
def test_warm_up_is_that_of_one_cpu_through_a_change_of_metric(to_gpu):
    along = np.ones(66) / 66**0.5
    kernel = mcjax.HMC(lambda x: -(x @ x - 0.99 * (along @ x) ** 2) / 2 + 0.1 * jnp.sin(x).sum(), 0.3, 1)
    starts = np.random.default_rng(0).normal(size=(48, 66))
    expected = mcjax.warmup(kernel, starts, 0, num_steps=40)
    to_gpu()
    found = mcjax.warmup(kernel, starts, 0, num_steps=40)
    assert type(found.kernel.metric) is type(expected.kernel.metric) is not Diagonal
    assert (found.num_steps, found.kernel.num_leapfrog) == (expected.num_steps, expected.kernel.num_leapfrog)
    tuned = [(t.kernel.step_size, along @ t.kernel.metric.covariance, t.positions) for t in (found, expected)]
    assert_close(*tuned, rtol=1e-4)


@pytest.mark.study
def test_a_centred_model_still_gets_its_map(to_gpu, float32):
    to_gpu()
    result = test_coordinates.sample()
    assert result.warmup.map
    test_coordinates.assert_right(result.draws["tau"])


@pytest.mark.study
def test_a_divergence_is_found_and_taken_again_as_on_one_cpu(to_gpu):
    target = test_retrying.density(2.5, stiffness=250.0)
    expected = test_retrying.advanced(retrying.RetryingChains, target, [900])
    to_gpu()
    assert expected[1]["shortened"]
    assert_close(test_retrying.advanced(retrying.RetryingChains, target, [900]), expected)


@pytest.mark.study_but_one
@pytest.mark.parametrize(
    "kernel",
    [mcjax.HMC(log_gamma, 0.3, 5), mcjax.Repeat(mcjax.MALA(log_gamma, 0.3), 3), mcjax.NUTS(log_gamma, 0.3)],
    ids=["HMC", "Repeat", "NUTS"],
)
def test_a_gpu_knows_the_length_of_every_loop_or_has_much_to_do_in_it(kernel, to_gpu, monkeypatch, float32):
    to_gpu()
    blocks, lowered = [], spread.Spread._lowered
    monkeypatch.setattr(spread.Spread, "_lowered", lambda *both: blocks.append(both) or lowered(*both))
    mcjax.run(kernel, STARTS, 0, num_draws=40, burn_in=7, thin=2, stream=mcjax.Stream())
    ((block, jaxpr),) = (both for both in blocks if both[0]._num_donated)
    function = jax.jit(block.routine.flat(jaxpr))
    for_gpu = function.trace(*jaxpr.in_avals).lower(lowering_platforms=("cuda",)).as_text()
    assert not re.search(r"stablehlo\.if\b|callback", for_gpu)
    # Choosing code by platform makes two branches, the first on a constant. There are no others.
    assert for_gpu.count("stablehlo.case") == 2 * for_gpu.count('"stablehlo.case"(%c')
    assert "aliasing_output" in lowered(block, jaxpr).as_text()  # the states are donated
    # A known length is a counter that is compared with a constant, and nothing else.
    conditions = re.findall(r"cond \{\n(.*?)\} do \{", for_gpu, re.DOTALL)
    is_known = [re.findall(r"stablehlo\.(\w+)", c) == ["constant", "compare", "return"] for c in conditions]
    assert len(conditions) == for_gpu.count("stablehlo.while") >= 3
    if not isinstance(kernel, mcjax.NUTS):
        assert all(is_known)
    else:  # the outermost alone, around four strides of four leapfrog steps
        assert is_known.count(False) == 1 and re.findall(r"length=(\d+)", str(jaxpr)).count("4") == 2


@pytest.mark.parametrize("num_chains", [410, 4096])
@pytest.mark.parametrize(
    "kernel", [mcjax.HMC(log_gamma, 0.1, 3), mcjax.NUTS(log_gamma, 0.1)], ids=["HMC", "NUTS"]
)
def test_blocks_are_sized_by_the_devices_memory(kernel, num_chains, to_gpu, monkeypatch, float32):
    to_gpu()
    for memory in 2**30, 2**34:
        monkeypatch.setattr(layout, "device_memory", lambda devices, memory=memory: memory)
        program = Program(Job(kernel), np.zeros((num_chains, 100), "f"), tuple(jax.devices()))
        assert program.capacity >= 16 and memory / 64 < program.capacity * num_chains * 400 < memory / 8


def test_chains_that_cannot_fit_are_refused_with_their_size(to_gpu, monkeypatch, float32):
    to_gpu()
    monkeypatch.setattr(layout, "device_memory", lambda devices: 10**6)
    with pytest.raises(MemoryError, match=r"4,096 chains need [\d.]+ MB on each device.* room for 1.0 MB"):
        mcjax.run(mcjax.MALA(log_gamma, 0.1), np.zeros((4096, 100)), 0, num_draws=1)


def test_each_block_is_launched_once_and_before_the_last_is_read(to_gpu, monkeypatch):
    to_gpu()
    events, call, request = [], spread.Spread.__call__, layout.Layout.request

    def launch(self, *arguments):
        events.extend("L" * bool(self._num_donated))
        return call(self, *arguments)

    def requested(self, tree):
        receive = request(self, tree)
        return lambda: events.append("r") or receive()

    monkeypatch.setattr(spread.Spread, "__call__", launch)
    monkeypatch.setattr(layout.Layout, "request", requested)
    mcjax.run(mcjax.RandomWalk(log_gamma, 1.0), STARTS, 0, num_draws=1000)
    assert "".join(events).strip("r") == "L" + "Lr" * 6 + "L"


@given(st.integers(0, 3000), st.integers(1, 40), st.integers(1, 3000), st.integers(1, 500))
def test_fixed_blocks_hold_their_spans_and_waste_little(burn_in, thin, num_draws, capacity):
    schedule = Schedule(burn_in, thin)
    length, total = schedule.block_length(num_draws, capacity, False), schedule.steps_for(num_draws)
    spans = list(schedule._replace(plan=Plan(length, total)).spans(0, total, length))
    assert length <= capacity and sum(span.num_kept for span in spans) == num_draws
    assert all(
        span.first_kept - span.thin == span.start < span.stop <= span.start + length * thin for span in spans
    )
    assert len(spans) * length * thin < 1.25 * total + 32 * thin


def test_a_sketch_finds_what_a_pass_over_the_draws_finds():
    rng = np.random.default_rng(0)
    sound = rng.gamma(2, size=(32, 203, 3))
    stuck, drifting, apart, broken = (sound.copy() for _ in range(4))
    stuck[:5, :, 1] = stuck[:5, :1, 1]
    drifting[..., 2] += np.linspace(0, 1, 203)
    apart[:8, :, 0] += 2
    broken[3, 100, 0] = np.nan
    cases = {"stuck": stuck, "drift": drifting, "disagree": apart, "nonfinite_draws": broken, None: sound}
    for kind, x in cases.items():
        draws, sketches = {"b": x, "a": sound[..., 0]}, None
        for first in range(0, 203, 50):  # the last block has 47 slots to spare
            slots = np.arange(first, first + 50)
            block = jax.tree.map(lambda leaf, slots=slots: leaf.swapaxes(0, 1)[slots % 203], draws)
            sketches = sketches or sketch.begun(block, 50)
            sketches = sketch.extended(sketches, block, np.array([first, min(203 - first, 50), 203]))
        found = health.symptoms_of(draws, jax.device_get(sketches))
        assert found == health.symptoms_of(draws)
        assert kind in [symptom.kind for symptom in found] if kind else not found


@pytest.mark.study
def test_a_neck_is_seen_from_within_the_blocks(to_gpu, float32):
    to_gpu()
    with pytest.warns(mcjax.SamplingWarning, match="miss a neck in the lower tail of tau"):
        test_coordinates.sample(reparameterise=False, method="mala", thin=8, num_draws=1000)
