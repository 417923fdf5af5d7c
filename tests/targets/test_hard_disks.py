import jax
import numpy as np
import pytest
from scipy import stats

import mcjax
from mcjax.targets import HardDisks
from tests.compose.problems import advance


def test_distances_match_rejection_sampling():
    disks = HardDisks(4, 0.25)
    tries = np.random.default_rng(0).random((40_000, 4, 2))
    offsets = np.abs(tries[:, :, None] - tries[:, None])
    distances = np.hypot(*np.minimum(offsets, 1 - offsets).T).T + 9 * np.eye(4)
    exact = distances[distances.min((1, 2)) >= 0.25][:, 0].min(1)
    state, _ = advance(disks.kernel(), jax.jit(lambda: disks.starts(0, 5000))(), 60)
    assert stats.ks_2samp(disks.nearest_distances(state.position)[:, 0], exact).pvalue > 1e-3


def test_the_dense_system_of_metropolis_et_al_moves_without_overlap(float32):
    disks = HardDisks(224, (1 - 2.0**-5) / 14)
    state, info = advance(disks.kernel(), jax.jit(lambda: disks.starts(0, 2))(), 50)
    assert (
        np.all(state.logdensity == 0)
        and disks.nearest_distances(state.position).min() > disks.diameter - 1e-6
    )
    assert 0.2 < info.accepted.mean() < 0.6


def test_bad_input():
    with pytest.raises(ValueError, match="diameter must be below"):
        HardDisks(224, 0.08).kernel()
    with pytest.raises(TypeError, match="no temperature"):
        mcjax.ParallelTempering(HardDisks(4, 0.1).kernel(), [1, 0.5])
