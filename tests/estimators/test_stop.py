"""`stop=` in estimates and sensitivities: the chance that something has happened by a time."""

import numpy as np
import pytest
import xarray

import jaxtau as jt
from tests.checks import LEVEL, case, network

SURE = {"confidence": 1 - LEVEL, "seed": 0}
QUEUE = network({"X": 5}, ("0 -> X", "k"), ("X -> 0", 1.0), parameters={"k": 5.0, "top": 9})
TIMES = [0.0, 1.0, 3.0]


def reached(k=5.0):
    return jt.master_equation(QUEUE, TIMES, stop="X >= 9", parameters={"k": k}).stopped


@pytest.mark.parametrize("method", [None, case(jt.MonteCarlo(control="adjoint"), long=True)])
def test_the_chance_of_a_first_passage(method, tmp_path):
    found = jt.estimate(QUEUE, "X >= 9", TIMES, stop="X >= 9", atol=0.01, method=method, **SURE)
    assert found.converged and np.all(abs(found.value - reached()) <= found.error)
    found.save(tmp_path / "found.nc")
    assert jt.load_result(tmp_path / "found.nc").stop == found.stop == "X >= 9"
    assert xarray.load_dataset(tmp_path / "found.nc").attrs["format_version"] == 4


@pytest.mark.parametrize(
    "method",
    [
        None,
        case(jt.FiniteDifferences(), long=True),
        case(jt.FiniteDifferences("common"), long=True),
    ],
    ids=repr,
)
def test_its_slope(method):
    found = jt.sensitivity(
        QUEUE, "X >= 9", TIMES, stop="X >= 9", wrt="k", atol=0.01, method=method, **SURE
    )
    slope = (reached(5.01) - reached(4.99)) / 0.02
    assert found.stop == "X >= 9" and np.all(abs(found.value["k"] - slope) <= found.error["k"])


@pytest.mark.long
def test_leaps_are_checked_against_exact_paths_since_they_step_over_a_threshold():
    with pytest.warns(jt.JaxtauWarning, match="bias"):
        found = jt.estimate(
            QUEUE, "X >= 9", 3.0, stop="X >= 9", atol=0.01, method=jt.Euler(0.1), **SURE
        )
    assert not found.converged and abs(found.value - reached()[-1]) <= found.error


def test_what_cannot_stop_is_refused():
    asked = {"network": QUEUE, "quantity": "X >= 9", "times": 1.0, "atol": 0.1}
    with pytest.raises(jt.InputError, match="stop condition"):
        jt.estimate(**asked, stop="X >= 9", method="multilevel")
    with pytest.raises(jt.InputError, match="reduced model"):
        jt.estimate(**asked, stop="X >= 9", method=jt.MonteCarlo(control=QUEUE))
    with pytest.raises(jt.InputError, match="'top' moves the stop condition"):
        jt.sensitivity(**asked, stop="X >= top")
    with pytest.raises(jt.InputError, match="common"):
        jt.sensitivity(**asked, stop="X >= 9 * t", method="finite-differences")
    with pytest.raises(jt.InputError, match="stop="):
        jt.estimate(**asked, stop="Y > 1")
