"""The reported errors of the evidence beside the true ones. With `-s`, it prints the manual's table."""

import numpy as np
import pytest

from mcjax import smc
from mcjax.core import random
from tests.smc import test_abc_smc as abc
from tests.smc import test_smc_squared as squared
from tests.smc.models import assert_covers, replicates


def smc_squared(size, count):
    def run(key):
        draws_key, key = random.split(key)
        return smc.smc_squared(squared.logprior, squared.FILTER, squared.prior_draws(draws_key, size), key)

    return replicates(run, count), squared.exact()[0][-1]


def abc_smc(size, count):
    def run(key):
        draws_key, key = random.split(key)
        options = {"distance": lambda a, b: abs(a - b).max(), "min_acceptance": 0.15}
        return smc.abc_smc(
            abc.logprior, abc.folded, [4, 0.5], abc.prior_draws(draws_key, size, 2), key, **options
        )

    runs = replicates(run, count)
    return runs, np.array([abc.exact(tolerance)[0] for tolerance in runs.tolerance])


@pytest.mark.study
@pytest.mark.parametrize(("size", "count"), [(256, 1000), (2048, 400)])
@pytest.mark.parametrize("method", [smc_squared, abc_smc])
def test_normal_intervals_cover_neither_too_seldom_nor_too_often(method, size, count, float32):
    runs, truth = method(size, count)
    errors, reported = runs.log_evidence - truth, runs.log_evidence_error
    ratio, share = np.sqrt(np.mean(reported**2) / np.mean(errors**2)), np.mean(abs(errors) < 1.96 * reported)
    print(f"{method.__name__}, {size} draws: ratio {ratio:.2f}, within 1.96 errors {share:.1%}")
    assert_covers(runs.log_evidence, reported, truth, np.inf)
