"""The demo: Rubin's (1981) eight schools on 1,024 chains. Run it with `python -m mcjax`."""

import argparse
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import cauchy, norm

import mcjax

EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


def school_effects(position: dict[str, Any]) -> Any:
    return position["mu"] + position["tau"] * position["z"]


def logdensity(position: dict[str, Any]) -> Any:
    prior = norm.logpdf(position["mu"], 0, 5) + cauchy.logpdf(position["tau"], 0, 5)
    schools = norm.logpdf(position["z"]) + norm.logpdf(EFFECTS, school_effects(position), ERRORS)
    return prior + jnp.sum(schools)


def draw_figure(draws: dict[str, np.ndarray], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    schools, spread = figure.subplots(1, 2, width_ratios=[3, 2])
    low, middle, high = np.quantile(draws["theta"], [0.05, 0.5, 0.95], axis=(0, 1))
    places = np.arange(len(EFFECTS))
    schools.errorbar(places - 0.12, EFFECTS, 1.645 * ERRORS, fmt="s", color="0.6", label="each school alone")
    schools.errorbar(places + 0.12, middle, [middle - low, high - middle], fmt="o", label="posterior")
    schools.set(xticks=places, xticklabels=list("ABCDEFGH"), xlabel="school", ylabel="effect of coaching")
    schools.set_title("Effects, with 90% intervals")
    schools.legend(frameon=False)
    mcjax.plot.marginals(draws, "tau", ax=spread).set_xlabel("tau, the spread between schools")
    figure.savefig(path, dpi=130)


def main() -> None:
    argparse.ArgumentParser(prog="python -m mcjax", description=__doc__).parse_args()
    result = mcjax.sample(
        logdensity,
        {"mu": 0.0, "tau": 1.0, "z": np.zeros(8)},
        0,
        constraints={"tau": mcjax.constraints.Positive()},
        num_chains=1024,
        num_draws=200,
        target_acceptance=0.995,  # the half-Cauchy's far tail needs short steps
        progress=True,
    )
    mu, tau, z = (result.draws[name] for name in ("mu", "tau", "z"))
    draws = {
        "mu": mu,
        "tau": tau,
        "theta": school_effects({"mu": mu[..., None], "tau": tau[..., None], "z": z}),
    }
    print(f"\n{result.num_chains:,} chains of {result.num_draws} draws in {result.seconds:.1f} s\n")
    print(mcjax.diagnostics.summary(draws))
    draw_figure(draws, Path("eight_schools.png"))
    print("\nSaved eight_schools.png")


if __name__ == "__main__":
    main()
