"""Every kernel lowers for CUDA and TPU with exact products and no host callback. Nothing is compiled."""

import re

import jax
import numpy as np
import pytest

import mcjax
from mcjax import Block, Cycle, Gibbs, coupling, direct, finite, smc, targets, variational
from mcjax.core import random
from mcjax.core.kernel import nested
from mcjax.direct import search
from mcjax.geometry.learned_map import LearnedMap
from tests.compose.problems import draw_b, log_gamma, mixed
from tests.compose.test_reversible_jump import toy
from tests.mcmc.test_every_kernel import CASES
from tests.smc.models import PLANE

MIXED = {"a": 1.0, "b": np.zeros(2), "k": np.int32(2)}
WALK = mcjax.RandomWalk(log_gamma, 1.0)
COUNTS = [0, 1, 9, 7]


def _blocks():
    sweep = Block(mcjax.Sweep(mcjax.RandomWalk(mixed, 1.0), order="permuted"), "b")
    walk = mcjax.Reparameterised(mcjax.RandomWalk(mixed, 0.5), LearnedMap())
    mapped = Block(mcjax.Transformed(walk, jax.numpy.sinh, jax.numpy.arcsinh), "a")
    return Cycle(mcjax.Mixture(mapped, Gibbs(draw_b, "b")), mcjax.Repeat(sweep, 2)), MIXED


def _temperatures():
    ladders = mcjax.ParallelTempering(mcjax.SimulatedTempering(WALK, [1, 0.7]), [1, 0.5])
    return mcjax.SimulatedAnnealing.logarithmic(ladders), 1.0


def _proposals():
    independent = (lambda x, key: random.normal(key), lambda y, x: jax.scipy.stats.norm.logpdf(y))
    return mcjax.ProposalMixture(log_gamma, [independent] * 2), 1.0


def _model(model, **options):
    shapes = jax.eval_shape(lambda: model.starts(0, 1))
    return model.kernel(**options), jax.tree.map(lambda leaf: np.ones(leaf.shape[1:], leaf.dtype), shapes)


def _filter():
    return smc.ParticleFilter(lambda x: targets.PoissonTracking(jax.numpy.exp(x)), COUNTS, num_particles=8)


def _path_filter():
    return smc.ParticleFilter(targets.PoissonTracking(), COUNTS, num_particles=8)


def _walkers():
    def move(x, t, key):
        return x + random.normal(key)

    def weigh(x, previous, t):
        return log_gamma(x)

    return smc.FeynmanKac(lambda t, key: move(0.0, t, key), move, weigh, np.arange(3), num_particles=8), None


def _abc():
    return direct.ABCMCMC(log_gamma, lambda x, key: x + random.normal(key), 1.0, tolerance=0.2, scale=1), 0.0


def _em(exact):
    model = targets.Linkage()
    if exact:
        return variational.EM(model.loglikelihood, model.e_step, model.m_step), 0.5
    return variational.MonteCarloEM(model.draw_missing, lambda draws, x: model.m_step(draws.mean(), x)), 0.5


BUILDERS = {name: lambda case=case: (case.kernel, case.position) for name, case in CASES.items()} | {
    "blocks": _blocks,
    "temperatures": _temperatures,
    "ProposalMixture": _proposals,
    "ReversibleJump": lambda: (toy(), {"model": np.int32(0), "parameters": (0.5, np.zeros(2))}),
    "Ising": lambda: _model(targets.Ising(4, 2.0)),
    "Swendsen-Wang": lambda: _model(targets.Ising(4, 2.0), method="swendsen_wang"),
    "HardDisks": lambda: _model(targets.HardDisks(4, 0.1)),
    "PoissonMixture": lambda: _model(targets.PoissonMixture(COUNTS, 2), collapsed=True),
    "ParticleFilter": lambda: (_filter(), 0.0),
    "SQMC": lambda: (smc.SQMC(PLANE, np.zeros((3, 2)), inputs=np.zeros(3), num_particles=8), None),
    "PaRIS": lambda: (smc.PaRIS(targets.PoissonTracking(), COUNTS, additive=lambda x, *_: x), None),
    "EnsembleKalmanFilter": lambda: (smc.EnsembleKalmanFilter(targets.PoissonTracking(), COUNTS), None),
    "FeynmanKac": _walkers,
    "PMMH": lambda: (smc.PMMH(log_gamma, _filter(), 1.0), 0.0),
    "ParticleGibbs": lambda: (smc.ParticleGibbs(_path_filter()), np.zeros(4)),
    "Coupled": lambda: (coupling.Coupled(coupling.WithCoupling(WALK, "maximal")), (0.0, 1.0)),
    "MarkovChain": lambda: (finite.MarkovChain([[0.5, 0.5], [1, 0]]), 0),
    "ABCMCMC": _abc,
    "EM": lambda: _em(True),
    "MonteCarloEM": lambda: _em(False),
    "CAVI": lambda: (variational.CAVI(lambda q: -(q["a"] ** 2), {"a": lambda q: q["a"] / 2}), {"a": 1.0}),
    "GaussianVI": lambda: (variational.GaussianVI(log_gamma), np.zeros(2)),
    "ModeSearch": lambda: (variational.ModeSearch(log_gamma), np.zeros(2)),
}


def lowered_step(name, platforms):
    kernel, position = BUILDERS[name]()

    def step(words):
        key = random.as_key(words)
        return jax.tree.leaves(kernel(kernel.init(position, key), key))

    return jax.export.export(jax.jit(step), platforms=platforms)(np.zeros(2, np.uint32)).mlir_module()


@pytest.mark.parametrize("name", BUILDERS)
def test_a_step_lowers_for_accelerators(name, float32):
    assert_is_portable(lowered_step(name, ["cuda", "tpu"]))


SAMPLERS = {
    "smc_squared": lambda draws, key: smc.smc_squared(log_gamma, _filter(), draws[:, 0], key),
    "abc_smc": lambda draws, key: smc.abc_smc(
        log_gamma, lambda x, key: x + random.normal(key), [1.0, 2.0], draws, key
    ),
    "nested_sampling": lambda draws, key: smc.nested_sampling(log_gamma, log_gamma, draws, key),
    "sample_modes": lambda draws, key: smc.sample_modes(log_gamma, draws, key, num_particles=64, max_modes=2),
}


@pytest.mark.parametrize("name", SAMPLERS)
def test_a_whole_sampler_lowers_for_accelerators(name, float32):
    def run(draws, words):
        return jax.tree.leaves(SAMPLERS[name](draws, random.as_key(words)))

    export = jax.export.export(jax.jit(run), platforms=["cuda", "tpu"])
    assert_is_portable(export(np.zeros((16, 2), np.float32), np.zeros(2, np.uint32)).mlir_module())


def assert_is_portable(text):
    assert "callback" not in text
    assert [line for line in text.splitlines() if ".dot_general " in line and "HIGHEST" not in line] == []


def reads_float64_bits(text):
    """Which XLA cannot do on a TPU."""
    return bool(re.search(r"bitcast_convert.*f64>\) ->", text))


@pytest.mark.parametrize(
    "draw",
    [
        lambda key: random.normal(key, (3,)),
        lambda key: search.sort_floats(random.uniform(key, (3,))),
        lambda key: search.first_float(lambda x: x**3 > random.uniform(key), *jax.numpy.array([0.0, 1.0])),
    ],
)
def test_float64_lowers_for_a_tpu(draw):
    def text(function):
        return jax.export.export(jax.jit(function), platforms=["tpu"])(np.zeros(2, np.uint32)).mlir_module()

    assert "f64" in text(draw) and not reads_float64_bits(text(draw))
    assert reads_float64_bits(text(lambda key: draw(key).view(np.int64)))


def test_the_search_for_a_tpu_finds_float64_roots():
    roots = np.array([-3e20, -np.pi, 1e-20, 1 / 3, 1 + 1e-12, 7e30])
    found = search._by_way_of_float32(
        lambda x: x >= roots, *jax.numpy.full((6, 2), np.array([-np.inf, np.inf])).T
    )
    np.testing.assert_allclose(found, roots, rtol=1e-15)


def test_no_kernel_is_left_out():
    modules = mcjax, coupling, direct, finite, smc, variational
    kinds = [getattr(module, name) for module in modules for name in module.__all__]
    kernels = {kind for kind in kinds if isinstance(kind, type) and issubclass(kind, mcjax.Kernel)}
    lowered = {type(part) for build in BUILDERS.values() for part in nested(build()[0])}
    assert kernels - lowered == {mcjax.Kernel, mcjax.LoopKernel}
