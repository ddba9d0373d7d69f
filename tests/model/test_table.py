"""Parameters that follow a table in time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxtau as jt
from jaxtau.cli import main
from jaxtau.expressions import lookup
from jaxtau.kernels import xla
from jaxtau.steppers import STEPPERS
from tests.checks import BOUND, assert_law, assert_mean, counting_compilations, network

# No corner is on a leap's mesh, and the spike between 2 and 2.001 is most of the integral.
TIMES, VALUES = np.array([0, 0.37, 2, 2.001, 3.3, 5]), np.array([4.0, 0, 2e4, 1, 7, 3])
STEPS, LINES = jt.Table(TIMES, VALUES), jt.Table(TIMES, [4, 0, 9, 0, 7, 3], kind="linear")
AREAS = {"step": np.diff(TIMES) @ VALUES[:-1], "linear": np.trapezoid(LINES.values, TIMES)}
ARRIVALS = network({"X": 0}, ("0 -> X", "c * flow"), parameters={"c": 1.0, "flow": STEPS})
kinds = pytest.mark.parametrize("table", [STEPS, LINES], ids=["step", "linear"])


@pytest.mark.long
@pytest.mark.parametrize(
    ("kind", "target"),
    [("step", xla.Target.PLAIN), ("linear", xla.Target.PLAIN), ("linear", xla.Target.UNROLLED)],
)
@pytest.mark.parametrize("spacing", ["even", "crowded", "uneven", "long"])
def test_values_bounds_and_corners_agree_with_numpy(kind, spacing, target):
    generator = np.random.default_rng(0)
    times = {
        "even": 1990 + np.arange(365) / 52,
        "uneven": np.cumsum(generator.exponential(size=300)) - 100,
        "crowded": np.geomspace(1e-9, 1e3, 4095),
        "long": np.arange(4096.0),
    }[spacing]
    values = generator.random(len(times)) * (generator.random(len(times)) < 0.7)
    table = jt.Table(times, values, kind)
    random = np.interp(generator.uniform(0, len(times) - 1, 4000), np.arange(len(times)), times)
    t = np.sort(np.concatenate([random, times, np.nextafter(times[1:], -np.inf)]))

    def true(t):
        step = values[np.searchsorted(times, t, "right") - 1]
        return step if kind == "step" else np.interp(t, times, values)

    with jax.enable_x64(True), xla.targeting(target):
        packed = jnp.asarray(table._packed)
        for found in (table(t), jax.jit(table)(t), jax.jit(lambda own: own(t))(table)):
            np.testing.assert_allclose(found, true(t), atol=1e-12)
            assert found.min() >= 0
        np.testing.assert_allclose(
            lookup.quick_table_value(packed, random, xla.is_unrolled()), true(random), atol=1e-9
        )
        corners = np.append(times, np.inf)[np.searchsorted(times, t, "right")]
        np.testing.assert_array_equal(lookup.next_corner(packed, t), corners)
        ranges = jax.jit(lambda *given: lookup.table_range(*given))
        for width in (1, 3, 40, 900):
            low, high = ranges(packed, t[: len(t) - width], t[width:])
            seen = np.lib.stride_tricks.sliding_window_view(true(t), width + 1)
            assert np.all(low <= seen.min(1) + 1e-12) and np.all(high >= seen.max(1) - 1e-12)
            if width <= 3:
                np.testing.assert_allclose(high, seen.max(1), atol=1e-12)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 2, 1], [1, 1, 1]), r"must increase, but times\[2\] = 1 comes after 2"),
        (([0, 1, 1], [1, 1, 1]), "keep one for each time"),
        (([0, 1, 2], [1, np.nan, 1]), r"gap: values\[1\]"),
        (([0, np.inf], [1, 1]), r"gap: times\[1\]"),
        (([0, 1], [1, None]), "must be a number"),
        ((np.array(["2026-01", "2026-02"], "datetime64"), [1, 1]), "days since time 0"),
        (([0], [1]), "two or more times"),
        (([0, 1, 2], [1, 1]), "a value for each"),
        (([0, 1], [1, 1], "lines"), "linear"),
    ],
)
def test_a_bad_table_is_refused(arguments, message):
    with pytest.raises(jt.InputError, match=message):
        jt.Table(*arguments)


@pytest.mark.parametrize(
    "call",
    [
        lambda **o: jt.simulate(ARRIVALS, **o),
        lambda **o: jt.summarize(ARRIVALS, paths=5, **o),
        lambda times, **o: jt.trajectory(ARRIVALS, times, **o),
        lambda **o: jt.mean_field(ARRIVALS, **o),
        lambda **o: jt.moments(ARRIVALS, **o),
        lambda **o: jt.master_equation(ARRIVALS, **o),
        lambda **o: jt.estimate(ARRIVALS, "X", rtol=0.1, **o),
        lambda **o: jt.sensitivity(ARRIVALS, "X", paths=100, **o),
        lambda **o: jt.expectation(ARRIVALS, "X", paths=100, seed=0, **o),
        lambda times, **o: jt.log_likelihood(
            ARRIVALS, data([times], [3]), noise=jt.PoissonNoise(), **o
        ),
    ],
)
def test_every_verb_refuses_a_time_outside_the_table(call):
    with pytest.raises(jt.InputError, match=r"'flow' covers t = 0 to 5, and is needed at 5\.001"):
        call(times=5.001)
    with pytest.raises(jt.InputError, match="needed at -1"):
        call(times=1.0, start=-1.0)


def data(times, counts):
    import pandas

    return pandas.DataFrame({"time": times, "X": counts})


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ARRIVALS.replace(parameters={"c": "2 * flow"}), "would not follow the table"),
        (lambda: ARRIVALS.replace(initial={"X": STEPS}), "cannot stand in"),
        (lambda: jt.Reaction("0 -> X", rate=STEPS), "Give it a name"),
        (lambda: ARRIVALS.replace(events=[jt.Event("t > 1", {"flow": 2})]), "which is a table"),
        (lambda: jt.simulate(ARRIVALS, 1.0, parameters={"c": STEPS}), "network.replace"),
        (lambda: jt.simulate(ARRIVALS, 1.0, parameters={"flow": VALUES}), "must be a jaxtau.Table"),
        (lambda: jt.sensitivity(ARRIVALS, "X", 1.0, paths=99, wrt="flow"), "is a table"),
        (lambda: ARRIVALS.to_sbml(), "cannot hold the table 'flow'"),
    ],
)
def test_a_table_where_it_cannot_work_is_refused(build, message):
    with pytest.raises(jt.InputError, match=message):
        build()


@pytest.mark.long
@pytest.mark.parametrize("name", [name for name in STEPPERS if name != "langevin"])
def test_every_stepper_respects_the_corners(name):
    kind = STEPPERS[name]
    method = kind(0.7) if "step" in kind.__dataclass_fields__ else kind()
    for scale, paths in ((1, 2000), (1000, 300)):  # Enough for a method that switches to leap.
        run = jt.simulate(ARRIVALS, 5.0, paths, method=method, seed=0, parameters={"c": scale})
        assert_law(run["X"][:, 0], stats.poisson(scale * AREAS["step"]))
    assert method.exact or run.leaps.all()
    if method.exact or name in ("midpoint", "trapezoidal", "adaptive"):  # Exact on a line.
        run = jt.simulate(ARRIVALS, 5.0, 2000, method=method, seed=0, parameters={"flow": LINES})
        assert_law(run["X"][:, 0], stats.poisson(AREAS["linear"]))


def test_the_diffusion_limit_respects_them_too():
    run = jt.simulate(ARRIVALS, 5.0, 2000, method=jt.Langevin(0.7), seed=0, parameters={"c": 1e3})
    assert_mean(run["X"], 1e3 * AREAS["step"])


@pytest.mark.slow
@kinds
def test_the_deterministic_solvers_respect_the_corners(table):
    options, area = {"times": [2.0, 5.0], "parameters": {"flow": table}}, AREAS[table.kind]
    assert jt.mean_field(ARRIVALS, **options)["X"][-1] == pytest.approx(area, rel=1e-10)
    assert jt.moments(ARRIVALS, **options).variance["X"][-1] == pytest.approx(area, rel=1e-10)
    law = jt.master_equation(ARRIVALS, **options)
    assert [law.mean["X"][-1], law.variance["X"][-1]] == pytest.approx([area, area], rel=1e-6)


@pytest.mark.parametrize("method", ["direct", "rejection"])
def test_a_code_for_a_missing_value_is_not_taken_for_zero(method):
    coded = {"flow": jt.Table([0, 2, 2.1, 5], [0.01, -999, 0.01, 0.01])}
    run = jt.simulate(ARRIVALS, 5.0, 100, method=method, seed=0, parameters=coded, throw=False)
    assert np.all(run.status == jt.Status.NEGATIVE_PROPENSITY)


def test_another_table_or_a_number_does_not_compile_again():
    jt.simulate(ARRIVALS, 5.0, 500, seed=0)
    longer = jt.Table(np.linspace(-1, 9, 4000), np.linspace(0, 10, 4000), kind="linear")
    with counting_compilations() as compiled:
        for flow, mean in ((longer, 17.5), (3.0, 15)):
            assert_mean(
                jt.simulate(ARRIVALS, 5.0, 500, seed=0, parameters={"flow": flow})["X"], mean
            )
    assert not compiled


@pytest.mark.slow
def test_functions_observables_events_and_stops_read_it():
    model = network(
        {"X": 0, "Seen": 0},
        jt.Reaction("0 -> X", propensity=lambda x, p: 2 * p["flow"]),
        parameters={"flow": LINES, "term": STEPS},
        observables={"level": "flow"},
        events=[jt.Event("term > 100", {"Seen": "Seen + term"})],
    )
    times = [np.nextafter(2, 0), 2, 5]
    run = jt.simulate(model, times, 1000, seed=0, keep=["X", "Seen", "level"])
    assert_law(run["X"][:, -1], stats.poisson(2 * AREAS["linear"]))
    assert np.all(run["Seen"] == [0, 2e4, 2e4]) and np.all(run["level"] == LINES(times))
    stopped = jt.simulate(model, 5.0, 3, seed=0, stop="term > 5 and t > 3")
    assert np.all(stopped.stop_time == 3.3) and stopped.stop == "term > 5 and t > 3"


@pytest.mark.long
@pytest.mark.portable
def test_its_values_may_be_traced_and_differentiated():
    def mean(values):
        table = jt.Table(TIMES, values)
        return jt.mean_field(ARRIVALS, 5.0, parameters={"flow": table})["X"][0]

    np.testing.assert_allclose(jax.grad(mean)(jnp.asarray(VALUES)), [*np.diff(TIMES), 0], rtol=1e-5)

    @jax.jit
    def run(table, end):
        return jt.simulate(ARRIVALS, end, 1000, seed=0, parameters={"flow": table})

    assert_mean(run(LINES, 5.0)["X"], AREAS["linear"])
    unsorted = jax.tree.map(lambda column: column[::-1], LINES)
    assert run(LINES, 5.1).status.all() and run(unsorted, 5.0).status.all()


GATED = network(
    {"X": 0},
    ("0 -> X", "10 * (w > 5)"),
    parameters={"w": jt.Table([0, 1, 2], [10, 10, 10])},
    events=[jt.Event("w > 50", {"X": 0})],
)


@pytest.mark.long
@pytest.mark.portable
@pytest.mark.parametrize(
    "verb",
    [
        lambda **o: jnp.where(
            (run := jt.simulate(GATED, paths=500, seed=0, **o)).status, jnp.nan, run["X"][:, 0]
        ),
        lambda **o: jt.mean_field(GATED, **o)["X"],
        lambda **o: jt.expectation(GATED, "X", paths=500, seed=0, **o),
    ],
    ids=["simulate", "mean_field", "expectation"],
)
def test_under_jit_a_comparison_does_not_hide_a_bad_time_or_table(verb):
    @jax.jit
    def count(start, end, middle):
        table = jt.Table([0, 1, 2], jnp.array([10, middle, 10]))
        return verb(times=end, start=start, parameters={"w": table})

    assert np.mean(count(0.0, 2.0, 10.0)) == pytest.approx(20, abs=BOUND * (20 / 500) ** 0.5)
    for bad in ((0.0, 5.0, 10.0), (-0.05, 2.0, 10.0), (0.0, 2.0, np.nan)):
        assert np.isnan(count(*bad)).all()


@pytest.mark.slow
def test_a_number_in_its_place_survives_jit_and_saving(tmp_path):
    model = ARRIVALS.replace(observables={"level": "flow"})
    run = jax.jit(lambda k: jt.simulate(model, 4.0, seed=0, parameters={"flow": k}))(3.0)
    run.save(tmp_path / "run.nc")
    assert run["level"] == jt.load_result(tmp_path / "run.nc")["level"] == 3


@kinds
def test_models_and_results_keep_it(table, tmp_path):
    model = ARRIVALS.replace(parameters={"flow": table}, observables={"level": "flow"})
    model.save(tmp_path / "model.toml")
    assert "format_version = 2" in (tmp_path / "model.toml").read_text()
    assert jt.load(tmp_path / "model.toml").parameters == {"c": 1.0, "flow": table}
    assert "Table: 6 rows" in model._repr_html_()
    for k, other in enumerate((table, jt.Table([0, 9], [1, 2], table.kind), 3.0)):
        jt.simulate(model, 4.5, seed=0, parameters={"flow": other}).save(tmp_path / f"{k}.nc")
        level = jt.load_result(tmp_path / f"{k}.nc")["level"]
        assert level == (other(4.5) if callable(other) else other)
    jt.example("sir").save(tmp_path / "plain.toml")
    assert "format_version = 1" in (tmp_path / "plain.toml").read_text()


def test_a_model_and_a_job_may_name_a_file(tmp_path):
    (tmp_path / "flows.csv").write_text("day,low,high\n0,1,100\n2,3,300\n4,3,300\n")
    (tmp_path / "model.toml").write_text(
        '[species]\nX = 0\n[parameters]\nflow = {file = "flows.csv", column = "low"}\n'
        '[[reactions]]\nequation = "0 -> X"\nrate = "flow"\n'
    )
    (tmp_path / "job.toml").write_text(
        'model = "model.toml"\ntimes = [4]\npaths = 500\nseed = 0\n'
        'parameters.flow = {file = "flows.csv", column = "high", kind = "linear"}\n'
    )
    assert jt.load(tmp_path / "model.toml").parameters["flow"] == jt.Table([0, 2, 4], [1, 3, 3])
    assert main(["run", str(tmp_path / "job.toml"), "-o", str(tmp_path / "run.nc")]) == 0
    assert_mean(jt.load_result(tmp_path / "run.nc")["X"], 1000)


DEATHS = network({"X": 400}, ("X -> 0", "c * flow"), parameters={"c": 0.05, "flow": LINES})
SURVIVORS = 400 * np.exp(-0.05 * AREAS["linear"])


@pytest.mark.long
@pytest.mark.parametrize(
    "method",
    [None, jt.MonteCarlo(control="adjoint"), jt.Multilevel(), jt.Multilevel(unbiased=False)],
    ids=repr,
)
def test_estimates_follow_it(method):
    found = jt.estimate(DEATHS, "X", 5.0, atol=0.2, method=method, seed=0)
    assert found.converged and abs(found.value - SURVIVORS) < BOUND / 1.96 * found.error


@pytest.mark.slow
def test_two_meshes_that_its_rows_cut_alike_are_not_taken_to_agree():
    flat = {"flow": jt.Table(np.linspace(0, 5, 21), np.full(21, 10.0))}
    with pytest.warns(jt.JaxtauWarning, match="tolerance"):
        found = jt.estimate(
            DEATHS, "X", 5.0, atol=0.2, method=jt.Euler(1.0), seed=0, parameters=flat
        )
    assert not found.converged


@pytest.mark.slow
@pytest.mark.parametrize("method", [jt.LikelihoodRatio(), jt.FiniteDifferences()], ids=repr)
def test_sensitivities_follow_it(method):
    found = jt.sensitivity(DEATHS, "X", 5.0, paths=4000, method=method, seed=0)
    assert list(found.value) == ["c"]
    assert abs(found.value["c"] + AREAS["linear"] * SURVIVORS) < BOUND / 1.96 * found.error["c"] + 1


@pytest.mark.long
@pytest.mark.parametrize("method", ["frem", "exact", "moments", "particle-filter"])
def test_fits_follow_it(method):
    times = [0, 1, 2.5, 5]
    rows = data(times, np.array([0, 5, 21, 50]))
    found = jt.fit(ARRIVALS, rows, method=method, seed=0, parameters={"flow": LINES, "c": 2})
    assert found.parameters["c"] == pytest.approx(50 / AREAS["linear"], abs=0.1)
