"""What one iteration on the wide `clicks` model costs a rank beyond its passes over the data.

Three ways to hold the solver's vectors: whole, with an Allreduce; only the columns that the rank
touches, exchanging the shared ones; and sharded, each column at one of the ranks that touch it.
"""

import json
import sys

import numpy as np

from benchmarks.common import (
    arrays,
    linear_objective,
    median_seconds,
    parse_options,
    python,
    report,
    run,
)
from hpcopt.optimize.methods.descent import Move
from hpcopt.optimize.methods.lbfgs import Memory
from hpcopt.optimize.methods.mixed_lbfgs import PAIRS
from hpcopt.optimize.preconditioners import Identity
from hpcopt.parallel.communicator import Communicator
from hpcopt.parallel.space import Space
from hpcopt.parallel.threads import Threads, Workers


def arithmetic_seconds(size):
    """An L-BFGS update with a full history."""
    space, history, move = Space(Workers(Communicator(), Threads()), np.arange(size)), None, None
    scales = np.linspace(1, 100, size, dtype=np.float32)
    gradient = np.ones(size, np.float32)
    memory = Memory(space, Identity(), PAIRS)
    for _ in range(PAIRS + 1):
        history, _ = memory.learn(history, move, gradient)
        move = Move(memory.direction(history), 0.01, -1.0)
        gradient = gradient + 0.01 * scales * move.direction
    return median_seconds(lambda: memory.direction(memory.learn(history, move, gradient)[0]), 5)


def on_ranks(scale):
    from mpi4py import MPI

    world, (x, y) = MPI.COMM_WORLD, arrays("clicks", scale)
    mine = slice(len(y) * world.rank // world.size, len(y) * (world.rank + 1) // world.size)
    x, y = x[mine], y[mine]
    objective = linear_objective(x, y, world)
    space, touched = objective.space, objective.partitions.own[0].width
    whole, local = np.zeros(space.width, np.float32), np.zeros(touched, np.float32)

    def cost(action):
        action()
        before = space.comm.counters.bytes
        return median_seconds(action, 9), (space.comm.counters.bytes - before) / 9

    allreduce = cost(lambda: space.comm.sum(whole))
    shared = cost(lambda: space.spread(space.collect(local, np.empty(0))[0]))
    ways = {
        "whole vectors": (space.width, *allreduce),
        "touched columns": (touched, *shared),
        "sharded": (space.size, *shared),
    }
    rows = [
        [
            world.size,
            way,
            f"{size:,}",
            f"{sent / 1e6:.1f}",
            f"{1e3 * seconds:.1f}",
            f"{1e3 * arithmetic_seconds(size):.1f}",
        ]
        for way, (size, seconds, sent) in ways.items()
    ]
    if world.rank == 0:
        print(json.dumps(rows))


def main():
    options = parse_options(__doc__)
    scale, rows = 0.1 if options.quick else 1.0, []
    arrays("clicks", scale)
    for ranks in [options.cores] if options.quick else [options.cores, 8]:
        found = json.loads(run(python("-m", "benchmarks.wide_models", "rank", scale, ranks=ranks)))
        rows += found if ranks <= options.cores else [[*row[:4], "", ""] for row in found]
    header = ["Ranks", "Way", "Columns held", "MB sent", "Exchange, ms", "Arithmetic, ms"]
    report("wide-models", header, rows)


if __name__ == "__main__":
    if sys.argv[1:2] == ["rank"]:
        from threadpoolctl import threadpool_limits

        with threadpool_limits(1):
            on_ranks(float(sys.argv[2]))
    else:
        main()
