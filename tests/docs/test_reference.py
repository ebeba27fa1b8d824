"""Holds the manual to the product: links, commands, options and names, also where an example cannot be run."""

import json
import re
import shlex
import subprocess
import sys
from functools import cache

import jsonschema
import manual
import pytest
import typer
from google.protobuf.json_format import Parse
from manual import PAGES, ROOT
from ruamel.yaml import YAML

import krausen
from krausen.cli.main import _application
from krausen.rpc.v1 import jobs_pb2, sessions_pb2

SERVICES = ("krausen-coordinator", "krausen-solver", "krausen-operator")
every_page = pytest.mark.parametrize("page", PAGES)


def walk(command, path=()):
    yield " ".join(path), command
    for name, child in getattr(command, "commands", {}).items():
        yield from walk(child, (*path, name))


COMMANDS = dict(walk(typer.main.get_command(_application())))


def options(command):
    return {flag: each for each in COMMANDS[command].params for flag in each.opts if flag.startswith("--")}


def flags_in(text):
    return set(re.findall(r"(?<![\w-])--[a-z][a-z-]*", text))


@cache
def service_flags(program):
    command = [sys.executable, "-m", program.replace("-", "_"), "--help"]
    return flags_in(subprocess.run(command, capture_output=True, text=True, check=True, timeout=60).stdout)


def prose(page):
    return manual.FENCE.sub("", manual.text(page))


def links(page):
    return re.findall(r"\]\((?!\w+:)([^)#]*)#?([^)]*)\)", prose(page))


def anchors(page):
    headings = re.findall(r"^#+ (.*)$", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@every_page
def test_links_and_anchors_lead_somewhere(page):
    for file, anchor in links(page):
        target = PAGES[page].parent / file if file else PAGES[page]
        assert target.exists()
        assert not anchor or anchor in anchors(target.name), f"{file}#{anchor}"


def test_the_readme_lists_every_page():
    table = manual.text("README.md").partition("## Manual")[2]
    assert sorted(re.findall(r"\(docs/(.*?)\)", table)) == sorted(set(PAGES) - {"README.md"})


def test_the_python_page_lists_the_public_names():
    tables = "".join(line for line in prose("python.md").splitlines() if line.startswith("|"))
    named = set(re.findall(r"`([A-Z]\w+)`", tables)) | set(re.findall(r"`(\w+)\(", tables))
    assert named - {"ValueError"} == set(krausen.__all__)
    assert all(getattr(krausen, name).__doc__ for name in krausen.__all__)


def test_the_index_lists_every_command():
    listed = set()
    for cell in re.findall(r"^\| (`krausen .*?) \|", manual.text("command-line.md"), re.MULTILINE):
        first, *more = re.findall(r"`(?:krausen )?([a-z][a-z -]*[a-z])", cell)
        listed |= {first, *(f"{first.split()[0]} {name}" for name in more)}
    assert listed - {"krausen --version"} == {
        name for name, command in COMMANDS.items() if not hasattr(command, "commands")
    }


def test_a_shared_option_is_where_the_index_says_and_looks_the_same():
    rows = re.findall(r"^\| `(--[a-z-]+) (\S+)` \| (.*?) \|", manual.text("command-line.md"), re.MULTILINE)
    assert rows
    for flag, metavar, cell in rows:
        having = {name: options(name)[flag].metavar for name in COMMANDS if flag in options(name)}
        # The importer writes one file, and not a folder of results.
        having.pop("import" if flag == "--out" else "", None)
        # A group stands for its commands.
        shown = {name for name in having if " " not in name or name.split()[0] not in having}
        assert (shown, set(having.values())) == (set(re.findall(r"`(.*?)`", cell)), {metavar})
    assert [name for name in COMMANDS if "--json" not in options(name)] == ["", "record"]


def test_options_and_the_manual_know_each_other():
    real = set().union(*map(options, COMMANDS), *map(service_flags, SERVICES))
    assert real - flags_in("".join(map(manual.text, PAGES))) == set()
    # The page on performance has the benchmarks' options.
    ours = "".join(prose(page) for page in PAGES if page != "performance.md")
    assert flags_in(" ".join(re.findall(r"`(?:krausen|--).*?`", ours))) - real == set()


@every_page
def test_shell_examples_name_real_options_files_and_targets(page):
    script = "\n".join(manual.shell_lines(page))
    subprocess.run(["sh", "-n"], input=script, text=True, check=True)
    for program, rest in re.findall(r"(?:^|-- +|=\S+ )(krausen\S*) (.*)$", script, re.MULTILINE):
        if program in SERVICES:
            assert flags_in(rest) <= service_flags(program)
        elif program == "krausen" and not rest.startswith("-"):
            words = shlex.split(rest, comments=True)
            command = " ".join(words[:2]) if " ".join(words[:2]) in COMMANDS else words[0]
            assert flags_in(" ".join(words)) <= options(command).keys()
    for path in re.findall(r"\b(?:k8s|charts|tests)/[\w./-]+", script):
        assert (ROOT / path).exists()
    for target in re.findall(r"`make ([a-z-]+)", prose(page)) + re.findall(r"(?m)^make ([a-z-]+)", script):
        assert f"\n{target}:" in (ROOT / "Makefile").read_text()


@pytest.mark.parametrize(("page", "messages"), [("jobs.md", jobs_pb2), ("sessions.md", sessions_pb2)])
def test_calls_without_python_fit_the_contract(page, messages):
    calls = re.findall(r"^call (\w+) '(.*)'$", manual.text(page), re.MULTILINE)
    assert calls
    for method, request in calls:
        assert Parse(request, getattr(messages, f"{method}Request")()).ListFields()


def test_the_charts_values_fit_its_schema():
    (block,) = (each for each in manual.blocks("kubernetes.md", "yaml") if "\nnetworkPolicy:" in each)
    chart, yaml = ROOT / "charts/krausen", YAML(typ="safe")
    values, changes = yaml.load(chart / "values.yaml"), yaml.load(block)
    for key, change in changes.items():
        values[key] |= change
    jsonschema.validate(values, json.loads((chart / "values.schema.json").read_text()))
