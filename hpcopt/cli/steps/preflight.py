"""These checks find a job's mistakes on the login node, before it has waited in the queue."""

from __future__ import annotations

import argparse
import os
import re
import shutil
import subprocess

from hpcopt.cli.options.reading import read_options
from hpcopt.cli.reports.prediction_tables import holds_predictions
from hpcopt.cli.steps.paths import check_paths
from hpcopt.errors import InputError
from hpcopt.io.options import LabelRule
from hpcopt.io.reading import Reader
from hpcopt.model_files import load_model
from hpcopt.parallel import launch
from hpcopt.parallel.threads import Workers

# For each command, the options that name a file to read, and those that name one to write.
_READ = "data", "file", "inputs", "test", "init", "like"
_WRITTEN = "output", "json", "trace", "checkpoint", "plot"
_MAKES_A_MODEL = "train", "factorize"


def check_files(command: str, options: argparse.Namespace, workers: Workers) -> None:
    """Refuse missing inputs, outputs that cannot be written, and data that begins badly."""
    makes_model = command in _MAKES_A_MODEL
    inputs = _named(options, _READ if makes_model else (*_READ, "model"))
    outputs = _named(options, (*_WRITTEN, "model") if makes_model else _WRITTEN)
    if "-" in inputs:
        raise InputError("a batch job has no standard input to read. Give a file.")
    writes_data = command in ("convert", "generate")
    check_paths(workers.comm, inputs, outputs, writes_data, is_own=holds_predictions)
    models = _named(options, ["init" if makes_model else "model"])
    for path in models:
        load_model(path)
    if command in (*_MAKES_A_MODEL, "convert") and not (models or _named(options, ["like"])):
        _read_beginning(command, options, workers)


def _named(options: argparse.Namespace, names: tuple[str, ...] | list[str]) -> list[str]:
    values = [getattr(options, name, None) or [] for name in names]
    return [path for value in values for path in ([value] if isinstance(value, str) else value)]


def _read_beginning(command: str, options: argparse.Namespace, workers: Workers) -> None:
    """Read the first rows, which shows a wrong format or a column that is not there."""
    from hpcopt.io.ratings.reader import read_ratings  # PyArrow is slow to import.

    sources = _named(options, ["data", "inputs"])
    if not (os.path.isfile(sources[0]) or os.path.isdir(sources[0])):
        return  # What is read from a pipe would be lost to the job.
    reading = read_options(options, LabelRule.REQUIRED)
    if command == "factorize" or getattr(options, "ratings", False):
        next(read_ratings(sources, workers, reading), None)
    else:
        next(Reader(workers, reading).steps(sources), None)


def check_log_folder(pattern: str | None) -> None:
    """Refuse a log whose folder is missing. Slurm would fail the job without a word."""
    folder = os.path.dirname(pattern or "")
    if folder and "%" not in folder and not (os.path.isdir(folder) and os.access(folder, os.W_OK)):
        raise InputError(f"--output {pattern}: {folder} is not a folder that can be written.")


def check_mpi(plugin: str) -> None:
    """Refuse a job of several ranks that has no MPI library, or no plugin to start it."""
    if launch.library_name() is None:
        raise InputError(f"mpi4py finds no MPI library for the ranks. {launch.INSTALL_MPI}")
    if not shutil.which("srun"):
        return
    listing = subprocess.run(["srun", "--mpi=list"], capture_output=True, text=True)
    plugins = re.findall(r"\b(?:pmi\w+|cray_\w+|none)\b", listing.stdout + listing.stderr)
    if plugin == "none" or (plugins and plugin not in plugins):
        usable = ", ".join(name for name in plugins if name != "none")
        raise InputError(f"srun cannot start MPI ranks with --mpi {plugin}. It has: {usable}.")
