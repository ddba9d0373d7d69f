"""Measuring a machine's costs."""

import pytest

import jaxtau as jt


@pytest.mark.long
def test_calibration_gives_costs_that_a_stepper_takes():
    costs = jt.calibrate()
    assert jt.Hybrid(0.1, costs=costs).costs == costs and costs.jump < costs.leap + costs.variate
