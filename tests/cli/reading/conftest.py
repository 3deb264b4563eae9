import json
import shlex

import pytest

from command_line import main


@pytest.fixture
def run(capsys):
    def run(path, flags, status=0):
        assert main(["fit", str(path), "--json", *shlex.split(flags)]) == status
        out, err = capsys.readouterr()
        return json.loads(out) if status == 0 else None, err

    return run
