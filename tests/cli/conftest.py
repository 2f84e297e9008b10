import csv
import io
import sys
from types import SimpleNamespace

import pytest

from prosknn.cli import main


@pytest.fixture
def prosknn(capsys, monkeypatch, tmp_path):
    """Run a command in this process, in a folder of its own."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, fails=False):
        monkeypatch.setattr(sys, "argv", ["prosknn", *map(str, arguments)])
        with pytest.raises(SystemExit) as exit_:
            main()
        out, err = capsys.readouterr()
        code = exit_.value.code
        assert bool(code) == fails, (code, err)
        return SimpleNamespace(out=out, err=err, code=code, rows=list(csv.DictReader(io.StringIO(out))))

    return run
