"""Results in ArviZ, and the diagnostics that need a result's costs."""

import dataclasses
import sys

import arviz
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import mcjax
from mcjax.diagnostics import ebfmi

STANDARD = {"lp", "energy", "diverging", "acceptance_rate", "n_steps", "step_size"}


def logdensity(p):
    return 2 * jnp.log(p["rate"]) - p["rate"] - jnp.sum(p["x"] ** 2) / 2


def normal(x):
    return -jnp.sum(x**2) / 2


def fraction_missing(converted):
    found = arviz.bfmi(converted)
    return np.asarray(found if isinstance(found, np.ndarray) else found["energy"])


@pytest.fixture(scope="module")
def sampled(tmp_path_factory):
    """A result, what `load` makes of it, and the same call resumed."""
    path = tmp_path_factory.mktemp("run")
    options = {"num_chains": 8, "num_draws": 200, "thin": 2, "checkpoint": path}
    options["constraints"] = {"rate": mcjax.constraints.Positive()}
    first, again = (mcjax.sample(logdensity, {"rate": 1, "x": [0, 0]}, 0, **options) for _ in range(2))
    return first, mcjax.load(path), again


def test_the_statistics_of_sample(sampled):
    result = sampled[0]
    statistics = result.to_arviz().sample_stats
    assert set(statistics.data_vars) >= STANDARD
    rate, x = result.draws["rate"], result.draws["x"]
    np.testing.assert_allclose(statistics["lp"], 2 * np.log(rate) - rate - (x**2).sum(2) / 2)
    np.testing.assert_array_equal(statistics["step_size"], result.kernel.step_size)
    np.testing.assert_array_equal(statistics["n_steps"], result.kernel.num_leapfrog)
    assert statistics.attrs["thin"] == 2


@pytest.mark.parametrize("index", [0, 1], ids=["sampled", "loaded"])
def test_arviz_diagnoses_it(sampled, index):
    result = sampled[index]
    converted, table = result.to_arviz(), result.summary()
    theirs = arviz.summary(converted, round_to="none").loc[table.names]
    np.testing.assert_allclose(theirs["ess_bulk"], table["ess_bulk"])
    assert float(arviz.rhat(converted)["rate"]) == pytest.approx(table["rhat"][0])
    np.testing.assert_allclose(fraction_missing(converted), ebfmi(result.info.energy))


def test_arviz_plots_it(sampled):
    plt.switch_backend("agg")
    converted = sampled[1].to_arviz().isel(chain=[0, 1])
    shown = {"divergences": True} if arviz.__version__.startswith("0.") else {"visuals": {"divergence": True}}
    arviz.plot_energy(converted)
    arviz.plot_pair(converted, var_names=["x"], **shown)
    assert [any(ax.has_data() for ax in plt.figure(n).axes) for n in plt.get_fignums()[-2:]] == [True, True]
    plt.close("all")


def test_the_statistics_of_run_and_of_a_composed_kernel():
    result = mcjax.run(mcjax.NUTS(normal, 0.5), np.zeros((2, 2)), 0, num_draws=20, thin=3)
    statistics = result.to_arviz().sample_stats
    assert set(statistics.data_vars) >= STANDARD | {"tree_depth", "reached_max_treedepth"}
    np.testing.assert_allclose(statistics["lp"], -(result.draws**2).sum(2) / 2)

    other = {"diverged": result.draws[..., 0] > 0, "num_gradients": np.ones((2, 20), int)}
    statistics = dataclasses.replace(result, info=(result.info, other)).to_arviz().sample_stats
    np.testing.assert_array_equal(statistics["diverging"], other["diverged"])
    np.testing.assert_array_equal(statistics["n_steps"], result.info.num_gradients + 1)
    np.testing.assert_array_equal(statistics["energy"], result.info.energy)


def test_lp_is_left_out_once_the_data_has_changed():
    data = {"centre": 0.0}
    result = mcjax.run(mcjax.RandomWalk(lambda x: normal(x - data["centre"]), 1.0), [0, 0], 0, num_draws=5)
    assert "lp" in result.to_arviz().sample_stats
    data["centre"] = 1.0
    assert "lp" not in result.to_arviz().sample_stats


def test_awkward_names_and_misuse(sampled, monkeypatch):
    rate = sampled[1].draws["rate"]
    result = dataclasses.replace(sampled[1], draws={"a/b": rate, "draw": rate})
    assert set(result.to_arviz().posterior.data_vars) == {"a.b", "draw_"}
    with pytest.raises(ValueError, match="dims names .'c'."):
        result.to_arviz(dims={"c": ["side"]})
    with pytest.raises(ValueError, match="one `energy`"):
        dataclasses.replace(result, info=None).ebfmi()
    for package, convert in ("arviz", result.to_arviz), ("pandas", result.summary().to_pandas):
        monkeypatch.setitem(sys.modules, package, None)
        with pytest.raises(ModuleNotFoundError, match=f"pip install {package}"):
            convert()


@pytest.mark.parametrize("thin", [1, 4])
def test_ebfmi_and_efficiency_on_an_autoregression(thin):
    # An almost exact flow for the time t makes an autoregression with correlation cos t.
    kernel, steps = mcjax.HMC(normal, 0.1, 10), 200 + 500 * thin
    result = mcjax.run(kernel, np.zeros((32, 3)), 0, num_draws=500, burn_in=200, thin=thin)
    fractions = result.ebfmi()  # The energy has variance d, and so has its change.
    assert fractions.mean() == pytest.approx(1, abs=4 * fractions.std() / 32**0.5)
    if thin > 1:  # The same momenta cover a quarter as much of an energy that spreads twice as wide.
        wider = dataclasses.replace(result, info=result.info._replace(energy=2 * result.info.energy))
        np.testing.assert_allclose(wider.ebfmi(), fractions / 4)

    table, correlation = result.efficiency(), np.cos(1) ** thin
    size = 32 * 500 * (1 - correlation) / (1 + correlation)
    # Sokal's relative variance, for a window of 10 lags.
    np.testing.assert_allclose(table["ess_per_step"], size / (32 * steps), rtol=4 * np.sqrt(42 / 16_000))
    np.testing.assert_allclose(table["ess_per_gradient"], table["ess_per_step"] / 10)
    np.testing.assert_allclose(table["ess_per_second"], table["ess_bulk"] / result.seconds)
    assert f"{table['ess_per_gradient'][0]:.3g}" in str(table)


def test_a_partial_time_gives_no_rate(sampled):
    assert ["ess_per_second" in result.efficiency() for result in sampled] == [True, False, False]


def test_a_schedule_gives_arviz_the_steps_that_were_taken():
    kernel = mcjax.ULA(lambda x: -(x**2) / 2, lambda step: 0.5 / (1 + step))
    converted = mcjax.run(kernel, np.zeros(1), 0, num_draws=4).to_arviz()
    np.testing.assert_allclose(converted["sample_stats"]["step_size"], [0.5 / np.arange(1, 5)])
