"""The `particles` side of benchmarks.smc. It runs in its own environment, so it imports nothing from mcjax.

Each line of input is a JSON request, and gets one line of JSON in reply.
"""

import importlib.metadata
import json
import sys

import numpy as np
import particles
from particles import distributions, mcmc, state_space_models


def run_filter(returns, parameters, num_particles):
    model = state_space_models.StochVol(**parameters)
    algorithm = particles.SMC(fk=state_space_models.Bootstrap(ssm=model, data=returns), N=num_particles)
    algorithm.run()
    return algorithm.logLt


def run_pmmh(returns, parameters, num_particles, num_steps, scale):
    prior = distributions.StructDist(
        {
            "mu": distributions.Normal(),
            "rho": distributions.Uniform(-1, 1),
            "sigma": distributions.Gamma(1, 1),
        }
    )
    chain = mcmc.PMMH(
        ssm_cls=state_space_models.StochVol,
        prior=prior,
        data=returns,
        Nx=num_particles,
        niter=num_steps + 1,  # it counts the start
        theta0=np.array([tuple(parameters[name] for name, _ in prior.dtype)], prior.dtype),
        adaptive=False,
        rw_cov=scale**2 * np.eye(3),
    )
    chain.run()
    return chain.chain.lpost[-1]


if __name__ == "__main__":
    np.random.seed(0)
    print(json.dumps({name: importlib.metadata.version(name) for name in ("particles", "numpy")}), flush=True)
    for line in sys.stdin:
        request = json.loads(line)
        work, returns = run_pmmh if "num_steps" in request else run_filter, np.array(request.pop("returns"))
        value = work(returns, **request)
        print(json.dumps({"value": value}), flush=True)
