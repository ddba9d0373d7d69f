"""Fits and posteriors of partial and noisy data, from a new process to the answer."""

import tempfile
from pathlib import Path

import numpy as np

from experiments.benchmarks.peers import timed_process
from experiments.common import table
from experiments.models import cells, public_file, telegraph

_FIT = """
fit = jt.fit(model, path, noise=noise, parameters=guess, seed=seed)
print(fit.converged * 1, 0)
"""
_POSTERIOR = """
priors = PRIORS[model.name]
post = jt.posterior(model, path, noise=noise, priors=priors, parameters=guess, seed=seed)
print(post.converged * 1, min(post.effective_samples.values()))
"""
_SEEDS = 3


def run(settings):
    if settings.quick or not (predators := public_file("textbook/lv_noise_10.csv")):
        return
    with tempfile.TemporaryDirectory() as folder:
        cases = {
            "lv_noise_10.csv": ("noisy_predators()", predators, {"a": 0.5, "b": 0.01, "c": 0.3}),
            "Consett": ("consett()", public_file("epidemics/consett_1948.csv"), {}),
        }
        for name, times in {"at stationarity": [np.inf], "at four times": [0.5, 1, 2, 5]}.items():
            cells(telegraph(), "M", times, 5000).to_csv(path := Path(folder, name), index=False)
            guess = {"on": 1, "off": 1, "make": 15}
            cases[f"5,000 cells {name}"] = "telegraph(), None", path, guess
        rows = []
        for name, (model, path, guess) in cases.items():
            head = "import jaxtau as jt\nfrom experiments.models import *\n"
            head += f"model, noise = {model}\npath, guess = {str(path)!r}, {guess}\n"
            for verb, code in {"fit": _FIT, "posterior": _POSTERIOR}.items():
                runs = [timed_process(f"{head}seed = {seed}\n{code}") for seed in range(_SEEDS)]
                converged, effective, _ = np.min([found for found, _ in runs], 0)
                seconds = ", ".join(f"{took:.1f}" for _, took in runs)
                rows.append([name, verb, seconds, bool(converged), round(effective) or ""])
    header = ["data", "verb", "seconds, by seed", "all converged", "fewest effective samples"]
    table("In a new process, with imports and compilation", header, rows)
