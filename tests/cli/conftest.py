import json

import pytest

from jaxjd.cli import main
from tests.support import ROOT

SAVED = ROOT / "tests" / "data" / "fit_format_1.json"


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(command, status=0):
        with pytest.raises(SystemExit) as ended:
            main([word.replace("SAVED", str(SAVED)) for word in command.split()])
        out, errors = capsys.readouterr()
        assert ended.value.code == status, errors
        return errors if status else json.loads(out) if "--json" in command else out

    return run
