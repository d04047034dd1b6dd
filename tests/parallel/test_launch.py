import shutil
from pathlib import Path

import pytest
from support import INPUTS, execute, python, refusal

from hpcopt.parallel.mpirun import launcher_line

# Each object is longer than a message may be, and mpi4py is watched for any that is too long.
LONG_MESSAGES = """
import pickle
import numpy as np
from mpi4py import MPI
import hpcopt
from hpcopt.parallel import communicator
from hpcopt.parallel.server import Move, Servers, run_stale_synchronous

class Watched:
    def __init__(self, mpi):
        self.mpi, self.rank, self.size = mpi, mpi.rank, mpi.size
    def Dup(self):
        return Watched(self.mpi.Dup())
    def __getattr__(self, name):
        def call(*arguments, **options):
            for item in arguments:
                size = item.size if isinstance(item, np.ndarray) else len(pickle.dumps(item))
                assert size <= 200, (name, size)
            return getattr(self.mpi, name)(*arguments, **options)
        return call

communicator.MESSAGE_LIMIT = 150
world = Watched(MPI.COMM_WORLD)
comm = communicator.Communicator(world)
items = [list(range(1000 * rank)) for rank in range(comm.size)]
assert comm.gather(items[comm.rank]) == items
assert comm.broadcast(items if comm.is_root else None) == items
assert comm.scatter(items if comm.is_root else None) == items[comm.rank]
assert list(comm.in_rank_order(items[comm.rank])) == (items if comm.is_root else [])
move = lambda w, _: Move(np.arange(1000.0))
w = run_stale_synchronous(comm, Servers.of_root(comm), np.zeros(1000), 4, 1, move)
assert np.array_equal(w, 4 * comm.size * np.arange(1000.0))
found = hpcopt.minimize(lambda w: ((w - 3) @ (w - 3), 2 * (w - 3)), np.zeros(1000), comm=world)
assert np.allclose(found.x, 3)
"""


def test_every_kind_of_message_travels_in_chunks():
    Path("long.py").write_text(LONG_MESSAGES)
    done = execute(python("-m", "mpi4py", "long.py", ranks=3), timeout=60)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("variable", ["PALS_RANKID", "ALPS_APP_PE"])
def test_a_lone_copy_is_refused_under_a_launcher_that_gives_no_size(variable):
    assert "another MPI" in refusal("train", INPUTS / "clean.svm", env={variable: "1"})


def test_hosts_differ_by_at_most_one_rank():
    assert "a:3,b:2,c:2,d:2" in launcher_line(9, "abcd")
    assert "a:1,b:1" in launcher_line(2, "abcd")


def test_any_argument_survives_the_launcher():
    name = "hpcopt-escaped:%3A 'é' $HOME\n"
    shutil.copy(INPUTS / "table.csv", name)
    flags = "--missing", ":", "--missing", "", "--missing", "mca", "--label", "clicked"
    done = execute(python("-m", "hpcopt", "train", "-n", 2, *flags, name, ":.h5"), timeout=60)
    assert done.returncode == 0, done.stderr
    assert Path(":.h5").exists()
