import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mcjax import SamplingWarning, smc
from tests.smc import models
from tests.smc.models import PLANE, PLANE_DATA, PLANE_INPUTS, condition_at_once


@given(st.lists(st.booleans(), min_size=10, max_size=10), st.booleans())
def test_kalman_matches_direct_conditioning(hidden, singular):
    data = np.where(np.reshape(hidden, (5, 2)), np.nan, PLANE_DATA)
    data[1, 0] = 1.2
    model = dataclasses.replace(PLANE, transition_covariance=[[0.5, 0], [0, 0]]) if singular else PLANE
    smoothed = smc.kalman_smoother(model, data, inputs=PLANE_INPUTS)
    for found, exact in zip(smoothed, condition_at_once(model, data, PLANE_INPUTS), strict=True):
        np.testing.assert_allclose(found, exact, atol=1e-10)
    filtered = smc.kalman_filter(model, data, inputs=PLANE_INPUTS)
    for found, exact in zip(
        filtered[1:], condition_at_once(model, data[:3], PLANE_INPUTS[:3])[1:], strict=True
    ):
        np.testing.assert_allclose(np.asarray(found)[2], exact[2], atol=1e-10)


def test_the_forward_algorithm_matches_enumeration():
    rows = np.log(models.EMISSION.T[models.CHAIN_DATA])
    result = smc.forward_algorithm(models.INITIAL, models.TRANSITION, np.vstack([rows, [np.nan] * 3]))
    last = np.bincount(models.CHAIN_PATHS[:, 2], models.CHAIN_JOINT)
    np.testing.assert_allclose(np.exp(result.log_evidence), last.sum())
    expected = np.array([last, last @ models.TRANSITION]) / last.sum()
    np.testing.assert_allclose(np.asarray(result.probabilities)[2:], expected)

    rows[1] = -np.inf
    with pytest.warns(SamplingWarning, match="time step 1"):
        assert smc.forward_algorithm(models.INITIAL, models.TRANSITION, rows[[0, 1, 2, 2]])[0] == -np.inf


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: smc.kalman_filter(PLANE, PLANE_DATA[:, 0], inputs=PLANE_INPUTS), "observation has shape"),
        (lambda: smc.kalman_filter(PLANE, PLANE_DATA, inputs=np.zeros(4)), "inputs has 4"),
        (lambda: smc.kalman_filter(PLANE, PLANE_DATA), "needs inputs"),
        (lambda: smc.kalman_filter(models.CHAIN, [1, 0]), "LinearGaussian"),
        (lambda: smc.forward_algorithm([0.5, 0.5], np.ones((2, 2)), np.zeros((3, 2))), "sum to one"),
        (lambda: smc.forward_algorithm([0.5, 0.5], np.eye(2), np.zeros((2, 3))), "must have shapes"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
