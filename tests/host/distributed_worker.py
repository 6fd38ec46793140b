"""One of two processes, with two devices each, that talk over the loopback interface only."""

import functools
import sys

import jax
import numpy as np
from jax._src.lib import _jax
from jax.sharding import NamedSharding, PartitionSpec

import badag_jax as bj
from tests.helpers import LABELS, X0, A

if __name__ == "__main__":
    address, rank, folder = f"127.0.0.1:{sys.argv[1]}", int(sys.argv[2]), sys.argv[3]
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 2)
    # Gloo would listen on the address of the machine's host name, and JAX has no setting for it.
    _jax.make_gloo_tcp_collectives = functools.partial(_jax.make_gloo_tcp_collectives, hostname="127.0.0.1")
    jax.distributed.initialize(
        address,
        2,
        rank,
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
        initialization_timeout=90,
    )
    mesh = jax.make_mesh((4,), ("devices",))
    options = {"seeds": 3, "noise": [0, 0.3], "max_steps": 300, "checkpoint": f"{folder}/sweep.npz"}
    runs = bj.sweep(bj.LogisticLSP(A[:28], LABELS[:28]), X0, mesh=mesh, **options)

    rows = NamedSharding(mesh, PartitionSpec("devices"))
    problem = bj.LogisticLSP(*(jax.make_array_from_process_local_data(rows, a[14 * rank :][:14]) for a in (A, LABELS)))
    single = bj.solve(problem, X0, max_steps=300)
    # Only one process runs out of time, and both must stop at the same step.
    stopped = bj.solve(problem, X0, tol=0, max_steps=10**9, time_limit=0.5 if rank else 1000)
    np.savez(f"{folder}/{rank}.npz", sweep=runs.x, solve=single.x, stopped=stopped.steps)
    jax.distributed.shutdown()
