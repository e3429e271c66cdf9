"""What the tests of `benchmarks.gpu` send to its worker process."""

import os
import threading

from benchmarks.gpu_checks import Target
from tests.device import simulated


def on_the_simulated_device():
    return Target(simulated.install(), simulated.trainer_options)


def raising(target):
    raise RuntimeError("on purpose")


def crashing(target):
    os._exit(1)


def hanging(target):
    threading.Event().wait()
