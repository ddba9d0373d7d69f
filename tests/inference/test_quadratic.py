"""The peak of a likelihood that is known only with noise."""

import numpy as np
import pytest

from jaxtau.inference.likelihoods.quadratic import polish
from jaxtau.inference.optimum import unmeasured
from tests.checks import assert_mean


def polished(function, noise, seed):
    generator = np.random.default_rng(seed)

    def evaluate(points):
        return function(points[:, 0]) + generator.normal(0, noise, len(points))

    return polish(evaluate, np.array([0.05]), np.array([0.1]), generator)


def test_the_curvature_is_never_lost_in_slight_noise_and_its_error_is_right():
    found = [polished(lambda u: -150 * u**2, 0.1, seed)[1] for seed in range(300)]
    assert not any(unmeasured(own).any() for own in found)
    scores = np.array([(own.mean() - 300) / own.std(ddof=1) * len(own) ** 0.5 for own in found])
    assert_mean(scores, 0)
    assert scores.std() == pytest.approx(1, abs=0.25)


def test_a_lopsided_peak_is_found():
    """That of a rate from 9 firings, whose standard error is a third."""
    visited, _, fault = polished(lambda u: 9 * (u - np.exp(u)), 0.01, 0)
    assert not fault and abs(visited[-1][0]) < 0.01
