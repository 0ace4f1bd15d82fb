"""Several processes as one fit, through `jax.distributed`."""

import argparse
import contextlib
from collections.abc import Iterator
from dataclasses import dataclass

from jaxvam.errors import DataError

EXPLICIT = "--coordinator HOST:PORT, --num-processes N and --process-id I"


@dataclass(frozen=True)
class Cluster:
    """How to find the other processes. With no values, JAX asks the scheduler."""

    coordinator: str | None = None
    num_processes: int | None = None
    process_id: int | None = None

    def join(self) -> bool:
        """Connect, before any other use of JAX. Returns whether this is process 0."""
        import jax

        try:
            if self.coordinator is None:
                jax.distributed.initialize()
            else:
                jax.distributed.initialize(
                    coordinator_address=self.coordinator,
                    num_processes=self.num_processes,
                    process_id=self.process_id,
                    # Left alone, JAX listens on every interface, and still looks for a cluster,
                    # which can mean asking a cloud's metadata server.
                    coordinator_bind_address=self.coordinator,
                    cluster_detection_method="deactivate",
                )
        except (ValueError, RuntimeError) as error:
            raise DataError(
                f"Cannot join the other processes ({error}). Launch under Slurm or Open MPI, or "
                f"give each process {EXPLICIT}."
            ) from error
        return jax.process_index() == 0


def cluster_from(args: argparse.Namespace) -> Cluster | None:
    values = (args.coordinator, args.num_processes, args.process_id)
    if all(value is None for value in values):
        return Cluster() if args.distributed else None
    if None in values:
        raise DataError(f"Give all three of {EXPLICIT}; or, under Slurm, --distributed alone.")
    host, _, port = args.coordinator.rpartition(":")
    if not (host and port.isascii() and port.isdigit() and 0 < int(port) < 2**16):
        raise DataError(
            f"--coordinator {args.coordinator} is not valid. Give process 0's address and a free "
            "port, such as node1:7350."
        )
    if not 0 <= args.process_id < args.num_processes:
        raise DataError(
            f"--process-id {args.process_id} is not valid with --num-processes "
            f"{args.num_processes}. Number the processes from 0."
        )
    return Cluster(*values)


@contextlib.contextmanager
def refusing_together() -> Iterator[None]:
    """If process 0 refuses its input in this block, all stop: the others would wait for it."""
    import numpy as np
    from jax.experimental.multihost_utils import broadcast_one_to_all

    try:
        yield
    except DataError:
        broadcast_one_to_all(np.int32(1))
        raise
    if broadcast_one_to_all(np.int32(0)):
        raise DataError("Process 0 refused its input. See its message.")
