"""The help reads whole, and the manual runs as written: its `sh` and `python` blocks here, in a folder of their own."""

import re
import shlex
from pathlib import Path

import pytest
from typer.main import get_command

from prosknn.cli.app import app
from tests.support import ROOT, run_prosknn, run_python

COMMANDS = get_command(app).commands
PAGES = {str(page.relative_to(ROOT)): page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md")))}
SAID = {}  # by each line that has been run


def blocks(page, *languages):
    found = re.findall(r"^```(\w*)\n(.*?)^```", PAGES[page].read_text(), re.DOTALL | re.MULTILINE)
    return [(language, text) for language, text in found if language in languages]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("manual")


@pytest.fixture
def follow(prosknn, folder, monkeypatch):
    """Runs a page, and returns what its commands said. A line that an earlier page ran is not run again."""
    monkeypatch.chdir(folder)
    monkeypatch.delenv("PROSKNN_BROKER", raising=False)
    monkeypatch.setenv("PROSKNN_STORE", str(folder / "store"))
    variables = {}

    def expanded(word):
        matches = sorted(map(str, Path().glob(word))) if "*" in word else []
        return matches or [variables.get(word, word)]

    def run_line(line):
        variable, line = re.fullmatch(r"(?:(\w+)=\$\()?(.*?)\)?", line.partition("  #")[0].strip()).groups()
        program, *arguments = (word for given in shlex.split(line) for word in expanded(given))
        if line in SAID:
            return SAID[line]
        if program == "python":
            finished = run_python(ROOT / arguments[0], *arguments[1:], cwd=folder)
            assert finished.returncode == 0, finished.stderr
            return SAID.setdefault(line, finished.stdout + finished.stderr)
        assert program == "prosknn"
        finished = prosknn(*arguments)
        variables[f"${variable}"] = finished.out.strip()
        return SAID.setdefault(line, finished.out + finished.err)

    def run_page(page):
        said = []
        for language, text in blocks(page, "sh", "python"):
            if language == "python":
                exec(text, {})
            else:
                said += map(run_line, text.splitlines())
        return "".join(said)

    return run_page


def test_the_readme_stops_early(follow):
    said = follow("README.md")
    assert float(re.search(r"scanning ([\d.]+)% of", said)[1]) < 25
    assert "With 95% confidence, at most 1% of these labels" in said


@pytest.mark.parametrize("page", [page for page in PAGES if page != "README.md" and blocks(page, "sh", "python")])
def test_a_page_runs_as_written(follow, page):
    follow("docs/index.md")
    follow(page)  # which asserts that each command succeeds


def test_the_list_of_commands_cuts_no_summary_short():
    listing = run_prosknn("--help", env={"COLUMNS": "80"}).stdout.partition("Commands:\n")[2].splitlines()
    assert [line.split()[0] for line in listing] == list(COMMANDS)
    assert [line for line in listing if line.endswith("...")] == []


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "bash")])
def test_a_command_that_cannot_be_run_here_parses(page):
    for _, text in blocks(page, "bash"):
        for line in re.findall(r"^prosknn ([^&\n]*)", text, re.MULTILINE):
            name, *arguments = shlex.split(line, comments=True)
            assert COMMANDS[name].make_context(name, arguments).args == []
