"""The results of tasks as bytes."""

import numpy as np
import pytest

import jaxtau as jt
from jaxtau.cluster import packing
from jaxtau.cluster.packing import pack, unpack
from jaxtau.results.sample_moments import SampleMoments


def test_the_tags_that_checkpoints_hold_are_all_known():
    assert {".".join(tag) for tag in packing._TAGS.values()} >= {
        "jaxtau.engine.moments.SampleMoments",
        "jaxtau.engine.histograms.Histograms",
        "jaxtau.engine.summarize._Totals",
        "jaxtau.estimators.level.Samples",
        "jaxtau.estimators.level._Sums",
        "jaxtau.inference.bridges.Bridged",
    }


def test_a_result_comes_back_and_an_unknown_kind_does_not():
    data = pack({"a": [SampleMoments(3, np.ones(2), np.float32(4)), (1, "x")]})
    found, plain = unpack(data)["a"]
    assert type(found) is SampleMoments and found.mean.tolist() == [1, 1] and plain == (1, "x")
    with pytest.raises(jt.InputError, match="no result"):
        unpack(data.replace(b"jaxtau.engine.moments", b"subprocess"))


def test_an_error_keeps_its_status_between_processes():
    failed, refused = unpack(
        pack([jt.SimulationError("a", status=jt.Status.OVERFLOW), jt.InputError("b")])
    )
    assert failed.status is jt.Status.OVERFLOW and str(failed) == "a"
    assert type(refused) is jt.InputError
