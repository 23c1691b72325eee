"""Where files go, and who can read them."""

import os
import stat
from pathlib import Path

import pytest
from numpy.testing import assert_array_equal

import gpflow_vf as vf
from gpflow_vf._storage.paths import local_path, replacing

from ..toy import build

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")


@pytest.fixture(scope="module")
def model():
    return build("exact")


@pytest.fixture
def umask():
    old = os.umask(0o022)
    yield
    os.umask(old)


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


@pytest.mark.parametrize("url", ["ram://bucket/m", Path("ram://bucket/m"), "made+up::other://m"])
def test_a_url_is_refused_and_nothing_is_written(model, url, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for call in (vf.save, vf.export_saved_model, lambda _, url: vf.load(url)):
        with pytest.raises(ValueError, match=r"is a URL.*Use a local path"):
            call(model, url)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("name", ["C:/models/m.vf", "run-12:30.vf", "/data/ram:/m.vf"])
def test_a_colon_alone_makes_no_url(name):
    assert local_path(name) == Path(name)


@posix
def test_a_tilde_is_the_home_folder(model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    vf.save(model, "~/m.vf")
    assert (tmp_path / "home" / "m.vf").is_file()
    assert vf.load("~/m.vf").num_levels == 2


def test_the_longest_legal_name(model, tmp_path):
    path = tmp_path / ("m" * 255)
    vf.save(model, path)
    assert_array_equal(vf.load(path).level_data[0][0], model.level_data[0][0])


@posix
@pytest.mark.parametrize("old", [0o600, 0o640, 0o666, 0o400], ids=oct)
def test_a_file_keeps_its_mode(model, old, tmp_path, umask):
    path = tmp_path / "m.vf"
    vf.save(model, path)
    assert mode(path) == 0o644
    path.chmod(old)
    os.utime(path, (0, 0))
    vf.save(model, path)
    assert mode(path) == old
    assert path.stat().st_mtime > 0


@posix
def test_the_unfinished_file_is_never_more_widely_readable(tmp_path, umask, monkeypatch):
    path, at_creation = tmp_path / "m.vf", []
    path.touch(0o600)
    monkeypatch.setattr(os, "chown", lambda partial, *_: at_creation.append(mode(partial)))
    with replacing(path):
        assert [mode(entry) for entry in tmp_path.iterdir()] == [0o600, 0o600]
    assert set(at_creation) == {0o600}


@posix
@pytest.mark.parametrize("allowed", [True, False])
def test_the_groups_rights_never_pass_to_another_group(model, allowed, tmp_path, monkeypatch):
    path = tmp_path / "m.vf"
    path.touch()
    path.chmod(0o664)
    own = path.stat().st_gid
    other = next((group for group in os.getgroups() if group != own), own + 1)
    try:
        os.chown(path, -1, other)
    except OSError:
        pytest.skip("needs a second group")

    def refuse(*_):
        raise PermissionError

    if not allowed:
        monkeypatch.setattr(os, "chown", refuse)
    vf.save(model, path)
    assert (path.stat().st_gid, mode(path)) == ((other, 0o664) if allowed else (own, 0o644))
