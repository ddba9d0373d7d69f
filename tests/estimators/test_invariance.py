"""An estimate or a gradient does not depend on how its model is spelt.

Each compiled model mixes several spellings, and all are held to the one closed form.
"""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxtau as jt
from tests.checks import LEVEL
from tests.spellings import END, VALUES, mean, spelt

pytestmark = pytest.mark.slow

SURE = {"confidence": 1 - LEVEL, "seed": 0}
MIXTURES = {
    "a comparison, in millennia, beside another species": spelt(unit=1 / 365_250, unrelated=True),
    "an event, in seconds, reordered": spelt("event", unit=86_400.0, reverse=True),
    "a table": spelt("table"),
}
every_spelling = pytest.mark.parametrize("spelling", MIXTURES.values(), ids=MIXTURES)
with_a_switching_time = pytest.mark.parametrize(
    "spelling", [*MIXTURES.values()][:2], ids=[*MIXTURES][:2]
)


def slope(name, step=1e-5):
    """That of the mean at the end, as a centred difference."""
    up, down = (mean(END, **{name: VALUES[name] + side * step / 2}) for side in (1, -1))
    return (up - down) / step


@pytest.mark.long
@every_spelling
def test_a_mean_and_a_rare_probability(spelling):
    asked = {"mean": "X", "rare": "X >= 35"}
    found = jt.estimate(spelling.model, asked, spelling.time(END), rtol=0.15, **SURE)
    assert found.converged and found.work < 1e8  # Plain paths would take 1e12 steps.
    for name, truth in (("mean", mean(END)), ("rare", stats.poisson.sf(34, mean(END)))):
        assert abs(found.value[name] - truth) <= found.error[name]


@every_spelling
def test_the_gradient_in_the_rates(spelling):
    found = jt.sensitivity(
        spelling.model, "X", spelling.time(END), wrt=["k", "d"], rtol=0.1, **SURE
    )
    assert found.converged
    for name in ("k", "d"):
        assert abs(found.value[name] - slope(name) / spelling.scale(name)) <= found.error[name]


@with_a_switching_time
def test_the_gradient_in_the_time_of_the_switch_is_refused_and_the_advice_works(spelling):
    model, end, advice = spelling.model, spelling.time(END), r"'t0' moves.*FiniteDifferences\(\)"
    with pytest.raises(jt.InputError, match=advice):
        jt.sensitivity(model, "X", end, wrt="t0", rtol=0.1)
    with pytest.raises(jt.InputError, match=advice):
        jax.grad(
            lambda t0: jt.expectation(model, "X", end, parameters={"t0": t0}, paths=9, seed=0)
        )(model.parameters["t0"])
    found = jt.sensitivity(
        model, "X", end, wrt="t0", rtol=0.1, method=jt.FiniteDifferences(), **SURE
    )
    truth = slope("t0", 0.05 * VALUES["t0"]) / spelling.scale("t0")
    assert found.converged and abs(found.value["t0"] - truth) <= found.error["t0"]


def test_the_gradient_in_the_times_of_a_table_is_refused():
    model = MIXTURES["a table"].model

    def switched(t0):
        table = jt.Table(t0 * np.array([0.0, 1, 100]), [0, 1, 1])
        return jt.expectation(model, "X", END, parameters={"on": table}, paths=9, seed=0)

    with pytest.raises(jt.InputError, match=r"the table 'on'.*'t >= t0'"):
        jax.grad(switched)(VALUES["t0"])
