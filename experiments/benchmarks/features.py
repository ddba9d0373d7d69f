"""What reading a model from SBML costs, and what events and time-dependent rates cost."""

import tempfile
from pathlib import Path

import numpy as np

import jaxtau as jt
from experiments.common import nanoseconds, table


def run(settings):
    vilar = jt.example("vilar")
    with tempfile.TemporaryDirectory() as folder:
        vilar.save(path := Path(folder) / "vilar.xml")
        models = {"typed in": vilar, "read from SBML": jt.load(path)}
    if not settings.quick:
        timed = jt.Event("t >= 5", {"delta_R": "1.01 * delta_R"})
        models["with a timed event"] = vilar.replace(events=[timed])
        counted = jt.Event("A > 1000", {"delta_R": "1.01 * delta_R"})
        models["with an event on a count"] = vilar.replace(events=[counted])
        varying = jt.Reaction("MR -> 0", rate="delta_MR * (1 + sin(t) / 10)")
        reactions = [*vilar.reactions[:-1], varying]
        models["with a rate in time"] = jt.Network(vilar.species, vilar.parameters, reactions)
    times, paths = np.linspace(0, 10, 11), settings.size(1024, 64)
    contenders = {
        name: lambda model=model: jt.simulate(model, times, paths, seed=0).steps.sum()
        for name, model in models.items()
    }
    cost = nanoseconds(contenders, settings.size(7, 1))
    rows = [[name, cost[name], cost[name] / cost["typed in"]] for name in models]
    table("The Vilar oscillator on one core", ["model", "ns an event", "× typed in"], rows)
