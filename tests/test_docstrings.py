"""The reference is built from these docstrings, so each public call documents its parameters, and its example runs."""

import doctest
import inspect
import re

import pytest

import prosknn
from tests.support import ROOT


def documented():
    for name in prosknn.__all__:
        if callable(thing := getattr(prosknn, name)):
            yield name, thing
            for member, method in inspect.getmembers(thing, inspect.isfunction):
                if not member.startswith("_") and method.__module__.startswith("prosknn"):
                    yield f"{name}.{member}", method


DOCUMENTED = dict(documented())
CALLS = [name for name in DOCUMENTED if re.match(r"Progressive|Client|load|\w+Bound|ExactProbability", name)]


@pytest.mark.parametrize("name", CALLS)
def test_every_parameter_is_described(name):
    section = inspect.getdoc(DOCUMENTED[name]).partition("Parameters\n----------\n")[2].partition("\n\n")[0]
    described = re.findall(r"\w+", " ".join(re.findall(r"^[*\w][^:\n]*", section, re.MULTILINE)))
    assert sorted(described) == sorted(set(inspect.signature(DOCUMENTED[name]).parameters) - {"self"})


@pytest.mark.parametrize("name", [name for name, thing in DOCUMENTED.items() if ">>>" in (thing.__doc__ or "")])
def test_an_example_gives_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(DOCUMENTED[name].__doc__, {}, name, None, None)
    assert doctest.DocTestRunner().run(example).failed == 0


def test_the_reference_has_every_public_name():
    pages = "".join(page.read_text() for page in (ROOT / "docs" / "reference").glob("*.md"))
    assert set(re.findall(r"^::: prosknn\.(\w+)", pages, re.MULTILINE)) == {n for n in DOCUMENTED if "." not in n}
