import errno
import json
import os
import signal

import pytest

from bitloop import ModelError
from bitloop._output import check_folder, write_folder


def write(folder, run, names=("a.c", "b.h")):
    return write_folder(folder, dict.fromkeys(names, run), "index.json", {"format_version": 1, "run": run})


def contents(folder):
    return {
        path.name: json.loads(path.read_text())["run"] if path.suffix == ".json" else path.read_text()
        for path in folder.iterdir()
    }


def test_a_run_replaces_the_last_runs_files_and_no_others(tmp_path):
    write(tmp_path, "old", ["a.c", "b.h", "stale.csv"])
    (tmp_path / "main.c").write_text("mine")
    write(tmp_path, "new")
    assert contents(tmp_path) == {"a.c": "new", "b.h": "new", "index.json": "new", "main.c": "mine"}


def test_a_file_that_is_not_ours_or_was_edited_is_kept(tmp_path):
    (tmp_path / "a.c").write_text("mine")
    write(tmp_path, "old", ["a.c", "b.h", "stale.csv"])
    for name in ("a.c", "stale.csv"):
        (tmp_path / name).write_text("edited")
    write(tmp_path, "new")
    kept = {"a.c.bak": "mine", "a.c.bak2": "edited", "stale.csv": "edited"}
    assert contents(tmp_path) == {"a.c": "new", "b.h": "new", "index.json": "new", **kept}


def test_an_index_cannot_reach_outside_its_folder(tmp_path):
    write(tmp_path / "out", "old")
    (tmp_path / "a.c").write_text("old")
    index = tmp_path / "out" / "index.json"
    index.write_text(index.read_text().replace('"a.c"', '"../a.c"'))
    write(tmp_path / "out", "new")
    assert (tmp_path / "a.c").read_text() == "old"


@pytest.mark.parametrize("step", range(9))
def test_a_failure_at_any_step_changes_nothing(tmp_path, monkeypatch, step):
    write(tmp_path, "old")
    before, calls = contents(tmp_path), []

    def failing(function):
        def call(*arguments):
            assert len({text for name, text in contents_now().items()}) <= 1  # never two runs at once
            calls.append(function)
            if len(calls) == step + 1:
                raise OSError(errno.ENOSPC, "No space left on device")
            return function(*arguments)

        return call

    def contents_now():
        return {name: (tmp_path / name).read_text() for name in ("a.c", "b.h") if (tmp_path / name).exists()}

    monkeypatch.setattr(os, "rename", failing(os.rename))
    monkeypatch.setattr(os, "fsync", failing(os.fsync))
    with pytest.raises(ModelError, match=r"No space left on device\. Nothing there was changed"):
        write(tmp_path, "new")
    assert contents(tmp_path) == before


def test_ctrl_c_waits_until_the_files_are_in_place(tmp_path, monkeypatch):
    write(tmp_path, "old")
    rename = os.rename
    monkeypatch.setattr(os, "rename", lambda *paths: (signal.raise_signal(signal.SIGINT), rename(*paths)))
    with pytest.raises(KeyboardInterrupt):
        write(tmp_path, "new")
    assert contents(tmp_path) == dict.fromkeys(["a.c", "b.h", "index.json"], "new")


def test_a_file_in_the_folders_place_is_refused(tmp_path):
    (tmp_path / "out").write_text("mine")
    with pytest.raises(ModelError, match="out is not a folder"):
        check_folder(tmp_path / "out" / "deeper")
