from pathlib import Path

import jax
import libsbml
import numpy as np
import pytest

import kacjax as kj
from kacjax.io import mathml
from tests.helpers import assert_mean

KEY = jax.random.key(0)
EXAMPLE = Path(__file__).parents[2] / "examples" / "birth_death.xml"
COMP = "http://www.sbml.org/sbml/level3/version1/comp/version1"


class Model:
    """The birth-death example, to be edited."""

    def __init__(self, path):
        self.document, self.path = libsbml.readSBMLFromFile(str(EXAMPLE)), path
        self.sbml = self.document.getModel()

    def add(self, kind, parent=None, math=None, **settings):
        element = getattr(parent or self.sbml, f"create{kind}")()
        for name, value in settings.items():
            getattr(element, f"set{name}")(value)
        if math:
            element.setMath(libsbml.parseL3Formula(math))
        return element

    def law(self, reaction, math):
        law = self.sbml.getReaction(reaction).getKineticLaw()
        law.setMath(libsbml.parseL3Formula(math))
        return law

    def species(self, name, **settings):
        plain = {"HasOnlySubstanceUnits": True, "BoundaryCondition": False, "Constant": False}
        return self.add("Species", Id=name, Compartment="cell", **plain | settings)

    def event(self, trigger, at_trigger=True, persistent=True, at_start=False, **assignments):
        event = self.add("Event", UseValuesFromTriggerTime=at_trigger)
        self.add("Trigger", event, trigger, InitialValue=at_start, Persistent=persistent)
        for name, math in assignments.items():
            self.add("EventAssignment", event, math, Variable=name)
        return event

    def read(self):
        libsbml.writeSBMLToFile(self.document, str(self.path))
        return kj.read_sbml(self.path)


@pytest.fixture
def model(tmp_path):
    return Model(tmp_path / "model.xml")


@pytest.mark.parametrize("level", [(3, 2), pytest.param((2, 4), marks=pytest.mark.slow)])
def test_compartments_functions_assignments_and_local_parameters(model, level):
    model.sbml.getCompartment(0).setSize(4)
    model.sbml.getSpecies("X").setHasOnlySubstanceUnits(False)
    model.species("Food", InitialConcentration=0.625, BoundaryCondition=True)
    model.species("Twice", HasOnlySubstanceUnits=False)
    model.add("FunctionDefinition", math="lambda(a, b, a * b)", Id="product")
    model.add("Parameter", Id="supply", Constant=False)
    model.add("AssignmentRule", math="product(Food, 8)", Variable="supply")
    model.add("AssignmentRule", math="2 * X", Variable="Twice")
    model.add("InitialAssignment", math="supply / 4", Symbol="X")
    model.add(
        "Reactant", model.sbml.getReaction("Birth"), Species="Food", Stoichiometry=1, Constant=True
    )
    model.law("Birth", "supply")
    model.add("LocalParameter", model.law("Death", "birth * X * cell"), Id="birth", Value=0.5)
    assert model.document.setLevelAndVersion(*level, False)
    net = model.read()
    assert (net.initial, net.derived, net.parameters["Death.birth"]) == (
        (20,),
        ("Food", "Twice"),
        0.5,
    )
    run = kj.replicate(lambda key: kj.jump.react(key, net, 2.0), KEY, 20_000)
    assert_mean(run.counts, 40 - 20 * np.exp(-1), 0.2)
    np.testing.assert_array_equal(run.derived, np.c_[np.full(20_000, 2.5), 2 * run.counts])
    with pytest.raises(ValueError, match="Food cannot be changed"):
        kj.jump.react(KEY, net, 1.0, parameters={"Food": 1.0})


def test_the_order_and_timing_of_events(model):
    for name in "ABCDEF":
        model.species(name, InitialAmount=0)
    model.event("time >= 1", A="5")
    model.event("time >= 1", B="A + 1")
    model.event("time >= 1", at_trigger=False, C="A + 1")
    model.event("time >= 1 && A < 1", persistent=False, D="1")
    model.event("C > 5", E="E + 1")
    model.event("time > 1", A="7")
    model.event("X > 0", at_start=True, F="9")
    model.event("X > 0", F="F + 1")
    counts = kj.jump.react(KEY, model.read(), [0.0, 1.0, 2.0]).counts[:, 1:]
    assert counts.tolist() == [[0, 0, 0, 0, 0, 1], [5, 1, 6, 0, 1, 1], [7, 1, 6, 0, 1, 1]]


@pytest.mark.parametrize("sampler", ["direct", pytest.param("tree", marks=pytest.mark.slow)])
def test_events_change_rates_and_catch_every_crossing(model, sampler):
    model.species("Rounds", InitialAmount=0)
    model.law("Birth", "100 * birth")
    model.law("Death", "0")
    model.event("X >= 103", X="100", Rounds="Rounds + 1")
    model.sbml.getParameter("birth").setConstant(False)
    model.event("time > 0.7", birth="0.3")
    net = model.read()
    run = kj.replicate(lambda key: kj.jump.react(key, net, 2.0, sampler=sampler), KEY, 20_000)
    assert set(np.unique(run.counts[:, 0])) == {100, 101, 102}
    assert_mean(run.counts @ np.array([1, 3]) - 100, 10 * 0.7 + 30 * 1.3, 0.3)


@pytest.mark.parametrize(
    ("formula", "value"),
    [
        ("-(2 + 3) * 4 / 8 - 1", -3.5),
        ("2^3 + pow(4, 0.5) + sqrt(9) + root(3, 27)", 16),
        ("ln(exp(2)) + log10(100) + log(2, 8)", 7),
        ("floor(2.5) + ceil(2.5) + abs(-1) + factorial(4) + 1e-2 + cos(pi)", 29.01),
        ("piecewise(1, 2 < 1, 2, 1 < 2 && !(1 == 2), 3)", 2),
        ("floor(log10(1000)) + floor(log(2, 8))", 6),
        ("piecewise(1, xor(true, true) || false, 3)", 3),
        ("min(3, 2, 5) + max(1, 4) + rem(7, 4) + quotient(7, 2)", 12),
    ],
)
def test_math(formula, value):
    tree = libsbml.readMathMLFromString(
        libsbml.writeMathMLToString(libsbml.parseL3Formula(formula))
    )
    expression = mathml.translate(tree, None, {})
    assert mathml.evaluate(expression, None, np) == pytest.approx(value)
    assert float(mathml.Formula(expression)((), ())) == pytest.approx(value, rel=1e-5)


def _reversible(m, law="cell * (birth * X - death * X^2)"):
    m.sbml.getReaction("Birth").setReversible(True)
    m.law("Birth", law)


@pytest.mark.parametrize(
    ("cause", "edit"),
    [
        ("rateRule", lambda m: m.add("RateRule", math="1", Variable="birth")),
        ("algebraicRule", lambda m: m.add("AlgebraicRule", math="birth - 1")),
        ("constraint", lambda m: m.add("Constraint", math="X > 0")),
        ("delay", lambda m: m.add("Delay", m.event("X > 1", X="1"), "2")),
        ("priority", lambda m: m.add("Priority", m.event("X > 1", X="1"), "2")),
        ("conversionFactor", lambda m: m.sbml.setConversionFactor("birth")),
        ("depends on time", lambda m: m.law("Birth", "X * sin(time)")),
        ("function delay", lambda m: m.law("Birth", "delay(X, 1)")),
        ("nothing is not a", lambda m: m.law("Birth", "nothing * X")),
        ("may use time only", lambda m: m.event("sin(time) > 0", X="1")),
        ("to compartment cell", lambda m: m.event("X > 1", cell="2")),
        ("reversible", _reversible),
        ("reversible", lambda m: _reversible(m, "X - 50")),
        ("which is constant", lambda m: m.event("X > 1", birth="2")),
        ("value is inf", lambda m: m.add("InitialAssignment", math="factorial(200)", Symbol="X")),
        ("stoichiometry of X", lambda m: m.sbml.getReaction(0).getProduct(0).setStoichiometry(1.5)),
        ("whole number", lambda m: m.sbml.getSpecies(0).setInitialAmount(2.5)),
        ("in molecules", lambda m: m.sbml.getSpecies(0).setInitialAmount(1e-20)),
        ("has no value", lambda m: m.sbml.getParameter(0).unsetValue()),
        ("in terms of itself", lambda m: m.add("AssignmentRule", math="birth", Variable="birth")),
    ],
)
def test_what_is_unsupported_is_refused_by_name_and_line(model, cause, edit):
    edit(model)
    with pytest.raises(ValueError, match=rf"model.xml: line \d+: .*{cause}"):
        model.read()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_files_as_people_save_them(encoding, tmp_path):
    path = tmp_path / "saved.xml"
    path.write_bytes(("\n" + EXAMPLE.read_text()).replace("\n", "\r\n").encode(encoding))
    assert kj.read_sbml(path).parameters == {"birth": 0.1, "death": 0.11}


@pytest.mark.parametrize(
    ("cause", "spoil"),
    [
        ("line", lambda text: text[:900]),
        ("line", lambda text: text.replace('value="0.1"', 'value="0,1"')),
        ("not an SBML file", lambda text: ""),
        (
            "package comp",
            lambda text: text.replace("<sbml ", f'<sbml xmlns:comp="{COMP}" comp:required="true" '),
        ),
    ],
)
def test_broken_files(cause, spoil, tmp_path):
    path = tmp_path / "broken.xml"
    path.write_text(spoil(EXAMPLE.read_text()))
    with pytest.raises(ValueError, match=cause):
        kj.read_sbml(path)


def test_a_first_passage_time_keeps_its_digits_and_huge_counts_ask_for_float64(model):
    model.species("T", InitialAmount=0, BoundaryCondition=True)
    model.law("Birth", "0")
    model.event("X < 1", T="time")
    net = model.read()

    def one(key, start):
        return kj.jump.react(key, net, 1e9, initial={"X": start})

    assert_mean(kj.replicate(one, KEY, 10_000, args=(1,)).derived, 1 / 0.11, 0.5)
    failed = kj.replicate(one, KEY, 1, args=(2**24 + 1,), on_failure="ignore")
    assert failed.status == kj.Status.PRECISION_LIMIT


def test_a_rational_stoichiometry_is_refused(model):
    assert model.document.setLevelAndVersion(2, 4, False)
    model.document.getModel().getReaction(0).getProduct(0).setStoichiometry(3)
    model.document.getModel().getReaction(0).getProduct(0).setDenominator(2)
    with pytest.raises(ValueError, match="stoichiometry"):
        model.read()
