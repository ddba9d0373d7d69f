"""Two processes on one core each against one, joined on the loopback address."""

import os
import socket
import subprocess
import sys

from experiments.common import table

_SHARE = """
import os, sys, time
address, count, index, core, paths = sys.argv[1], *map(int, sys.argv[2:])
os.sched_setaffinity(0, {core})
import jaxtau as jt
from jaxtau.cluster.launch import Launch, join
if count > 1:
    join(Launch(address, count, index))
def once():
    began = time.perf_counter()
    jt.summarize(jt.example("gene"), 1.0, paths, seed=0)
    return time.perf_counter() - began
print(min(once() for _ in range(4)))
"""


def free_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


def run(settings):
    cores, seconds = sorted(os.sched_getaffinity(0)), {}
    for count in settings.size([1, 2], [1]):
        common = [sys.executable, "-c", _SHARE, free_address(), str(count)]
        paths = str(settings.size(32_768, 64))
        started = [
            subprocess.Popen(
                [*common, str(i), str(cores[i % len(cores)]), paths], stdout=subprocess.PIPE
            )
            for i in range(count)
        ]
        seconds[count] = max(float(process.communicate()[0].split()[-1]) for process in started)
    rows = [[count, took, seconds[1] / took] for count, took in seconds.items()]
    table("summarize on the gene model, warm", ["processes", "seconds", "speed-up"], rows)
