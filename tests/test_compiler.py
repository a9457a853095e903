import os
import subprocess
import sys

import pytest

from bitloop.blocks._errors import ToolError
from bitloop.sim import _compiler

DECLARATION = "int answer(void);"


def source(value):
    return f"int answer(void) {{ return {value}; }}"


def answer(value, **options):
    _compiler._load.cache_clear()
    return _compiler.load(source(value), DECLARATION, **options).lib.answer()


def start_process(value):
    script = f"from bitloop.sim._compiler import load; print(load({source(value)!r}, {DECLARATION!r}).lib.answer())"
    return subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, text=True)


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("BITLOOP_CACHE", str(tmp_path))
    return tmp_path


def test_the_cache_goes_by_content(cache):
    assert answer(1) == 1
    (built,) = cache.iterdir()
    identity = built.stat().st_ino, built.stat().st_mtime_ns
    assert answer(1) == 1
    assert (built.stat().st_ino, built.stat().st_mtime_ns) == identity
    assert answer(2) == 2
    assert [answer("VALUE", flags=[f"-DVALUE={value}"]) for value in (3, 4)] == [3, 4]
    assert len(list(cache.iterdir())) == 4


def test_racing_processes_both_get_a_whole_library(cache):
    processes = [start_process(5), start_process(5)]
    assert [process.communicate()[0] for process in processes] == ["5\n", "5\n"]
    assert len(list(cache.iterdir())) == 1


def test_a_truncated_library_is_built_again(cache):
    assert start_process(6).communicate()[0] == "6\n"
    (built,) = cache.iterdir()
    os.truncate(built, built.stat().st_size // 3)
    assert start_process(6).communicate()[0] == "6\n"


def test_a_missing_compiler_is_named(monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")
    with pytest.raises(ToolError, match="'no-such-compiler', named by CC, was not found"):
        answer(7)


def test_with_no_compiler_at_all_the_message_says_what_to_install(monkeypatch, cache):
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setenv("PATH", str(cache))
    monkeypatch.setitem(sys.modules, "ziglang", None)
    with pytest.raises(ToolError, match="Install gcc or clang"):
        answer(8)


def test_code_that_does_not_compile_leaves_nothing_behind(cache):
    with pytest.raises(ToolError, match=r"failed: .*undeclared"):
        answer("missing")
    assert not list(cache.iterdir())
