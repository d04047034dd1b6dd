"""These are the peers, by the names that `--peers` takes."""

from __future__ import annotations

from hpcopt.comparison.peers import liblinear, mllib, scikit_learn

PEERS = {"scikit-learn": scikit_learn.PEER, "liblinear": liblinear.PEER, "mllib": mllib.PEER}
