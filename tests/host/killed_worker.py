"""A sweep with a checkpoint, for a test to kill. It pauses often, and says when it is in the middle of a write."""

import os
import sys
import time

import jax

import badag_jax as bj
from badag_jax._src.host import watch
from tests.helpers import LABELS, X0, A


def sweep(**options):
    problem = bj.LogisticLSP(A, LABELS, lam=0)
    return bj.sweep(
        problem, X0, seeds=3, noise=[0, 0.4], rule="uniform", tol=0, max_steps=16_000, history=True, **options
    )


def slow_fsync(descriptor):
    print("writing", flush=True)
    time.sleep(0.02)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_compilation_cache_dir", sys.argv[1] + "/programs")
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    watch.SAVE_SECONDS, watch.SAVE_SHARE, os.fsync = 0, 1e9, slow_fsync
    watch.Watch.next_pause = lambda self, clock, period: clock + period
    if sys.argv[2:] == ["experiment"]:
        from tests.storage.test_functions import experiment

        experiment(max_steps=4000, checkpoint=sys.argv[1] + "/run.npz")
    else:
        sweep(checkpoint=sys.argv[1] + "/run.npz", batch_size=3)
