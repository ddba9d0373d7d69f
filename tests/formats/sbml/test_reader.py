"""Reading and writing SBML."""

import math as m

import libsbml
import numpy as np
import pytest
from scipy import stats

import jaxtau as jt
from jaxtau.expressions.printer import expression_text
from tests.checks import assert_law, assert_mean, network
from tests.formats.sbml.text import document, math, reaction, setting, species

AB = species("A", 30) + species("B")


@pytest.fixture
def load(tmp_path):
    def load(text, name="model.xml", **options):
        (tmp_path / name).write_text(text)
        return jt.load(tmp_path / name, **options)

    return load


def rates(model, **counts):
    from jaxtau.expressions.operations import evaluator

    evaluate = evaluator(model.values(initial=counts).named, 0.0)
    return [float(evaluate(law.product)) for law in model.structure.laws]


def test_a_reversible_law_becomes_two_channels(load):
    net = reaction(["A"], ["B"], "c * (kf * A - kr * B)", 'reversible="true"')
    model = load(document(parameters={"kf": 2, "kr": 1}, Species=AB, Reactions=net))
    assert all(law.constant for law in model.structure.laws)
    assert_law(jt.simulate(model, 9.0, 4000, seed=0)["A"][:, 0], stats.binom(30, 1 / 3))


@pytest.mark.parametrize(
    ("law", "expected"),
    [
        ("A * (A - 1) / 2", [435]),
        ("A * (A - 1) - 3 * B", [870, 12]),
        ("2 * (A - B / 8) / (1 + A + B)", [60 / 35, 1 / 35]),
        ("-(B - A)", [30, 4]),
        ("piecewise(A - B, A > 5, 0)", [30, 4]),
        ("(3 - 1) * A", [60]),
    ],
)
def test_a_net_law_splits_into_its_two_flows(load, law, expected):
    model = load(document(Species=AB, Reactions=reaction(["A"], ["B"], law, 'reversible="true"')))
    assert rates(model, B=4) == pytest.approx(expected)


@pytest.mark.parametrize("law", ["(A - B)^3", "ln(A / B)", "(A - B) * (A - 2*B)", "A * (50 - A)"])
def test_a_law_that_cannot_be_split_is_refused(load, law):
    with pytest.raises(jt.InputError, match=r"reaction 'r'.*cannot be split"):
        load(document(Species=AB, Reactions=reaction(["A"], ["B"], law, 'reversible="true"')))


def test_laws_see_concentrations_and_counts_are_amounts(load):
    event = f"<event><trigger>{math('time > 0')}</trigger><listOfEventAssignments>"
    event += setting("eventAssignment", "B", "4") + "</listOfEventAssignments></event>"
    pair = species("A", 50, "", False, "Concentration") + species("B", 0, "", False)
    model = load(document(2, Species=pair, Reactions=reaction(["A"], [], "3 * A"), Events=event))
    assert model.species["A"] == 100 and rates(model) == [150]
    assert jt.simulate(model, 0.0)["B"].item() == 8


def test_assignments_rules_functions_and_local_parameters_are_followed(load):
    local = '<listOfLocalParameters><localParameter id="b" value="7"/></listOfLocalParameters>'
    model = load(
        document(
            parameters={"k": None, "h": None, "b": 4, "total": None, "r_b": 0},
            FunctionDefinitions=f'<functionDefinition id="f">{math("lambda(b, k, b - k)")}'
            "</functionDefinition>",
            Species=AB,
            InitialAssignments=setting("initialAssignment", "k", "2 * h")
            + setting("initialAssignment", "h", "b / 4"),
            Rules=setting("assignmentRule", "total", "A + B / 2 + 0 * r"),
            Reactions=reaction(["A"], ["B", "B"], "f(b, k) * A", local=local),
        )
    )
    assert model.stoichiometry.tolist() == [[-1, 2]] and rates(model) == [150]
    assert model.values({"b": 8}).named["k"] == 4
    assert np.all(jt.simulate(model, [0.1, 1.0], 20)["total"] == 30)


def test_boundary_species_stay_and_conversion_factors_scale(load):
    listed = species("A", 3, 'boundaryCondition="true"') + species("B", 0, 'conversionFactor="n"')
    listed += species("C") + species("Medium", 0.5, 'constant="true"')
    half = '<speciesReference species="B" stoichiometry="0.5"/>'
    model = load(
        document(
            parameters={"n": 4, "all": 3},
            model='conversionFactor="all"',
            Species=listed,
            Reactions=reaction(["A"], [half, "C"], "A * Medium"),
        )
    )
    assert model.stoichiometry.tolist() == [[0, 2, 3]] and rates(model) == [1.5]
    with pytest.raises(jt.InputError, match="cannot be set"):
        model.values({"n": 2})


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("root(3, 27) + sqrt(4) + log(2, 8) + log10(100) + ln(exponentiale)", 11),
        ("quotient(-7, 2) + rem(-7, 2) + max(1, 5) + min(2, 3) + factorial(3)", 9),
        (
            "sec(1) + csch(1) + arccot(2) + arcsech(0.5)",
            1 / m.cos(1) + 1 / m.sinh(1) + m.atan(0.5) + m.acosh(2),
        ),
        ("piecewise(1, implies(true, false), 2, xor(true, true, true) && lt(1, 2, 3), 3)", 2),
        ("ceil(pi) - abs(-2) + plus() + times() + 1e-3", 3.001),
        (" + ".join(["1"] * 2000), 2000),
    ],
    ids=range(6),
)
def test_mathml_has_its_values(load, formula, expected):
    text = document(
        parameters={"v": None},
        Species=AB,
        InitialAssignments=setting("initialAssignment", "v", formula),
    )
    assert load(text).parameters["v"] == pytest.approx(expected)


def test_molar_amounts_are_rescaled_or_warned_of(load):
    def text(amount):
        return document(
            model='substanceUnits="mole"',
            Species=species("A", amount),
            Reactions=reaction(["A", "A"], [], "2 * A^2"),
        )

    with pytest.warns(jt.JaxtauWarning, match="moles") as caught:
        assert load(text(3)).species["A"] == 3
    assert len(caught) == 1
    with pytest.raises(jt.InputError, match=r"'A' starts with 0.25 .*molecules_per_unit="):
        load(text(0.25))
    scaled = load(text(0.25), molecules_per_unit=1000)
    assert scaled.species["A"] == 250 and rates(scaled) == pytest.approx([1000 * 2 * 0.25**2])


DECAY = reaction(["A"], [], "A")
BOMB = "".join(
    f'<functionDefinition id="f{i + 1}">{math(f"lambda(x, f{i}(f{i}(x)))")}</functionDefinition>'
    for i in range(40)
)
BOMB += f'<functionDefinition id="f0">{math("lambda(x, x + x)")}</functionDefinition>'


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (document(Species=AB, Rules=setting("rateRule", "A", "1")), "rateRule for 'A'"),
        (
            document(Species=AB, Rules=f"<algebraicRule>{math('A - B')}</algebraicRule>"),
            "algebraicRule",
        ),
        (
            document(version=1, Species=AB, Reactions=reaction(["A"], [], "A", 'fast="true"')),
            "'r'.*fast",
        ),
        (document(Species=AB, Reactions=reaction(["A"], [], "delay(A, 1)")), "'r'.*delay"),
        (document(Species=AB, Reactions=reaction(["A"], [], "rateOf(A)")), "'r'.*rateOf"),
        (document(Species=AB, Reactions='<reaction id="r"/>'), "'r'.*kineticLaw"),
        (document(Species=AB, Reactions=reaction(["A"], [], "t * A")), "Unknown id 't'"),
        (
            document(parameters={"k": None}, Species=AB, Reactions=reaction(["A"], [], "k")),
            "'k'.*no value",
        ),
        (
            document(Species=AB, Reactions=DECAY.replace('"A"/', '"A" stoichiometry="1.5"/')),
            "whole number",
        ),
        (
            document(Species=AB, Reactions=DECAY.replace('"A"/', '"A" stoichometry="2"/')),
            "stoichometry",
        ),
        (document(Species=species("A", "1,5")), "initialAmount"),
        (
            document(
                2, Species='<species id="A" compartment="c" initialAmount="1"/>', Reactions=DECAY
            ),
            "hasOnlySubstanceUnits",
        ),
        (
            document(
                root='xmlns:qual="http://www.sbml.org/sbml/level3/version1/qual/version1" '
                'qual:required="true"'
            ),
            "'qual'",
        ),
        (document(Species=AB)[:-20], "not valid XML"),
        ("<COPASI/>", "not SBML"),
        (
            '<!DOCTYPE sbml [<!ENTITY a "x"><!ENTITY b "&a;&a;">]>' + document(Species=AB),
            "entity 'a'",
        ),
        ('<!DOCTYPE sbml [<!ENTITY a SYSTEM "other.txt">]>' + document(Species=AB), "entity 'a'"),
        ('<!DOCTYPE sbml SYSTEM "other.dtd">' + document(Species=AB), "not fetched"),
        (
            document(
                Species=AB,
                Reactions=DECAY.replace(
                    "<ci> A </ci>", "<apply><abs/>" * 50_000 + "<ci>A</ci>" + "</apply>" * 50_000
                ),
            ),
            "deep",
        ),
        (
            document(
                Species=AB,
                Reactions=DECAY.replace(
                    "<ci> A </ci>", f"<apply><plus/>{'<ci>A</ci>' * 50_000}</apply>"
                ),
            ),
            "operands",
        ),
        (
            document(FunctionDefinitions=BOMB, Species=AB, Reactions=reaction(["A"], [], "f40(A)")),
            "operations",
        ),
    ],
    ids=lambda value: value if len(value) < 30 and "<" not in value else "",
)
def test_what_is_not_simulated_is_refused_by_name(load, text, message):
    with pytest.raises(jt.InputError, match=message):
        load(text)


@pytest.mark.filterwarnings("ignore:.*moles")
@pytest.mark.parametrize("level", [(1, 2), (2, 1), (2, 5), (3, 1)])
def test_every_level_loads(load, level):
    sbml = libsbml.readSBMLFromString(jt.example("lotka_volterra").to_sbml())
    assert sbml.setLevelAndVersion(*level, False)
    model = load(libsbml.writeSBMLToString(sbml))
    assert dict(model.species) == {"prey": 1000, "predator": 1000} and rates(model) == [2000] * 3


def test_hierarchical_models_are_flattened(load, tmp_path):
    import antimony

    source = (
        "model m(x)\n x => ; k*x; k = 2; x = 5\nend\nmodel *top()\n a: m(u); b: m(v); v = 7\nend"
    )
    antimony.loadAntimonyString(source)
    text = antimony.getCompSBMLString("top")
    assert "comp:submodel" in text
    for model in (load(text), load(source, "model.ant")):
        assert dict(model.species) == {"u": 5, "v": 7} and rates(model) == [10, 14]
    with pytest.raises(jt.InputError, match="contain themselves"):
        load(text.replace('comp:modelRef="m"', 'comp:modelRef="top"'))


def test_a_submodel_is_read_from_another_file(load, tmp_path):
    (tmp_path / "part.xml").write_text(jt.example("decay").to_sbml())
    root = (
        'xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1" comp:required="true"'
    )
    inner = '<comp:submodel comp:id="s" comp:modelRef="e"/>'
    inner = f"<comp:listOfSubmodels>{inner}</comp:listOfSubmodels>"
    outer = '<comp:externalModelDefinition comp:id="e" comp:source="part.xml"/>'
    outer = f"<comp:listOfExternalModelDefinitions>{outer}</comp:listOfExternalModelDefinitions>"
    text = document(root=root).replace("</model>", f"{inner}</model>{outer}")
    assert dict(load(text).species) == {"s__A": 10_000}
    with pytest.raises(jt.InputError, match="not fetched"):
        load(text.replace("part.xml", "urn:example:part"))


EXPORTED = network(
    {"P": "2 * n", "D(a!1)": 0, "C": 3},
    ("2 P -> `D(a!1)`", "k"),
    jt.Reaction(
        "`D(a!1)` -> 2 P", propensity="`D(a!1)` * (1 + (mass % 2 == 0) + log2(4) * sign(P + 1))"
    ),
    jt.Reaction("C -> 0", propensity=5, name="drain"),
    parameters={"k": 0.05, "n": 20},
    observables={"mass": "P + 2 * `D(a!1)`"},
    events=[jt.Event("P < 36", {"k": "k / 2"}, name="slow down")],
)


def test_export_is_valid_and_reads_back(load):
    delayed = jt.Event(
        "t > 1", {"C": 1}, delay="n", priority=2, persistent=False, initial_value=True
    )
    model = EXPORTED.replace(events=[*EXPORTED.events, delayed])
    sbml = libsbml.readSBMLFromString(model.to_sbml())
    sbml.checkConsistency()
    assert sbml.getNumErrors(libsbml.LIBSBML_SEV_ERROR) == 0
    again = load(model.to_sbml())
    assert again.structure.events == model.structure.events
    assert rates(again, D_a_1_=3) == rates(model, **{"D(a!1)": 3})
    assert expression_text(again.derived["P"]) == "2 * n"


def test_export_gives_the_same_means_in_roadrunner():
    roadrunner = pytest.importorskip("roadrunner")
    peer = roadrunner.RoadRunner(EXPORTED.to_sbml())
    peer.setIntegrator("gillespie")
    peer.integrator.seed, peer.integrator.variable_step_size = 1, False
    samples = []
    for _ in range(2000):
        peer.resetAll()
        samples.append(peer.simulate(0, 0.6, 3, ["P", "D_a_1_", "C"])[1:])
    ours = jt.simulate(EXPORTED, [0.3, 0.6], 2000, seed=0)
    assert_mean(ours.states - np.array(samples), 0)
