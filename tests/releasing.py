"""Record what a release writes and offers, for tests/released to hold later code to.

python tests/releasing.py tests/released/0.2
"""

import inspect
import json
import os
import sys
from importlib import import_module
from pathlib import Path

from support import INPUTS, command

import hpcopt
from hpcopt.cli.options.parser import Parser
from hpcopt.cli.run import COMMANDS

CLEAN, TABLE = INPUTS / "clean.svm", INPUTS / "table.csv"
RATINGS = "".join(f"u{k % 7},{k % 5},{1 + k * k % 11 / 2}\n" for k in range(30))
# Each store with the options that convert it, and each model with its command, store and options.
STORES = {
    "rows.h5": [CLEAN],
    "table.h5": ["--label", "clicked", "--categorical", "a", TABLE],
    "raw.h5": ["--prepare", "--label", "clicked", TABLE],
    "ratings.h5": ["--ratings", "ratings.csv"],
}
MODELS = {
    "linear": "train rows.h5 --intercept",
    "encoded": "train table.h5",
    "network": "train rows.h5 --hidden 3 -c 10",
    "factors": "factorize ratings.h5 --factors 2 --biases",
    "prepared": "train raw.h5 --prepare",
    "counts": "train table.h5 --loss poisson --intercept --standard-errors",
    "lists": "factorize ratings.h5 --factors 2 --implicit --keep-seen",
}
# One for each kind of state that a checkpoint can hold.
SOLVES = {
    name: f"train rows.h5 --solver {name}"
    for name in (
        "newton",
        "tron",
        "ncg",
        "fadl",
        "admm",
        "cocoa",
        "dane",
        "sgd",
        "cholesky",
    )
} | {
    "mixed-lbfgs": "train table.h5 --solver mixed-lbfgs --preconditioner none -c 1000",
    "multipliers": "train rows.h5 --loss hinge",
    "projected": "train rows.h5 --l1-ratio 0.5",
    "owl-qn": "train rows.h5 --l1-ratio 0.5 --solver lbfgs",
    "working-set": "train rows.h5 --l1-ratio 0.5 --solver working-set --gap 0",
    "dual-cd": "train rows.h5 --loss hinge --solver dual-cd -c 100 --gap 0",
    "network": MODELS["network"],
    "als-ncg": MODELS["factors"],
    "hamsi": MODELS["factors"] + " --solver hamsi",
}


def interface():
    """Every command's options with their choices, and every public name's parameters."""
    found = {
        name: [*inspect.signature(getattr(hpcopt, name)).parameters] for name in hpcopt.__all__
    }
    for name in COMMANDS:
        actions = Parser.of(name, import_module(f"hpcopt.cli.{name}"))._actions
        found[name] = [
            f"{option} {choice}".strip()
            for action in actions
            for option in action.option_strings
            for choice in action.choices or [""]
        ]
    return found


def solve(line, *more):
    command(*line.split(), "--threads", 1, "--json", "summary.json", *more)
    return json.loads(Path("summary.json").read_text())


def predictions(name):
    scores = ["--decision-values"] * MODELS[name].startswith("train")
    text = command("predict", *scores, MODELS[name].split()[1], f"{name}.model.h5").stdout
    return [float(line.split()[-1]) for line in text.splitlines()[len(scores) :]]


def record():
    Path("ratings.csv").write_text(RATINGS)
    for name, arguments in STORES.items():
        command("convert", *arguments, name)
    found = {"interface": interface(), "models": {}, "solves": {}}
    for name, line in MODELS.items():
        solve(line, f"{name}.model.h5")
        found["models"][name] = predictions(name)
    for name, line in SOLVES.items():
        solve(line, "--max-iter", 1, "--checkpoint", f"{name}.checkpoint.h5", "scratch.h5")
        assert os.path.exists(f"{name}.checkpoint.h5"), "it has converged at once"
        found["solves"][name] = [line, solve(line, "--max-iter", 3, "scratch.h5")["objective"]]
    for name in "ratings.csv", "summary.json", "scratch.h5":
        os.remove(name)
    parts = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in found.items())
    Path("record.json").write_text("{\n" + ",\n".join(parts) + "\n}\n")


if __name__ == "__main__":
    os.makedirs(sys.argv[1])
    os.chdir(sys.argv[1])
    record()
