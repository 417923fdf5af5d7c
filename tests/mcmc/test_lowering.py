"""Every kernel lowers for CUDA and TPU without a host callback. Nothing is compiled."""

import jax
import numpy as np
import pytest

import mcjax
from mcjax import Block, Cycle, Gibbs, targets
from mcjax.core import random
from mcjax.core.kernel import nested
from tests.compose.problems import draw_b, log_gamma, mixed
from tests.compose.test_reversible_jump import toy
from tests.mcmc.test_every_kernel import CASES

MIXED = {"a": 1.0, "b": np.zeros(2), "k": np.int32(2)}
WALK = mcjax.RandomWalk(log_gamma, 1.0)
COUNTS = [0, 1, 9, 7]


def _blocks():
    sweep = Block(mcjax.Sweep(mcjax.RandomWalk(mixed, 1.0), order="permuted"), "b")
    mapped = Block(mcjax.Transformed(mcjax.RandomWalk(mixed, 0.5), jax.numpy.sinh, jax.numpy.arcsinh), "a")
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


BUILDERS = {name: lambda case=case: (case.kernel, case.position) for name, case in CASES.items()} | {
    "blocks": _blocks,
    "temperatures": _temperatures,
    "ProposalMixture": _proposals,
    "ReversibleJump": lambda: (toy(), {"model": np.int32(0), "parameters": (0.5, np.zeros(2))}),
    "Ising": lambda: _model(targets.Ising(4, 2.0)),
    "HardDisks": lambda: _model(targets.HardDisks(4, 0.1)),
    "PoissonMixture": lambda: _model(targets.PoissonMixture(COUNTS, 2), collapsed=True),
}


@pytest.mark.parametrize("name", BUILDERS)
def test_a_step_lowers_for_accelerators(name, float32):
    kernel, position = BUILDERS[name]()

    def step(words):
        key = random.as_key(words)
        return jax.tree.leaves(kernel(kernel.init(position, key), key))

    exported = jax.export.export(jax.jit(step), platforms=["cuda", "tpu"])(np.zeros(2, np.uint32))
    assert "callback" not in exported.mlir_module()


def test_no_kernel_is_left_out():
    kinds = [getattr(mcjax, name) for name in mcjax.__all__]
    kernels = {kind for kind in kinds if isinstance(kind, type) and issubclass(kind, mcjax.Kernel)}
    lowered = {type(part) for build in BUILDERS.values() for part in nested(build()[0])}
    assert kernels - lowered == {mcjax.Kernel, mcjax.LoopKernel}
