"""JAX's settings, as a user may have them."""

import os
import subprocess
import sys

import pytest

_STRICT = """
import jax, pandas, jaxtau as jt
model = jt.Network(
    {"X": 40, "Y": 0}, {"k": 1.0}, [jt.Reaction("X -> Y", "k"), jt.Reaction("2 Y -> X", 0.01)],
    {"all": lambda x: x["X"] + x["Y"] / 2},
)
timed = model.replace(events=[jt.Event("t >= 0.5", {"k": "k / 2"})])
run = jt.simulate(timed, [0.4, 1], 100, seed=jax.device_put(7))
run["all"], run.to_xarray(), run.plot(), repr(run)
jt.summarize(model, 1, 100, method=jt.Euler(0.05)), jt.trajectory(timed, 1)["all"]
jt.mean_field(timed, 1)["all"], jt.moments(model, 1).std["all"], jt.master_equation(timed, 1)["all"]
jt.estimate(model, "X", 1, atol=1), jt.sensitivity(model, "all", 1, paths=200)
jt.expectation(model, "X", 1, paths=100, seed=0)
table = pandas.DataFrame({"time": [0, 0.5], "X": [40, 26], "Y": [0, 14]})
jt.log_likelihood(model, table), jt.log_likelihood(model, table, method="particle-filter")
noisy = {"data": table[["time", "X"]], "noise": jt.GaussianNoise(3), "seed": 0}
jt.hidden_states(model, times=[0.2, 1], paths=8, **noisy)["all"]
def mean(k):
    return jt.simulate(model, 1, 100, seed=0, parameters={"k": k})["all"]
def expected(k):
    return jt.expectation(model, "X", 1.0, paths=100, seed=0, parameters={"k": k})
k = jax.device_put(1.0)
assert jax.device_get(jax.jit(mean)(k)).min() > 0 > jax.device_get(jax.jit(jax.grad(expected))(k))
assert jax.config.jax_debug_nans and jax.config.jax_numpy_rank_promotion == "raise"
"""


@pytest.mark.slow
@pytest.mark.portable
def test_a_healthy_model_runs_under_jaxs_strict_settings():
    strict = {"NUMPY_RANK_PROMOTION": "raise", "NUMPY_DTYPE_PROMOTION": "strict"}
    strict |= {"DEBUG_NANS": "1", "DEBUG_INFS": "1", "TRANSFER_GUARD": "disallow"}
    environment = os.environ | {f"JAX_{k}": v for k, v in strict.items()} | {"MPLBACKEND": "agg"}
    subprocess.run([sys.executable, "-c", _STRICT], env=environment, check=True)
