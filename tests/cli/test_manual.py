"""The help reads whole, and the manual's command lines are ones that the commands take."""

import re
import shlex

import pytest
from typer.main import get_command

from prosknn.cli.app import app
from tests.support import ROOT, run_prosknn

COMMANDS = get_command(app).commands
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def command_lines():
    for page in PAGES:
        for block in re.findall(r"^```\w*\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE):
            for line in re.findall(r"^(?:\$ |\w+=\$\()?prosknn ([^)\n]*)", block, re.MULTILINE):
                yield pytest.param(line, id=f"{page.name}: {line.partition('#')[0].strip()}")


def test_the_list_of_commands_cuts_no_summary_short():
    listing = run_prosknn("--help", env={"COLUMNS": "80"}).stdout.partition("Commands:\n")[2].splitlines()
    assert [line.split()[0] for line in listing] == list(COMMANDS)
    assert [line for line in listing if line.endswith("...")] == []


@pytest.mark.parametrize("line", list(command_lines()))
def test_a_command_line_in_the_manual_parses(line):
    name, *arguments = shlex.split(line, comments=True)
    assert COMMANDS[name].make_context(name, arguments).args == []
