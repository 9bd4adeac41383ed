import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from hpc_hybrid.run.monitor import Monitor


@settings(derandomize=True, max_examples=50, deadline=None)
@given(st.lists(st.integers(1, 400), min_size=1, max_size=8))
def test_the_trace_is_an_even_thinning_however_draws_arrive(blocks):
    monitor, done = Monitor(chains=1, total_chains=4096, points=1), 0
    for count in blocks:
        monitor.add(np.arange(done + 1.0, done + count + 1).reshape(1, -1, 1), done)
        done += count
    kept = monitor.filled(done).ravel()
    np.testing.assert_array_equal(kept, np.arange(kept[0], done + 1, kept[0]))
    assert min(done, 32) <= len(kept) <= 64
