"""Batches cover each path exactly once."""

import pytest

import jaxtau as jt
from jaxtau.engine import batches


@pytest.mark.parametrize("change", [lambda r: r[1:], lambda r: r[:-1], lambda r: [r[0], *r]])
@pytest.mark.parametrize("verb", [jt.simulate, jt.summarize])
def test_batches_that_miss_or_repeat_a_path_are_refused(change, verb, monkeypatch):
    run = batches.run_tasks
    monkeypatch.setattr(batches, "run_tasks", lambda *a: (r for r in change(list(run(*a)))))
    with pytest.raises(jt.SimulationError, match="exactly once"):
        verb(jt.example("sir"), 1.0, 400, batch_size=100)
