"""This module writes the text of a Slurm batch script, in which the user's words stay words."""

from __future__ import annotations

import os
import re
import shlex
from collections.abc import Mapping, Sequence

from hpcopt.cli.options import batch_job
from hpcopt.errors import InputError
from hpcopt.parallel.mpirun import escaped

_BEFORE = f"""export {batch_job.VARIABLE}="hpcopt-$SLURM_JOB_ID"
rm -f "${batch_job.VARIABLE}.status"
"""
_AFTER = f"""status=$?
# srun gives another code than the ranks' if it has ended one that was slow to leave.
if [ -s "${batch_job.VARIABLE}.status" ]; then
    status=$(cat "${batch_job.VARIABLE}.status")
fi
rm -f "${batch_job.VARIABLE}.status"
if [ "$status" -eq 75 ]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
"""


def batch_script(directives: Mapping[str, str | None], step: Sequence[str]) -> str:
    """Return a script that runs one step in this folder, and requeues the job if it exits with 75.

    `directives` are sbatch's options, with None as the value of one that takes none.
    """
    header = "".join(f"{_directive(option, value)}\n" for option, value in directives.items())
    # srun would take a lone colon for the start of a second program.
    words = [_shell_word(escaped(word) if word == ":" else word) for word in step]
    enter = f"cd {_shell_word(os.getcwd())} || exit\n"
    return f"#!/bin/bash\n{header}{enter}{_BEFORE}{' '.join(words)}\n{_AFTER}"


def _directive(option: str, value: str | None) -> str:
    if value is None:
        return f"#SBATCH {option}"
    if not value.isprintable():
        raise InputError(
            f"{option} {value!r}: Slurm cannot take line breaks or control characters."
        )
    if not re.fullmatch(r"[\w.,:/@%+-]+", value):
        value = '"' + re.sub(r"""(["'\\#])""", r"\\\1", value) + '"'
    return f"#SBATCH {option}={value}"


def _shell_word(word: str) -> str:
    """Quote a word on one line, since sbatch reads the script too and takes lines for its own."""
    if word.isprintable():
        return shlex.quote(word)
    spelled = re.sub(rb"[^\w /.-]", lambda byte: b"\\x%02x" % byte[0][0], os.fsencode(word))
    return f"$'{spelled.decode()}'"
