import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import mcjax
from mcjax.variational import pathfinder
from mcjax.variational.quasi_newton import rescaled, root_of


def test_the_product_form_is_the_dense_bfgs_recursion_even_in_float32():
    rng, scales = np.random.default_rng(0), np.geomspace(1e-4, 1e4, 6)
    mixing = rng.normal(size=(6, 6)) / scales
    steps = rng.normal(size=(5, 6)) * scales
    steps[1] = 0
    changes, expected = steps @ mixing.T @ mixing, np.diag(scales**2)
    for s, y in zip(np.delete(steps, 1, 0), np.delete(changes, 1, 0), strict=True):
        turn = np.eye(6) - np.outer(s, y) / (s @ y)
        expected = turn @ expected @ turn.T + np.outer(s, s) / (s @ y)
    root = root_of(*(jnp.asarray(x, np.float32) for x in (scales, steps, changes)))
    factor, units = np.asarray(root.times(jnp.eye(6, dtype=np.float32)), float).T, np.outer(scales, scales)
    np.testing.assert_allclose(factor @ factor.T / units, expected / units, atol=1e-4)
    np.testing.assert_allclose(root.solve(factor.T), np.eye(6), atol=1e-4)
    assert root.log_volume == pytest.approx(np.linalg.slogdet(2 * np.pi * expected)[1] / 2, abs=1e-3)

    alpha, s, y = scales**2, steps[0], changes[0]
    a, b, c = y @ (alpha * y), y @ s, s @ (s / alpha)
    np.testing.assert_allclose(
        rescaled(scales, s, y)[0] ** 2, b / (a / alpha + y**2 - a / c * (s / alpha) ** 2)
    )
    assert not rescaled(scales, s, -y)[1]


def test_one_path_fits_an_ill_conditioned_gaussian_in_float32(float32):
    rotation, scales = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0], np.array([0.01, 1, 30])

    def whiten(x):
        return (x - 5) @ rotation / scales

    result = pathfinder(lambda x: -(whiten(x) ** 2).sum() / 2, np.zeros(3), 0, num_paths=1, resample=False)
    white = whiten(np.asarray(result.draws))
    assert result.draws.dtype == np.float32 and len(np.unique(white[:, 1])) > 990
    np.testing.assert_allclose(white.T @ white / 1000, np.eye(3), atol=4 * np.sqrt(2 / 1000))


@pytest.mark.study
def test_many_paths_weigh_skewed_modes_by_their_mass_under_vmap():
    """A third of the paths start in the basin of the mode that has four fifths of the mass."""

    def logdensity(p):
        modes = jnp.logaddexp(norm.logpdf(p["x"], -1, 0.2), np.log(4) + norm.logpdf(p["x"], 1.5, 0.1))
        return modes + 7 * jnp.log(p["rate"]) - p["rate"]

    def means(key):
        constraints = {"rate": mcjax.constraints.Positive()}
        draws = pathfinder(
            logdensity, {"x": 0.0, "rate": 1.0}, key, num_paths=32, constraints=constraints
        ).draws
        return jnp.stack([jnp.mean(draws["x"] > 0.5), draws["rate"].mean()])

    found = jax.jit(jax.vmap(means))(jnp.arange(16))
    assert np.all(abs(found.mean(0) - np.array([0.8, 8])) < 4 * found.std(0, ddof=1) / 4)
    assert np.all(found.std(0) < np.array([0.03, 0.3]))


@pytest.mark.study
def test_trouble_is_reported():
    def run(tail, wall=np.inf, **options):
        def logdensity(tail, wall, x):
            return jnp.where(x.max() < wall, -tail * jnp.log1p(x**2).sum(), jnp.nan)

        return pathfinder(jax.tree_util.Partial(logdensity, tail, wall), np.ones(10), 0, **options)

    with pytest.warns(mcjax.SamplingWarning, match="Pareto k"):
        run(1.0)
    with pytest.warns(mcjax.SamplingWarning, match="max_steps"):
        assert run(50.0, max_steps=2).exhausted.all()
    with pytest.raises(ValueError, match="No path"):
        run(1.0, -9.0)
    for name, value in {"num_paths": 0, "radius": -1, "history": 0, "resample": "no"}.items():
        with pytest.raises(ValueError, match=name):
            run(1.0, **{name: value})
