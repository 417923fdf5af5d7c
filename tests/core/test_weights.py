import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from mcjax.core import weights


@given(offset=st.floats(-1e7, 1e7))
def test_float32_weights_sum_to_one_whatever_their_common_factor(offset):
    given_logs = (offset - np.random.default_rng(0).exponential(2, 100)).astype(np.float32)
    log_shares, log_total = weights.normalize(given_logs)
    true_total = np.logaddexp.reduce(given_logs.astype(float))
    np.testing.assert_allclose(log_shares, given_logs.astype(float) - true_total, atol=4e-6)
    np.testing.assert_allclose(log_total, true_total, rtol=2e-7, atol=2e-6)
