"""`krausen import`, the file that it writes, and an SBML file in the other commands."""

import json
import re
from pathlib import Path
from xml.sax.saxutils import escape

import numpy as np
import pytest
from sbml_models import compartment, math, model, parameter, reaction, species, tag

import krausen
from krausen.cli.main import run


def unit(name, kind, scale=0, multiplier=1):
    part = tag("unit", kind=kind, exponent=1, scale=scale, multiplier=multiplier)
    return tag("unitDefinition", tag("listOfUnits", part), id=name)


# Cells turn sugar into half as much product, at a rate that is first order in the sugar.
CULTURE = model(
    *(unit("mmol", "mole", scale=-3), unit("minute", "second", multiplier=60)),
    compartment("broth", 2),
    species("sugar", "broth", concentration=10, name="D-glucose"),
    species("product", "broth", concentration=0),
    species("oxygen", "broth", concentration=1, boundary=True),
    parameter("k", 0.25),
    reaction("uptake", "k*oxygen*sugar*broth", {"sugar": -1, "product": 0.5}),
    tag("constraint", math("sugar <= 50")),
    **{"substanceUnits": "mmol", "extentUnits": "mmol", "timeUnits": "minute", "volumeUnits": "litre"},
)


@pytest.fixture
def command(saved, capsys, tmp_path, monkeypatch):
    """Runs a command beside model.xml, and gives its status and its JSON."""
    saved(CULTURE)
    monkeypatch.chdir(tmp_path)

    def invoke(line):
        status = run([*line.split(), "--json"])
        return status, json.loads(capsys.readouterr().out)

    return invoke


def test_the_file_has_the_model_s_names_units_and_labels(command):
    status, answer = command("import model.xml --out problem.yaml --duration 8")
    text = Path("problem.yaml").read_text(encoding="utf-8")

    assert (status, answer["states"], answer["expressions"]) == (0, ["sugar", "product"], ["uptake"])
    assert "    sugar: {initial: 10, min: 0, unit: mmol/L, rate: -uptake/broth}  # D-glucose\n" in text
    assert "    uptake: k*oxygen*sugar*broth  # sugar -> 0.5 product [mmol/min]\n" in text
    assert "horizon: {duration: 8, steps: 100, time_unit: min}" in text
    assert krausen.load("problem.yaml") == krausen.load("model.xml", duration=8)


def test_other_commands_take_the_model_and_a_duration(command):
    _, answer = command("simulate model.xml --duration 4 --set k=0.5")
    assert answer["states"]["sugar"][-1] == pytest.approx(10 * np.exp(-2))
    assert command("check model.xml")[1]["horizon"]["duration"] == 100
    assert command("check yeast-fed-batch --duration 12")[1]["horizon"]["duration"] == 12


@pytest.mark.parametrize("line", ["solve model.xml", "control model.xml", "simulate model.xml --set sugar=5"])
def test_a_remedy_that_needs_a_problem_file_says_how_to_get_one(command, line):
    status, answer = command(line)
    assert status == 2
    assert "`krausen import`" in answer["message"]


def test_with_a_control_and_its_stubs_in_force_the_file_is_solved(command):
    _, answer = command("import model.xml --control oxygen=0:2 --duration 4")
    problem = krausen.loads(re.sub(r"^# (?=objective|constraints|  )", "", answer["text"], flags=re.MULTILINE))
    result = krausen.solve(problem, steps=4)

    assert (problem.controls[0].guess, [each.text for each in problem.path_constraints]) == (1, ["sugar <= 50"])
    assert (result.status, result.objective) == ("optimal", pytest.approx(5 * (1 - np.exp(-2)), rel=1e-4))


def test_a_fed_batch_keeps_its_balances(command):
    _, answer = command("import model.xml --fed-batch broth,sugar=100 --volume 3:9 --set sugar=20 --duration 4")
    simulation = krausen.simulate(krausen.loads(answer["text"]), {"F": 0.5})
    states = simulation.states
    # The amount of sugar follows n' = 100 F - k n.
    amount = 200 - 140 * np.exp(-0.25 * simulation.time)

    assert states["V"] == pytest.approx(3 + 0.5 * simulation.time)
    assert states["sugar"] * states["V"] == pytest.approx(amount)
    assert states["product"] * states["V"] == pytest.approx((60 + 50 * simulation.time - amount) / 2, abs=1e-7)


def test_the_feed_of_a_species_in_substance_units_is_a_concentration(command, saved):
    """Equal volumes at 2 and at 10 mix to 6, which is 24 in the compartment."""
    saved(model(compartment("c", 4), species("salt", amount=8, as_amount=True)))
    _, answer = command("import model.xml --fed-batch salt=10 --duration 1")
    assert krausen.simulate(krausen.loads(answer["text"]), {"F": 1}).states["salt"][-1] == pytest.approx(24)


def test_a_species_that_the_vessel_leaves_out_or_sets_free_is_noted(command):
    notes = " ".join(command("import model.xml --fed-batch sugar=100,oxygen")[1]["notes"])
    assert "does not dilute product" in notes
    assert "oxygen is fixed in the model" in notes


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--control sugar=0:1", "not on the boundary"),
        ("--control oxygn=0:1", "Did you mean 'oxygen'"),
        ("--control k=1", "not two numbers"),
        ("--control k=2:1", "larger number first"),
        ("--fed-batch sugar", "the feed holds nothing"),
        ("--fed-batch k=1", "is a parameter"),
        ("--fed-batch oxygen=1 --control oxygen=0:1", "is a control"),
        ("--fed-batch sugar=1 --volume 0:1", "must start above 0"),
        ("--feed 0:1", "vessel of --fed-batch"),
        ("--set uptake=1", "is a reaction"),
        ("--duration 0", "above 0"),
        ("--out model.xml --force", "the model itself"),
    ],
)
def test_a_wrong_option_is_named(command, options, cause):
    status, answer = command(f"import model.xml {options}")
    assert (status, cause in answer["message"]) == (2, True), answer


def test_an_edited_file_is_replaced_only_by_force(command):
    line = "import model.xml --out problem.yaml"
    assert [command(line)[0], command(line)[0]] == [0, 0]
    Path("problem.yaml").write_text("my edits")
    assert (command(line)[0], Path("problem.yaml").read_text()) == (2, "my edits")
    assert (command(f"{line} --force")[0], krausen.load("problem.yaml").name) == (0, "main")


@pytest.mark.parametrize(
    "words", ['a: "b" #c', "x\nobjective: {a: 1}", "x\u2028y: \x85z", "*a &b !c", "null", "- é " * 40]
)
def test_names_and_notes_stay_text(saved, words):
    name = escape(words, {'"': "&quot;", "\n": "&#10;"})
    notes = tag("notes", tag("p", name, xmlns="http://www.w3.org/1999/xhtml"))
    problem = krausen.load(saved(model(parameter("k", 1, name=name), name=name, notes=notes)))

    assert problem.name == problem.description == " ".join(words.split())
    assert ([each.name for each in problem.parameters], problem.objective) == (["k"], None)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "iso-8859-1"])
def test_a_file_reads_alike_in_any_encoding_and_under_any_ending(saved, tmp_path, encoding):
    text = CULTURE.replace('id="main"', 'name="Gärung"')
    path = tmp_path / "download"
    path.write_text(text.replace("UTF-8", encoding.removesuffix("-sig")), encoding=encoding, newline="\r\n")
    assert krausen.load(path) == krausen.load(saved(text))
