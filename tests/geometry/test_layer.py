"""A layer with made-up coefficients, against dense linear algebra and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mcjax.geometry import elimination
from mcjax.geometry.layer import assembled
from mcjax.geometry.learned_map import LearnedMap
from mcjax.geometry.skews import Skew

EDGES = {
    "independent": lambda n: [],
    "pairs": lambda n: [(i, i + 1) for i in range(0, n - 1, 2)],
    "series": lambda n: [(i, i + 1) for i in range(n - 1)],
    "band": lambda n: [(i, j) for i in range(n) for j in (i + 1, i + 2) if j < n],
    "ring": lambda n: [(i, (i + 1) % n) for i in range(n)],
    "tree": lambda n: [(i, (i - 1) // 12) for i in range(1, n)],
}
CONSTANT, SCALED = (0.0,) * 4, (-2.0, 1.0, 2.0, -1.0)


class Made:
    """n effects in a shuffled order, whose precision is A + f(scale) B, and whose shift holds a location."""

    def __init__(self, kind, n, seed):
        rng = np.random.default_rng(seed)
        *effects, self.scale, self.location = rng.permutation(n + 2).tolist()
        graph, self.effects = {i: set() for i in effects}, effects
        self.a, self.b = np.diag(rng.uniform(0.5, 2, n)), np.diag(rng.uniform(0.1, 1, n))
        for i, j in EDGES[kind](n):
            graph[effects[i]].add(effects[j])
            graph[effects[j]].add(effects[i])
            self.b[np.ix_([i, j], [i, j])] += np.outer(*[rng.normal(size=2)] * 2)
        self.plan = plan = elimination.plan(elimination.rounds(graph, 8), n + 2)
        self.shifts, self.middle = rng.normal(size=(2, n)), rng.normal(size=n + 2)
        self.unit = np.where(np.isin(np.arange(n + 2), effects), rng.uniform(0.5, 2, n + 2), 1)
        rows = np.zeros((3, plan.chunks.effects.size * (2 + plan.chunks.neighbours.shape[1])))
        for (i, j), entry in plan.entries.items():
            if j is None:
                rows[[0, 2], entry] = self.shifts[:, effects.index(i)]
            else:
                row, column = effects.index(i), effects.index(j)
                rows[:2, entry] = [m[row].sum() if i == j else m[row, column] for m in (self.a, self.b)]
        terms = dict(zip([(CONSTANT, None), (SCALED, None), (SCALED, self.location)], rows, strict=True))
        layer = assembled(plan.chunks, np.array([self.scale]), self.middle, self.unit, terms)
        self.layer, self.free = (
            layer._replace(floor=1.0 * (plan.chunks.effects == n + 2)),
            rng.normal(size=n + 2),
        )

    def normal(self):
        def f(u):
            return np.exp(-2 * u) / (1 + np.exp(-u)) / (1 + np.exp(-2 * u)) ** 2 / np.log1p(np.exp(u))

        factor = f(self.free[self.scale]) / f(self.middle[self.scale])
        shift = self.shifts[0] + factor * (self.free - self.middle)[self.location] * self.shifts[1]
        precision = self.a + factor * self.b
        unit = self.unit[self.effects]
        return self.middle[self.effects] + unit * np.linalg.solve(precision, shift), precision / np.outer(
            unit, unit
        )


@given(st.sampled_from(list(EDGES)), st.integers(3, 90), st.integers(0, 100))
def test_a_layer_turns_standard_normals_into_its_normal_and_back(kind, n, seed):
    made = Made(kind, n, seed)
    free = np.repeat(made.free[:, None], n + 1, 1)
    free[made.effects] = np.eye(n, n + 1, 1)
    points, log_jacobians = made.layer.forward(free)
    (mean, precision), root = made.normal(), points[made.effects, 1:] - points[made.effects, :1]
    np.testing.assert_allclose(points[made.effects, 0], mean, atol=1e-9)
    np.testing.assert_allclose(root @ root.T @ precision, np.eye(n), atol=1e-9)
    np.testing.assert_allclose(log_jacobians, -np.linalg.slogdet(precision)[1] / 2)
    np.testing.assert_allclose(made.layer.inverse(points), free, atol=1e-9)


def target(x):
    return np.sin(np.arange(len(x))) @ (x + x**2 / 7)


@given(st.sampled_from(list(EDGES)), st.integers(3, 40), st.integers(0, 100), st.sampled_from([0, 2]))
def test_the_written_derivative_is_the_true_one_whether_or_not_pivots_lie_on_their_floor(
    kind, n, seed, floor
):
    made = Made(kind, n, seed)
    layer, steps = made.layer._replace(floor=np.maximum(made.layer.floor, floor)), 1e-6 * np.eye(n + 2)
    up, down = (
        target(x) + volume for x, volume in (layer.forward(made.free[:, None] + s) for s in (steps, -steps))
    )
    x = layer.forward(made.free[:, None])[0]
    pulled = layer.pull_back(x, np.sin(np.arange(n + 2))[:, None] * (1 + 2 * x / 7))[1]
    np.testing.assert_allclose(pulled[:, 0], (up - down) / 2e-6, rtol=1e-5, atol=1e-6)


def test_a_series_takes_logarithmically_many_levels_in_any_order():
    assert len(Made("series", 1000, 0).plan.levels) == 10


@pytest.mark.study_but_one
@pytest.mark.parametrize("kind", ["independent", "pairs", "band"])
def test_compiled_maps_agree_with_the_host_under_nested_vmaps(kind, dtype):
    made = Made(kind, 21, 0)
    skew = Skew(np.array([made.scale]), np.array([0.3]), np.array([0.7]), np.array([-0.6]))
    learned, frees = LearnedMap((made.layer, skew)), np.random.default_rng(0).normal(size=(2, 3, 23))

    def pulled(learned, free):
        x, volume = learned.with_jacobian(free)
        return target(x) + volume, learned.inverse(x)

    def on_host(frees):
        skewed, first = skew.forward(frees.reshape(-1, 23).T)
        x, second = made.layer.forward(skewed)
        return (target(x) + first + second).reshape(frees.shape[:-1])

    # The outer vmap is over maps too.
    maps = jax.tree.map(lambda leaf: np.stack([leaf] * 2), learned) if kind == "pairs" else learned
    inner = jax.vmap(jax.value_and_grad(pulled, 1, has_aux=True), (None, 0))
    (values, back), gradients = jax.jit(jax.vmap(inner, (0 if kind == "pairs" else None, 0)))(
        maps, jnp.asarray(frees)
    )
    up, down = (on_host(frees[..., None, :] + step * np.eye(23)) for step in (1e-6, -1e-6))
    tolerance = {"rtol": 1e-3, "atol": 1e-3} if dtype == np.float32 else {"rtol": 1e-6, "atol": 1e-6}
    assert gradients.dtype == dtype
    for found, expected in (values, on_host(frees)), (back, frees), (gradients, (up - down) / 2e-6):
        np.testing.assert_allclose(found, expected, **tolerance)


def test_a_skews_jacobian_is_its_slope():
    skew, free = (
        Skew(np.array([0]), np.array([0.3]), np.array([0.7]), np.array([0.9])),
        np.linspace(-9, 9, 10)[None],
    )
    slopes = (skew.forward(free + 1e-6)[0] - skew.forward(free - 1e-6)[0]) / 2e-6
    np.testing.assert_allclose(skew.forward(free)[1], np.log(slopes[0]), atol=1e-7)
