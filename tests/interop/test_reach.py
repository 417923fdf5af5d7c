"""The marks that a trace carries, against what changes when each input does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from mcjax.interop.reach import greatest_marks

SIZE = 6
PICKS, TABLE = np.array([4, 0, 0, 5]), np.random.default_rng(0).normal(size=(4, 4))


def code(x):
    return (abs(x) * 1000).astype(int) % 4


def lagged(x):
    def step(carry, _):
        time, last = carry
        return (time + 1, x[time]), last * x[time]

    return lax.scan(step, (0, 1.0), length=SIZE)[1]


def solved(x):
    return jax.scipy.linalg.solve_triangular(TABLE[:2, :2], x.reshape(2, 3))


EXACT = {
    "moves": lambda x: jnp.pad(jnp.concatenate([x[::-2], x.reshape(2, 3).T.ravel()]), 1),
    "stack": lambda x: jnp.stack([jnp.roll(x, 1), jnp.tile(x[:3], 2)]),
    "elementwise": lambda x: jax.nn.softplus(x[1:]) * jnp.where(x[:-1] > 0, x[:-1], 2 * x[:-1]),
    "fixed indices": lambda x: x[PICKS],
    "varying indices": lambda x: jnp.asarray(TABLE)[code(x[1:]), code(x[:-1])],
    "rows by varying indices": lambda x: jnp.asarray(TABLE)[code(x)],
    "batched indices": lambda x: jnp.take_along_axis(x[:3, None] * TABLE[0], code(x[3:, None]), 1),
    "varying slice": lambda x: jnp.outer(TABLE[0], x[1:])[code(x[0])],
    "reduction": lambda x: x.reshape(3, 2).sum(1),
    "product": lambda x: jnp.einsum("bi,bij->bj", x[:4].reshape(2, 2), x[4:, None, None] * TABLE[:2, :3]),
    "scan": lagged,
    "cond": lambda x: lax.cond(x[0] > 0, lambda: x[1:], lambda: -x[1:]),
}
LOOSE = {
    "cumsum": jnp.cumsum,
    "solve": solved,
    "cholesky": lambda x: jnp.linalg.cholesky(jnp.eye(2) * (1 + x[:, None, None] ** 2)),
    "sort": jnp.sort,
    "scatter": lambda x: jnp.zeros(4).at[code(x)].add(x),
    "while": lambda x: lax.while_loop(lambda y: y @ y < 100, lambda y: 2 * y, x),
}


@pytest.mark.study_but_one
@pytest.mark.parametrize("name", EXACT | LOOSE)
def test_no_dependence_is_missed(name):
    function, rng = (EXACT | LOOSE)[name], np.random.default_rng(1)
    points = rng.normal(size=(40, 1, SIZE))
    moved = np.where(np.eye(SIZE + 1, SIZE, dtype=bool), rng.normal(size=(40, 1, SIZE)), points)
    values = np.asarray(jax.jit(jax.vmap(jax.vmap(function)))(moved)).reshape(40, SIZE + 1, -1)
    reads = (abs(values[:, :-1] - values[:, -1:]) > 1e-9).any(0)
    follow = jax.jit(lambda marks: greatest_marks(function, (points[0, 0],), (marks,)))
    for marks in (1 + rng.permutation(SIZE).astype(np.int32) for _ in range(8)):
        found, truth = follow(marks).ravel(), (reads * marks[:, None]).max(0)
        assert (found == truth).all() if name in EXACT else (found >= truth).all()
