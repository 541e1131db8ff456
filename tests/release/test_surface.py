"""Whatever a release offered to programs is still offered."""

import json

import pytest

from tests.conftest import ROOT
from tests.release.offered import offered
from tests.release.surface import surface

RELEASES = sorted((ROOT / "tests/fixtures").glob("surface-*.json"))


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_no_name_flag_or_job_key_goes_away(release):
    now = surface()["names"]
    before = json.loads(release.read_text())["names"]
    assert [group for group, names in before.items() if not names] in ([], ["dvq compile"])  # It has no flag.
    for group, names in before.items():
        assert set(names) <= set(now[group]), group


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_every_released_call_still_binds(release):
    now = surface()["signatures"]
    for name, before in json.loads(release.read_text())["signatures"].items():
        for key, was in before.items():
            assert was["position"] in (None, now[name][key]["position"]), (name, key)
            assert was["default"] in ("required", now[name][key]["default"]), (name, key)
        assert all(now[name][key]["default"] != "required" for key in now[name].keys() - before.keys()), name


def test_no_choice_step_key_route_or_member_of_a_result_goes_away(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    files = list((ROOT / "tests/fixtures").glob("offered-*.txt"))
    before = {line for path in files for line in path.read_text("utf-8").splitlines()}
    assert "GET /dvq.json[][state]" in before
    assert sorted(before - offered()) == []
