"""What gradients cost, in paths and in time."""

import numpy as np

import jaxtau as jt
from experiments.common import race, table
from experiments.models import expression


def run(settings):
    methods = {"default": None, "coupled differences": jt.FiniteDifferences(step=0.025)}
    rows = []
    for name, method in list(methods.items())[: settings.size(None, 1)]:
        found = jt.sensitivity(expression(), "P", 30.0, atol=6, method=method, seed=0)
        rows.append([name, f"{found.value['k']:.1f} ± {found.error['k']:.1f}", f"{found.paths:,}"])
    table("The slides' sensitivity to ± 6", ["method", "value", "samples"], rows)

    gene, paths = jt.example("gene"), settings.size(8192, 128)
    contenders = {
        "paths": lambda: jt.simulate(gene, 1.0, paths, seed=0),
        "gradients": lambda: jt.sensitivity(gene, "D", 1.0, paths=paths, seed=0),
    }
    results, seconds = race(contenders, settings.size(3, 1))
    plain = jt.sensitivity(gene, "D", 1.0, paths=paths, method=jt.LikelihoodRatio(None), seed=0)
    ratios = (
        np.array([plain.error[k] / results["gradients"].error[k] for k in gene.parameters]) ** 2
    )
    row = [
        paths,
        seconds["gradients"] / seconds["paths"],
        f"{ratios.min():,.0f} to {ratios.max():,.0f}",
    ]
    header = ["paths", "× one simulation", "variance, plain ratio / default"]
    table("The gene model's five gradients, on one core", header, [row])
