"""The default device, which is the GPU if there is one, against this machine's CPU cores."""

import jax
import numpy as np

import jaxtau as jt
from experiments.common import clamping_allowed, race, table

CASES = [
    ("gene", 1.0, jt.Direct(), 2**14),
    ("gene", 1.0, jt.Euler(0.01), 2**19),
    ("sir", 250.0, jt.Direct(), 2**17),
]


def run(settings):
    devices, rows = list(dict.fromkeys([jax.devices()[0], jax.devices("cpu")[0]])), []
    for name, end, method, paths in settings.size(CASES, [(*CASES[2][:3], 256)]):

        def on(device, model=name, times=np.linspace(0, end, 11), method=method, paths=paths):  # noqa: B008
            with jax.default_device(device), clamping_allowed():
                more = (
                    1 if device.platform == "cpu" else 16
                )  # An accelerator needs more to fill it.
                return jt.summarize(
                    jt.example(model), times, paths * more, method=method, seed=0
                ).steps

        steps, seconds = race({d: lambda d=d: on(d) for d in devices}, settings.size(2, 1))
        rows += [[name, method, d.device_kind, 1e9 * seconds[d] / steps[d]] for d in devices]
    table("Nanoseconds a step", ["model", "method", "device", "ns"], rows)
