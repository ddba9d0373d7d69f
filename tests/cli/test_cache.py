"""The command's store of compiled code."""

import os

from jaxtau.cli import cache


def test_the_cache_drops_what_was_used_longest_ago(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 250)
    for name, used in (("a-cache", 3), ("b-cache", 1), ("c-cache", 2), ("notes", 0)):
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (used, 0))
    cache.trim(tmp_path)
    assert sorted(os.listdir(tmp_path)) == ["a-cache", "c-cache", "notes"]
