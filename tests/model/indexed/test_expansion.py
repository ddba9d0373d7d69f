"""What a declaration with indices stands for, and the slips that it can hold."""

import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, optimize, stats

import jaxtau as jt
from jaxtau.model.text import from_toml, to_toml
from tests.checks import assert_law, assert_mean
from tests.model.indexed.models import AGES, CONTACT, SIZES, flu, walk

TWO = {"age": ["young", "old"], "town": ["north", "south", "east"]}


def model(species=None, reactions=(), **more):
    made = [r if isinstance(r, jt.Reaction) else jt.Reaction(*r) for r in reactions]
    return jt.Network(
        species or {"S[age]": 9, "I[age, town]": 1}, reactions=made, **{"dimensions": TWO} | more
    )


@pytest.mark.slow
def test_it_has_the_paths_of_the_model_written_by_hand():
    def force(a):
        return " + ".join(f"{CONTACT[a, b]} * I{b} / {SIZES[b]}" for b in range(3))

    counts = zip("SIR", ([2000, 6000, 1500], [5, 0, 0], [0, 0, 0]), strict=True)
    by_hand = jt.Network(
        {f"{name}{a}": n for name, own in counts for a, n in enumerate(own)},
        reactions=[
            *(
                jt.Reaction(f"S{a} -> I{a}", propensity=f"0.04 * S{a} * ({force(a)})")
                for a in range(3)
            ),
            *(jt.Reaction(f"I{a} -> R{a}", 0.4) for a in range(3)),
        ],
    )
    ours, theirs = (jt.simulate(own, [5, 15], 40, seed=0) for own in (flu(), by_hand))
    assert np.array_equal(ours.states, theirs.states) and ours["R"].max() > 1000


def test_final_sizes_solve_the_final_size_equation():
    first, sizes = np.array([2000, 6000, 1500]) * 10, SIZES * 10 + [150, 200, 200]
    given = {"initial": {"S": first, "I": 200}, "parameters": {"N": sizes}}
    spread = 0.04 / 0.4 * CONTACT / sizes
    left = optimize.fixed_point(lambda s: first * np.exp(-spread @ (sizes - s)), first / 10)
    assert_mean(jt.simulate(flu(), 400, 200, seed=0, **given)["S"][:, 0], left)
    assert jt.mean_field(flu(), 400, **given)["S"][0] == pytest.approx(left, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "periodic"), [((31,), False), ((19, 21), True), ((15, 15, 17), (True, False, True))]
)
def test_diffusion_has_the_variance_2dt_along_each_axis(shape, periodic):
    counts = jt.simulate(walk(shape, periodic, 20_000), 1.5, seed=0)["A"][0, 0]
    for axis, size in enumerate(shape):
        places = np.repeat(np.indices(shape)[axis].ravel(), counts.ravel()) - size // 2
        assert_mean(places**2, 2 * 0.7 * 1.5)
        assert_law(places, stats.skellam(1.05, 1.05))


@pytest.mark.parametrize(
    ("shape", "periodic", "hops"),
    [((1,), True, 0), ((2,), True, 4), ((2,), False, 2), ((3, 4), (True, False), 42)],
)
def test_the_edges_of_a_grid(shape, periodic, hops):
    assert len(walk(shape, periodic).reactions) == hops


def test_a_graph_moves_from_rows_to_columns_at_the_rate_of_the_place_left():
    weights, pace = (
        np.array([[9, 2.0, 0], [0, 0, 0.5], [1, 0, 0]]),
        np.array([[1, 2, 3], [0.5, 0, 1]]),
    )
    moving = model(
        {"I[age, town]": 0, "I[a, north]": 100},
        dimensions=TWO | {"town": jt.Graph(TWO["town"], weights)},
        parameters={"pace[age, town]": pace},
        movement={"I": "pace[a, t]"},
    )
    for a, found in enumerate(jt.mean_field(moving, 0.7)["I"][0]):
        flow = pace[a, :, None] * (weights - np.diag(weights.diagonal()))
        assert found == pytest.approx(100 * linalg.expm(0.7 * (flow - np.diag(flow.sum(1))))[0])


def test_two_indices_that_pick_one_element_give_a_falling_factorial():
    pairs = model(reactions=[("S[a] + S[b] -> S[b]", 1)])
    assert [r.equation for r in pairs.reactions[:2]] == [
        "2 S[young] -> S[young]",
        "S[young] + S[old] -> S[old]",
    ]
    assert pairs.structure.laws[0].orders == (("S[young]", 2),)


@pytest.mark.parametrize(
    ("key", "text", "expected"),
    [
        ("x", "sum(c[a, b])", 10),
        ("x", "sum(S[a]) / sum(c[a, old])", 30 / 6),
        ("x", "sum(S[a] * sum(c[a, b]))", 10 * 3 + 20 * 7),
        ("x", "sum(c[a, a]) + c[ old,young ]", 8),
        ("x[a]", "sum(c[a, b] * S[b])", [50, 110]),
        ("x[b]", "sum(c[a, b] * S[a])", [70, 100]),
        ("x[age]", "sum(S[b] * c[a, b])", [50, 110]),
        ("x[age]", "S[age] / sum(S[b])", [1 / 3, 2 / 3]),
        ("x[age]", "2 * later[b]", [22, 42]),
        ("x[a, b]", "c[b, a]", [[1, 3], [2, 4]]),
        ("x[town]", "S[old]", [20, 20, 20]),
    ],
)
def test_sums_and_indices(key, text, expected):
    made = model(
        {"S[age]": [10, 20]},
        parameters={"c[age, age]": [[1, 2], [3, 4]], key: text, "later[a]": "S[a] + 1"},
    )
    assert np.allclose(made.parameters["x"], expected)


@pytest.mark.parametrize(
    "label", ["0-4", "65+", "[0,5)", "King's Lynn", "a -> b", "Größe", "a/b", 7]
)
def test_any_label_can_be_named_and_saved(label, tmp_path):
    name = f'S["{label}"]'
    made = model(
        {"S[age]": 5, name: 7}, [(f"{name} -> 0", f"0 * {name}")], dimensions={"age": [label, 99]}
    )
    jt.simulate(from_toml(to_toml(made)), 1, seed=0).save(tmp_path / "run.nc")
    run = jt.load_result(tmp_path / "run.nc")
    assert run[name].item() == 7 and run["S"].tolist() == [[[7, 5]]]
    run.save(tmp_path / "run.csv")
    assert jt.read_observations(tmp_path / "run.csv", made)["S"].tolist() == [[7, 5]]


def test_brackets_are_plain_text_without_dimensions_and_the_parts_rebuild_the_network():
    whole = flu(incidence={"cases": None})
    plain = jt.Network(whole.species, whole.parameters, whole.reactions, whole.observables)
    assert plain.structure == whole.structure == pickle.loads(pickle.dumps(whole)).structure
    assert [r.name for r in whole.reactions[:3]] == [f"infection[{age}]" for age in AGES]


def test_a_function_reads_a_family_as_an_array():
    def total(x, p):
        return jnp.dot(x["I"], p["contact"][1]) + x["I[ child ]"]

    run = jt.simulate(flu(observables={"total": total}), [9], 3, seed=0)
    assert np.allclose(run["total"], run["I"] @ CONTACT[1] + run["I[child]"])


def test_events_with_indices():
    events = [
        jt.Event.at(1, {"S": "S[a] + 1", "I[a, t]": "S[a]", "I[old, east]": 0}),
        jt.Event("t >= S[a]", {"k[a]": "sum(I[a, t])"}),
    ]
    run = jt.simulate(
        model({"S[age]": [2, 4], "I[age, town]": 0}, parameters={"k[age]": 0}, events=events),
        [1, 3, 5],
        seed=0,
    )
    assert run["I"][0, 0].tolist() == [[2, 2, 2], [4, 4, 0]]
    assert run["k"][0].tolist() == [[0, 0], [6, 0], [6, 8]]


@pytest.mark.slow
def test_an_event_and_a_stop_that_read_a_whole_grid():
    halving = walk((9, 9)).replace(
        initial={"A": 64}, parameters={"D": 0}, events=[jt.Event.every(1, {"A[c]": "A[c] / 2"})]
    )
    run = jt.simulate(halving, [2, 9], seed=0, stop="sum(A[c]) < 400")
    assert run.stop_time[0] == 4 and (run["A"][0, 0] == 16).all() and (run["A"][0, 1] == 4).all()


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"reactions": [("S[a] -> I[b, a]", 1)]}, r"'a' in reaction .* both age and town"),
        (
            {"reactions": [("S[yuong] -> 0", 1)]},
            r"age label 'yuong' in S.yuong. in reaction.*'young'",
        ),
        ({"reactions": [("S[north] -> 0", 1)]}, "age label 'north'"),
        ({"reactions": [("I[town, age] -> 0", 1)]}, "'town' where the dimension 'age' belongs"),
        ({"reactions": [("I[a] -> 0", 1)]}, r"wrong number of subscripts.*I.age, town."),
        ({"reactions": [("S -> 0", 1)]}, "needs an index or a label"),
        ({"reactions": [("S[a] -> 0", "sum(S[a])")]}, "no index to run over"),
        ({"reactions": [("S[a] -> 0", "k[a]")], "parameters": {"k": 1}}, "'k' has no dimension"),
        ({"reactions": [("Z[a] -> 0", 1)]}, r"Unknown species 'Z.a.'.*Choose from: S, I"),
        ({"species": {"S[aeg]": 1}}, "Unknown dimension 'aeg'.*Did you mean 'age'"),
        ({"species": {"S[age]": [1, 2, 3]}}, r"'S.age.'.*shape \(3,\).*\(2,\), for age"),
        ({"species": {"I[age, town]": np.ones((3, 2))}}, "for age × town"),
        ({"species": {"I[age, town]": [[1, 2, 3], [1]]}}, "not an array"),
        ({"species": {"S[age]": {"young": 1}}}, "'old' is missing"),
        ({"species": {"S[age]": [1, -2]}}, r"'S.old.' is -2"),
        ({"species": {"S[age]": 1, "S": 2}}, "in species twice"),
        ({"species": {"S[age]": 1, "S[teen]": 2}}, "label 'teen'"),
        ({"species": {"S[age]": [1, 2]}, "dimensions": None}, "dimensions="),
        ({"parameters": {"age": 1}}, "both parameters and dimensions"),
        ({"parameters": {"S[town]": 1}}, "both species and parameters"),
        ({"observables": {"x": "S[a]"}}, "'a' of S.a. in observable 'x' has no value"),
        ({"observables": {"x[age]": "S[a] * S[b]"}}, "not clear which index"),
        ({"observables": {"x[age, age]": "S[a] - S[b]"}}, "not clear which index"),
        ({"observables": {"x[a]": "S[b]"}}, "Unknown dimension 'a'"),
        ({"movement": {"S": 1}}, "jaxtau.Grid or a jaxtau.Graph"),
        (
            {"movement": {"I": 1, "I[old, t]": 2}, "dimensions": TWO | {"town": jt.Grid(3)}},
            "both move",
        ),
        ({"movement": {"Q": 1}}, "Unknown species 'Q' in movement"),
        ({"dimensions": {"age": ["a", "a"]}}, "twice"),
        ({"dimensions": {"age": []}}, "no labels"),
        ({"dimensions": {"age": "young"}}, "list of labels"),
        ({"dimensions": {"time": 3}}, "cannot name a dimension"),
    ],
)
def test_slips_are_named(parts, message):
    with pytest.raises(jt.InputError, match=message):
        model(**parts)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jt.Grid((2, 2, 2, 2)), "one, two or three"),
        (lambda: jt.Grid((4, 0)), "at least 1"),
        (lambda: jt.Grid((4, 4), [True]), "periodic"),
        (lambda: jt.Graph(["a", "b"], [[0, -1], [1, 0]]), "from 'a' to 'b' is -1"),
        (lambda: jt.Graph(["a", "b"], {("a", "c"): 1}), "label 'c'"),
        (lambda: jt.Graph(["a", "b"], np.ones((3, 3))), "shape"),
    ],
)
def test_bad_spaces(make, message):
    with pytest.raises(jt.InputError, match=message):
        make()


@pytest.mark.parametrize(
    "make",
    [
        lambda: jt.Grid((10**4, 10**4)),
        lambda: model(dimensions={"age": 10**9}),
        lambda: model(dimensions={"age": 2000, "town": 2000}),
        lambda: model({"S[age]": 1}, [("S[a] + S[b] -> S[c]", 1)], dimensions={"age": 1000}),
        lambda: model({"S[age]": 1}, [("S[a] -> 0", "sum(S[b])")], dimensions={"age": 10**4}),
        lambda: model(
            {"S[age]": 1}, observables={"x": "sum(S[a] * S[b])"}, dimensions={"age": 10**4}
        ),
        lambda: model({"S[age]": 1}, events=[jt.Event("S[a] > 3", {})], dimensions={"age": 500}),
        lambda: model({"S[age]": 1}, movement={"S": 1}, dimensions={"age": jt.Grid((600, 600))}),
    ],
)
def test_an_expansion_past_a_limit_is_refused_before_it_is_made(make, monkeypatch):
    monkeypatch.setattr(jt.Reaction, "_channel", None)
    with pytest.raises(jt.TooLargeError, match="the limit is"):
        make()
