"""What the experiments share: their flags, tables, figures and timing."""

import argparse
import contextlib
import dataclasses
import time
import warnings
from pathlib import Path

import matplotlib
import numpy as np

import jaxtau as jt

matplotlib.use("agg")
from matplotlib import pyplot


@dataclasses.dataclass(frozen=True)
class Settings:
    """How large an experiment is, and where its figures go."""

    quick: bool = False
    folder: Path = Path("results")

    def size(self, full, quick):
        return quick if self.quick else full

    @contextlib.contextmanager
    def figure(self, name, rows=1, columns=1):
        size = (1 + 4.6 * columns, 3.9 * rows)
        figure, axes = pyplot.subplots(rows, columns, figsize=size, layout="constrained")
        yield axes
        self.folder.mkdir(parents=True, exist_ok=True)
        figure.savefig(self.folder / f"{name}.png", dpi=110)
        pyplot.close(figure)
        print(f"Wrote {self.folder / name}.png")


def flags(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="use small samples")
    parser.add_argument("--folder", type=Path, default=Settings.folder, help="where figures go")
    return parser


def main(run):
    """Run an experiment from the command line."""
    run(Settings(**vars(flags(run.__doc__).parse_args())))


def table(title, header, rows):
    """Print a Markdown table."""
    print(f"\n{title}\n")
    for row in [header, ["---"] * len(header), *rows]:
        print("| " + " | ".join(f"{v:.4g}" if isinstance(v, float) else str(v) for v in row) + " |")
    print(flush=True)


def interval(mean, standard_error, digits=1):
    """A 95% interval."""
    return f"{mean:.{digits}f} ± {1.96 * standard_error:.{digits}f}"


def slope(x, y):
    """The slope of a log-log plot."""
    return float(np.polyfit(np.log(x), np.log(np.abs(y)), 1)[0])


@contextlib.contextmanager
def clamping_allowed():
    """The papers set negative counts to zero without comment, and take some unstable steps."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(below zero|stability limit)", jt.JaxtauWarning)
        yield


def timed(function):
    """The result of a call, and its seconds."""
    began = time.perf_counter()
    return function(), time.perf_counter() - began


def race(contenders, repeats):
    """Each function's result and best time, warm. They take turns, to see the same load."""
    results = {name: function() for name, function in contenders.items()}
    rounds = [{name: timed(f)[1] for name, f in contenders.items()} for _ in range(repeats)]
    return results, {name: min(seconds[name] for seconds in rounds) for name in contenders}


def nanoseconds(contenders, repeats):
    """The cost of an event in a `race` of functions that give their events."""
    events, seconds = race(contenders, repeats)
    return {name: 1e9 * seconds[name] / events[name] for name in contenders}
