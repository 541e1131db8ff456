"""A run on vectors passes through no picture code. `lint-imports` checks the imports; this, real runs."""

import json
import os
import subprocess
import sys

from tests.conftest import ROOT


def test_no_verb_loads_picture_code_for_vectors(tmp_path):
    command = [sys.executable, "-m", "tests.release.without_pictures"]
    environment = os.environ | {"PYTHONPATH": str(ROOT), "XDG_STATE_HOME": str(tmp_path)}
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout.splitlines()[-1]) == {"the control": ["dvq.pictures"]}
