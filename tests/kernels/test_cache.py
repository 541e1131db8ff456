"""A spoilt kernel cache costs a compilation, and never the job or a wrong answer."""

import errno
import importlib.util
import sys

import numba
import numpy as np
import pytest
from numba.core.caching import FunctionCache, IndexDataCacheFile, NullCache

from dvq.cli import compiling
from dvq.kernels import jit


@pytest.fixture
def compiled(tmp_path, monkeypatch):
    """The result of a kernel that adds to 1, and whether it came from the cache, as in a new process."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr("sys.dont_write_bytecode", True)

    def call(number):
        (path := tmp_path / "adding.py").write_text(f"def add(x):\n    return x + {number}\n")
        spec = importlib.util.spec_from_file_location("adding", path)
        spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
        monkeypatch.setitem(sys.modules, "adding", module)
        jit._stamp.cache_clear()
        return (add := jit.kernel(module.add))(1), bool(add.stats.cache_hits)

    return call


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_file_is_compiled_again(compiled, tmp_path, suffix):
    assert compiled(1) == (2, False)
    (file,) = tmp_path.rglob(f"*.{suffix}")
    whole = file.read_bytes()
    half = len(whole) // 2
    for damaged in (b"", whole[:half], whole[:half] + bytes(64) + whole[half + 64 :]):
        file.write_bytes(damaged)
        assert [compiled(1), compiled(1)] == [(2, False), (2, True)]


def test_an_older_kernel_is_not_run_after_a_full_disk(compiled, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    compiled(1)
    monkeypatch.setattr(IndexDataCacheFile, "_save_data", full)
    assert [compiled(5), compiled(5)] == [(6, False)] * 2


@pytest.mark.parametrize("terminal", [True, False])
def test_a_terminal_is_told_of_compiling_but_not_of_loading(compiled, monkeypatch, terminal):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    monkeypatch.setattr(compiling, "_LINE_SECONDS", 0)
    lines = []
    with compiling.announced(lines.append):
        assert [compiled(1), compiled(1), compiled(2)] == [(2, False), (2, True), (3, False)]
    assert len(lines) == 2 * terminal and lines[1:] == ["Compiling kernel 2: adding.add"] * terminal


def test_a_log_of_progress_is_told_once(compiled):
    lines = []
    with compiling.announced(lines.append, lambda: True):
        assert [compiled(1), compiled(2)] == [(2, False), (3, False)]
    assert len(lines) == 1 and lines[0].startswith("Compiling kernels")


def test_the_private_parts_of_numba_that_jit_uses_still_work():
    """If this fails, numba has changed: mend dvq/kernels/jit.py, which alone uses them."""

    def allocating():
        return np.zeros(3).sum()

    assert isinstance(numba.njit(allocating)._cache, NullCache)
    cache = jit.kernel(allocating)._cache
    assert FunctionCache(allocating)._cache_file._source_stamp != cache._cache_file._source_stamp
    for name in ("_load_index", "_dump", "save", "load"):
        assert callable(getattr(IndexDataCacheFile, name))
    assert callable(cache._load_overload)
    with pytest.raises(numba.TypingError, match="zeros"):
        jit.kernel(allocates=False)(allocating)()


def test_kernels_that_cannot_be_cached_say_so_once(compiled, monkeypatch, caplog):
    def unwritable(_):
        raise RuntimeError("cannot cache function: no locator available")

    monkeypatch.setattr(jit, "_SharedCache", unwritable)
    jit._say_uncached.cache_clear()
    with caplog.at_level("INFO", "dvq"):
        assert [compiled(1), compiled(1)] == [(2, False)] * 2
    assert caplog.text.count("NUMBA_CACHE_DIR") == 1
