"""Simple kernels and probes for the driver's tests."""

import contextlib
import os
import subprocess
import sys
from pathlib import Path
from typing import Any, NamedTuple

import jax

import mcjax

ROOT = Path(mcjax.__file__).parents[1]


class Flags(NamedTuple):
    accepted: Any
    diverged: Any


@mcjax.pytree_dataclass
class Counter(mcjax.Kernel):
    """The position is the number of steps taken."""

    diverge_at: int = -1

    def init(self, position, key):
        return position

    def __call__(self, state, key):
        return state + 1, Flags(state >= 0, state == self.diverge_at)

    def looping(self):
        return LoopingCounter(self)


@mcjax.pytree_dataclass
class LoopingCounter(mcjax.LoopKernel):
    """A counter that idles for a random 0 to 9 iterations in each step."""

    counter: Counter

    def init(self, position, key):
        return position

    def begin(self, state, key):
        return state, jax.random.key_data(key)[0] % 10

    def iterate(self, loop):
        return loop[0], loop[1] - 1

    def done(self, loop):
        return loop[1] == 0

    def finish(self, loop):
        return self.counter(loop[0], None)


@contextlib.contextmanager
def compilations():
    """A list that gains an entry for each program that XLA is asked to compile."""
    seen = []

    def listen(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def child(*arguments, **environment):
    """Start tests/driver/children.py in a process of its own."""
    command = [sys.executable, str(Path(__file__).with_name("children.py")), *map(str, arguments)]
    environment = os.environ | {"PYTHONPATH": str(ROOT), "JAX_ENABLE_X64": "1"} | environment
    return subprocess.Popen(
        command, env=environment, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    )


def output(process):
    try:
        out, errors = process.communicate(timeout=900)
    finally:
        process.kill()
    assert process.returncode == 0, errors
    return out
