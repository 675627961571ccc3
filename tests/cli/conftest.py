import json
from typing import NamedTuple

import pytest

from randqlp._cli.main import run


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out, parse_constant=pytest.fail)


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Run randqlp in an empty folder."""
    monkeypatch.chdir(tmp_path)
    return lambda *words: Outcome(run([str(word) for word in words]), *capsys.readouterr())
