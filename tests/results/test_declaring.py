"""A new kind of result takes one class, and nothing else."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest

import jaxtau as jt
from jaxtau.results.entries import Attribute, Coordinate, Stacked, Variable
from jaxtau.results.lookup import ByName
from jaxtau.results.plots import new_axes
from jaxtau.results.records import record
from jaxtau.results.reports import ReportTable
from jaxtau.results.result import RESULTS, Result, declare_result


@declare_result("settled")
@dataclasses.dataclass(frozen=True, eq=False)
class Spectrum(Result):
    network: jt.Network
    frequencies: np.ndarray
    power: ByName
    window: np.ndarray
    settled: bool
    seed: int
    start: float
    _values: dict

    names = property(lambda self: tuple(self.power))
    _entries = (
        Coordinate("names", ("name",)),
        Coordinate("frequencies", ("frequency",)),
        Stacked("power", ("name", "frequency")),
        Variable("window", ("lag",)),
        Attribute("settled", bool),
    )
    _bulky = ("window",)

    def _report(self):
        return [ReportTable(["name", "peak"], [(n, p.max()) for n, p in self.power.items()])]

    def _plot(self, names):
        return new_axes().plot(self.frequencies, self.power[names])[0].axes


@pytest.fixture
def spectrum():
    sir = jt.example("sir")
    power = ByName(S=np.array([1.0, 4.0]), I=np.array([2.0, 3.0]))
    values = sir.values({"gamma": 0.5}).named
    return Spectrum(sir, np.array([0.1, 0.2]), power, np.ones(5), True, 7, 1.5, values)


def test_it_is_saved_and_loaded(spectrum, tmp_path):
    spectrum.save(tmp_path / "a.nc")
    loaded = jt.load_result(tmp_path / "a.nc")
    assert type(loaded) is Spectrum and loaded.settled is True
    np.testing.assert_equal(vars(loaded) | {"network": 0}, vars(spectrum) | {"network": 0})


def test_it_has_a_table_a_json_form_a_view_and_a_plot(spectrum, tmp_path):
    spectrum.save(tmp_path / "a.csv")
    table = pd.read_csv(tmp_path / "a.csv")
    assert table.loc[1, ["name", "frequency", "power"]].tolist() == ["S", 0.2, 4.0]
    assert record(spectrum)["power"] == {"S": [1, 4], "I": [2, 3]} and "window" not in record(
        spectrum
    )
    assert "<td>S</td><td>4</td>" in spectrum._repr_html_()
    assert spectrum.plot("I").lines[0].get_ydata().tolist() == [2, 3]
    assert jax.tree.map(lambda leaf: 2 * leaf, spectrum).power["S"].tolist() == [2, 8]


def test_every_public_result_is_declared():
    kinds = (getattr(jt, name) for name in jt.__all__)
    public = {kind for kind in kinds if isinstance(kind, type) and issubclass(kind, Result)}
    assert len(public) >= 9 and public <= set(RESULTS.values())
