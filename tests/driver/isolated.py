"""Runs that could hang, or that need devices of their own. tests/driver/test_concurrency.py starts them."""

import faulthandler
import os
import sys
import time

if sys.argv[1:2] == ["algebra"]:
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: int(sys.argv[2])])

import jax
import jax.numpy as jnp
import numpy as np

import mcjax

OPERATIONS = [
    lambda xp, a: xp.log(xp.diag(xp.linalg.cholesky(a))).sum(),
    lambda xp, a: xp.linalg.solve(a, xp.ones(len(a))).sum(),
    lambda xp, a: xp.log(xp.linalg.eigh(a)[0]).sum(),
    lambda xp, a: xp.log(xp.linalg.svd(a, full_matrices=False)[1]).sum(),
    lambda xp, a: xp.log(xp.abs(xp.diag(xp.linalg.qr(a)[1]))).sum(),
    lambda xp, a: xp.linalg.slogdet(a)[1],
    lambda xp, a: xp.trace(xp.linalg.inv(a)),
    lambda xp, a: (xp.abs(xp.fft.fft2(a)) ** 2).mean() / 100,
]


def algebra(cores):
    """All the operations are independent, so XLA may run them at once within one program too."""
    for size in 5, 24, 64:
        root = np.random.default_rng(size).normal(size=(size, size))
        gram = root @ root.T / size

        def terms(xp, x, size=size, gram=gram):
            pairs = zip(OPERATIONS, x, strict=True)
            return -sum(f(xp, gram + (1 + xp.exp(v)) * xp.eye(size)) for f, v in pairs) / size

        kernel = mcjax.MALA(lambda x, terms=terms: terms(jnp, x), 0.1)
        state = mcjax.run(kernel, np.zeros((38, len(OPERATIONS))), 0, num_draws=6).state
        assert len(np.unique(state.logdensity)) > 30
        np.testing.assert_allclose(state.logdensity, [terms(np, x) for x in state.position], rtol=1e-9)
        shift = np.full(len(OPERATIONS), 1e-5)
        rise = [(terms(np, x + shift) - terms(np, x - shift)) / 2 for x in state.position]
        np.testing.assert_allclose(state.gradient @ shift, rise, rtol=1e-5)


def check_callback_is_entered_alone():
    inside, most = [], []

    def simulator(x):
        inside.append(x)
        time.sleep(1e-4)  # lets another thread in
        most.append(len(inside))
        return -np.square(inside.pop())

    def logdensity(x):
        return jax.pure_callback(simulator, x, x, vmap_method="sequential")

    state = mcjax.run(mcjax.RandomWalk(logdensity, 1.0), np.zeros(16), 0, num_draws=30).state
    assert max(most) == 1
    np.testing.assert_allclose(state.logdensity, -(state.position**2))


def mesh():
    jax.config.update("jax_num_cpu_devices", 2)
    check_callback_is_entered_alone()
    with jax.set_mesh(jax.make_mesh((2,), ("data",))):
        mcjax.run(mcjax.NUTS(lambda x: 2 * x - jnp.exp(x), 1.0), jnp.zeros(4), 0, num_draws=2)
        counts = jnp.array([4.0, 5.0, 1.0, 0.0])

        def logdensity(x):
            return jnp.sum(counts * x - jnp.exp(x))

        draws = np.exp(mcjax.sample(logdensity, jnp.zeros(()), jax.random.key(0), num_draws=200).draws)
        assert abs(draws.mean() - 2.5) < 4.5 * mcjax.diagnostics.mcse_mean(draws)
        counts = jax.device_put(counts, jax.P("data"))
        for devices in None, jax.devices()[1:]:
            mcjax.run(mcjax.RandomWalk(logdensity, 1.0), jnp.zeros(4), 0, num_draws=2, devices=devices)
        assert abs(mcjax.variational.laplace(logdensity, 0.0).mean - np.log(2.5)) < 1e-4


if __name__ == "__main__":
    faulthandler.dump_traceback_later(600, exit=True)
    globals()[sys.argv[1]](*sys.argv[2:])
