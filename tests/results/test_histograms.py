"""Histograms that merge."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxtau.results.histograms import Histograms

pytestmark = pytest.mark.usefixtures("every_core")


@settings(max_examples=300)
@given(
    st.lists(st.floats(-1e12, 1e12).map(lambda x: round(x, 9)), min_size=2, max_size=30), st.data()
)
def test_histograms_merge_to_that_of_the_whole(values, data):
    sample, cut = np.array([values]), data.draw(st.integers(1, len(values) - 1))
    counts, edges = (
        Histograms.of(sample[:, :cut], 8).merge(Histograms.of(sample[:, cut:], 8)).finish()
    )
    np.testing.assert_array_equal(edges, Histograms.of(sample, 8).finish()[1])
    np.testing.assert_array_equal(counts[0], np.histogram(values, edges[0])[0])
    assert counts.sum() == len(values)
