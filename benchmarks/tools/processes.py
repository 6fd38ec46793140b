"""The memory of this process, and work in a new one."""

import concurrent.futures
import ctypes
import gc
import multiprocessing
import pathlib
from collections.abc import Callable
from typing import Any

import jax

from benchmarks.tools.tables import Row
from benchmarks.tools.timing import timed


def megabytes(field: str) -> float:
    """From Linux: "VmRSS" is the memory in use now, and "VmHWM" the peak."""
    lines = pathlib.Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) / 1024


def measure(work: Callable[[], Any]) -> Row:
    """The warm time, and the peak memory above what was in use before."""
    gc.collect()  # JAX gives back the arrays of earlier calls only now.
    ctypes.CDLL(None).malloc_trim(0)  # Otherwise the work would reuse their pages, and seem to need less.
    before = megabytes("VmRSS")
    pathlib.Path("/proc/self/clear_refs").write_text("5")
    seconds = timed(work)[0]
    return {"seconds": seconds, "extra peak, MB": round(megabytes("VmHWM") - before)}


def _in_float64(work: Callable[..., Any], *args: Any) -> Any:
    jax.config.update("jax_enable_x64", True)
    return work(*args)


def new_process() -> concurrent.futures.Executor:
    """It is spawned, since JAX's threads do not survive a fork."""
    return concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))


def alone(work: Callable[..., Any], *args: Any) -> Any:
    with new_process() as pool:
        return pool.submit(_in_float64, work, *args).result()
