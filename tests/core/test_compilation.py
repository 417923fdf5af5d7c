"""A program is reused exactly when the user's code still computes the same."""

import functools
import gc
import types
import weakref
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.tree_util import Partial

import mcjax
from mcjax import coupling, diagnostics, integration, smc, variational
from mcjax.core import compilation
from mcjax.core.compilation import Routine, compiled
from mcjax.core.kernel import differentiate
from tests.driver.tools import compilations

X = np.array([0.3, -1.2, 2.0])


def slope(function):
    state = compiled(differentiate, function, X)
    return np.append(state.gradient, state.logdensity)


def exact(centre):
    return np.append(centre - X, -np.sum((X - centre) ** 2) / 2)


def bowl(centre, x):
    return -jnp.sum((x - centre) ** 2) / 2


def through_classes(box):
    class Base:
        @property
        def centre(self):
            return self.read()

        @staticmethod
        def read():
            return box.centre

        def __call__(self, x):
            return bowl(self.centre, x)

    class Derived(Base):
        __slots__ = ()

    return Derived()


def through_jvp(box):
    function = jax.custom_jvp(lambda x: bowl(box.centre, x))
    function.defjvp(lambda x, dx: (function(*x), (box.centre - x[0]) @ dx[0]))
    return function


def through_vjp(box):
    function = jax.custom_vjp(lambda x: bowl(box.centre, x))
    function.defvjp(lambda x: (function(x), x), lambda x, weight: (weight * (box.centre - x),))
    return function


def through_loops(box):
    def function(x):
        term = jax.jit(lambda i: -((x - box.centre)[i] ** 2) / 2)
        return lax.scan(
            lambda total, i: (total + lax.cond(i < 9, term, jnp.zeros_like(total).__mul__, i), i),
            0.0,
            np.arange(3),
        )[0]

    return function


READERS = {
    "closure": lambda box: lambda x: bowl(box.centre, x),
    "numpy": lambda box: lambda x: bowl(np.sinh(np.arcsinh(box.centre)), x),
    "vmap": lambda box: lambda x: jax.vmap(bowl)(jnp.broadcast_to(box.centre, (3,)), x).sum(),
    "partial": lambda box: functools.partial(lambda box, x: bowl(box.centre, x), box),
    "Partial": lambda box: Partial(lambda weight, x: weight * bowl(box.centre, x), 1.0),
    "classes": through_classes,
    "custom_jvp": through_jvp,
    "custom_vjp": through_vjp,
    "loops": through_loops,
}


@pytest.mark.parametrize("reader", READERS)
def test_a_call_sees_what_the_function_reads_now(reader, dtype):
    box = types.SimpleNamespace(centre=np.array([0.5, 1.5, 4.0]))
    function = READERS[reader](box)
    changes = [
        lambda: None,
        lambda: box.centre.__imul__(3),
        lambda: setattr(box, "centre", jnp.arange(3.0)),
        lambda: setattr(box, "centre", 0.0),
        lambda: setattr(box, "centre", 7.25),
        lambda: setattr(box, "centre", -3.5),
    ]
    for change in changes:
        change()
        np.testing.assert_allclose(slope(function), exact(np.asarray(box.centre)), rtol=1e-5)


def test_a_changed_derivative_alone_is_seen():
    box = types.SimpleNamespace(factor=1.0)
    function = jax.custom_jvp(lambda x: jnp.sum(x))
    function.defjvp(lambda x, dx: (jnp.sum(*x), box.factor * jnp.sum(*dx)))
    for box.factor in 1.0, 3.0:
        assert slope(function)[0] == box.factor


def test_data_that_were_one_array_may_become_two():
    def both(first, second):
        return compiled(differentiate, lambda x: bowl(first, x) + 2 * bowl(second, x), X).logdensity

    same = jnp.ones(3)
    assert both(same, same) == pytest.approx(3 * exact(1.0)[-1])
    assert both(same, 5 * same) == pytest.approx(exact(1.0)[-1] + 2 * exact(5.0)[-1])


def closed(data):
    return lambda x: bowl(data, x)


def jitted_in_loops(data):
    term = jax.jit(lambda x: bowl(data, x))

    def turn(total, _):
        return lax.while_loop(lambda c: c[0] < 1, lambda c: (c[0] + 1, c[1]), (0, total))[1], None

    return lambda x: lax.scan(
        turn, lax.scan(lambda c, _: (lax.cond(c < 1, term, jnp.sum, x), c), 0.0, length=1)[0], length=1
    )[0]


@mcjax.pytree_dataclass
class Own(mcjax.Kernel):
    logdensity: Any

    def init(self, position, key):
        return mcjax.RandomWalk(self.logdensity, 1.0).init(position, key)

    def __call__(self, state, key):
        return mcjax.RandomWalk(self.logdensity, 1.0)(state, key)


@pytest.mark.parametrize("build", [Own, lambda f: mcjax.RandomWalk(f, 1.0)], ids=["own", "ours"])
@pytest.mark.parametrize("close", [closed, lambda data: jax.jit(closed(data)), jitted_in_loops])
def test_new_data_of_the_same_shape_compile_nothing(close, build, float32):
    def error(centre):
        result = mcjax.run(build(close(centre)), np.zeros((2, 3)), 0, num_draws=20)
        assert result.counts["accepted"].all()
        return result.state.logdensity + np.sum((result.state.position - centre) ** 2, 1) / 2

    error(X)
    with compilations() as seen:
        np.testing.assert_allclose(error(X + 4), 0, atol=1e-4)
    assert not seen


def test_a_new_number_compiles_nothing():
    slope(closed(0.3))
    with compilations() as seen:
        np.testing.assert_allclose(slope(closed(-7.0)), exact(-7.0))
    assert not seen


@pytest.mark.parametrize("close", [closed, lambda data: jax.jit(closed(data))])
def test_data_are_neither_baked_in_nor_kept(close):
    data = jnp.linspace(0, 1, 10_000)
    routine = Routine(differentiate, close(data), 0.0)
    assert not routine.derive("constants", lambda jaxpr: str(jaxpr.consts).count("0.")), "baked in"
    assert any(leaf is data for leaf in routine.data)
    mcjax.sample(close(data), 0.0, 0, num_draws=50)
    mcjax.run(Own(close(data)), np.zeros(2), 0, num_draws=1)
    reference = weakref.ref(data)
    del data, routine
    gc.collect()
    assert reference() is None


def test_terms_of_the_data_alone_are_computed_outside_the_loops():
    counts = np.arange(5.0)
    kernel = mcjax.MALA(lambda rate: jax.scipy.stats.poisson.logpmf(counts, jnp.exp(rate)).sum(), 0.1)
    routine = Routine(mcjax.scan, kernel, kernel.init(0.0, 0), jax.random.key(0), num_steps=3)
    (loop,) = routine.derive(
        "loops", lambda jaxpr: [str(e) for e in jaxpr.eqns if e.primitive.name == "scan"]
    )
    assert "exp" in loop
    assert "lgamma" not in loop


def test_a_repeat_traces_the_density_once_and_nothing_else(monkeypatch):
    traces = []

    def logdensity(x):
        traces.append(x)
        return 2 * x - jnp.exp(x)

    mcjax.sample(logdensity, 0.0, 0, num_draws=50)
    traces.clear()
    monkeypatch.setattr(Routine, "_trace", None)
    with compilations() as seen:
        mcjax.sample(logdensity, 0.0, 1, num_draws=50)
    assert (len(traces), seen) == (1, [])


def test_the_methods_of_a_users_kernel_are_read_anew():
    box = types.SimpleNamespace(stride=1.0)

    class Bare:
        def init(self, position, key):
            return position

        def __call__(self, state, key):
            return state + box.stride, None

    class Named(NamedTuple):
        init = Bare.init
        __call__ = Bare.__call__

    @mcjax.pytree_dataclass
    class Inherited(Bare, mcjax.Kernel):
        pass

    for kernel in Bare(), Named(), mcjax.Repeat(Inherited(), 1):
        for box.stride in 1.0, 5.0:
            assert mcjax.run(kernel, [0.0], 0, num_draws=2).draws[0, -1] == 2 * box.stride


def logprior(x):
    return -(x**2) / 200


DRAWS = np.random.default_rng(0).normal(size=(4, 250))
CENTRES = {
    "sample": lambda f: mcjax.sample(f, 0.0, 0, num_draws=50).draws.mean(),
    "warmup": lambda f: mcjax.warmup(
        mcjax.Repeat(mcjax.MALA(f, 1.0), 1), DRAWS[0], 0, metric="keep", num_steps=30
    ).positions.mean(),
    "smc": lambda f: smc.sample(logprior, f, 10 * DRAWS.ravel(), 0).estimate(lambda x: x).mean,
    "laplace": lambda f: variational.laplace(f, 0.0).mean,
    "coupling": lambda f: (
        coupling.unbiased(mcjax.RandomWalk(f, 2.0), mcjax.random.normal, jnp.positive, 0, num_pairs=64).mean
    ),
    "integration": lambda f: integration.chain_average(jax.grad(f), DRAWS).mean,
    "predictive": lambda f: diagnostics.posterior_predictive(lambda x, key: jax.grad(f)(x), DRAWS, 0).mean(),
}


@pytest.mark.study_but_one
@pytest.mark.parametrize("entry", CENTRES)
def test_every_entry_point_follows_data_changed_in_place(entry, float32):
    data = np.zeros(1)
    function = closed(data)
    for data[0] in 0.0, 3.0:
        assert CENTRES[entry](function) == pytest.approx(data[0], abs=0.5)


def test_settings_that_make_jit_trace_again_do_so_here():
    def precision():
        return Routine(differentiate, lambda x: x @ x, X).derive("text", str)

    assert "HIGHEST" not in precision()
    with jax.default_matmul_precision("highest"):
        assert "HIGHEST" in precision()


def test_clearing_jaxs_caches_drops_the_programs():
    slope(closed(X))
    assert compilation._programs
    jax.clear_caches()
    gc.collect()
    assert not compilation._programs


def test_under_a_transformation_closures_may_hold_tracers():
    def level(centre):
        return compiled(differentiate, closed(centre), X).logdensity

    centres = np.stack([X + 1, 2 * X])
    for transform in (lambda f: f), jax.jit:
        np.testing.assert_allclose(transform(jax.vmap(jax.grad(level)))(centres), X - centres)


def test_a_size_may_be_bound_with_partial():
    for size in 2, 4:
        function = Partial(lambda count, weight, x: weight * jnp.ones(count).sum() * x[0], size, 3.0)
        assert slope(function)[0] == 3 * size


def test_without_jit_one_shot_methods_run_and_drivers_name_the_remedy():
    with jax.disable_jit():
        np.testing.assert_allclose(slope(lambda x: bowl(1.0, x) if x[0] > 0 else 0.0), exact(1.0))
        with pytest.raises(RuntimeError, match="mcjax.scan"):
            mcjax.sample(closed(X), X, 0)


def test_a_closed_over_ref_is_refused_by_name():
    centre = jax.new_ref(jnp.ones(3))
    with pytest.raises(TypeError, match="closes over a jax.Ref"):
        mcjax.run(mcjax.RandomWalk(lambda x: bowl(centre[...], x), 1.0), np.zeros((2, 3)), 0)


def test_lifted_data_pass_a_transfer_guard():
    x = jnp.asarray(X)
    with jax.transfer_guard("disallow"):
        state = compiled(differentiate, closed(X + 0.7), x)
    np.testing.assert_allclose(state.gradient, 0.7)


def test_the_precision_may_change_between_calls():
    function = closed(X + 1)
    for x64 in False, True, False:
        with jax.enable_x64(x64):
            np.testing.assert_allclose(slope(function), exact(X + 1), rtol=1e-12 if x64 else 1e-5)


@pytest.mark.parametrize("x64", [False, True])
def test_an_array_that_jax_holds_in_the_other_precision_is_explained(x64):
    function = closed(X + 1)
    held = jax.jit(function)
    with jax.enable_x64(not x64):
        held(X)
    with jax.enable_x64(x64):
        try:
            slope(function)
        except TypeError as error:  # Not every version of JAX has the fault.
            assert "jax.clear_caches()" in str(error)
            jax.clear_caches()
        np.testing.assert_allclose(slope(function), exact(X + 1), rtol=1e-5)


def test_keys_and_strings_are_refused_as_numbers():
    for value in jax.random.key(0), "1", np.str_("1"), np.array("1"):
        with pytest.raises(TypeError, match="step_size must be a number"):
            mcjax.MALA(closed(X), value)
        with pytest.raises(TypeError, match="logdensity must return one real scalar"):
            slope(lambda x, value=value: value)


@pytest.mark.study_but_one
@pytest.mark.parametrize("saves", [False, True])
def test_a_troubled_run_leaves_jax_no_copy_of_the_data(saves, tmp_path, float32):
    """JAX would reuse it for the changed array, and in float64 too. Nor may it wait for the collector."""
    data = np.zeros(3)

    def ridge(x):
        return bowl(data, x[0] + x[1])

    gc.disable()
    try:
        with pytest.warns(mcjax.SamplingWarning, match="improper"):
            options = {"num_chains": 8, "num_draws": 50, "checkpoint": tmp_path if saves else None}
            mcjax.sample(ridge, np.zeros(2), 0, method="mala", **options)
        data[:] = 2
        assert slope(closed(data))[-1] == pytest.approx(exact(2.0)[-1])
    finally:
        gc.enable()
