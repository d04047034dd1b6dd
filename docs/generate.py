"""Write the reference of the commands and of the Python names, from their help and docstrings.

python docs/generate.py
"""

import argparse
import inspect
import re
from importlib import import_module
from pathlib import Path

import hpcopt
from hpcopt.cli.options.parser import Parser
from hpcopt.cli.run import COMMANDS

REFERENCE = Path(__file__).with_name("reference")
NOTICE = "<!-- docs/generate.py writes this page. -->"
PUBLIC_NAMES = [*hpcopt.__all__, "SparkClassifier", "SparkRegressor", "SparkModel"]


def plain(text):
    """Return a text on one line, with what Markdown would act on escaped outside its code spans."""
    parts = " ".join(text.split()).split("`")
    parts[::2] = [re.sub(r"([*|\[\]])", r"\\\1", part).replace("<", "&lt;") for part in parts[::2]]
    return "`".join(parts)


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def parser_of(command):
    return Parser.of(f"hpcopt {command}", import_module(f"hpcopt.cli.{command}"))


def commands_page():
    blocks = [
        f"# Commands\n\n{NOTICE}",
        "A command runs as one process on all cores. `hpcopt COMMAND -n 16` starts it on 16 MPI "
        "ranks, and so does `mpirun -n 16 python -m hpcopt.COMMAND`. Options cannot be "
        "abbreviated. `--help` prints what is on this page.",
    ]
    first_seen = {}
    for command, purpose in COMMANDS.items():
        parser = parser_of(command)
        usage = " ".join(parser.format_usage().removeprefix("usage: ").split())
        blocks += [f"## {command}", f"Use it to {purpose}.", f"    {usage}"]
        for group in parser._action_groups:
            rows = [
                [f"`{invocation(action)}`", plain(action.help)]
                for action in group._group_actions
                if action.help is not argparse.SUPPRESS and action.dest != "help"
            ]
            title = plain(group.title[0].upper() + group.title[1:])
            owner = first_seen.setdefault(str(rows), command)
            if rows and owner == command:
                blocks.append(table([title, ""], rows))
            elif rows:
                blocks.append(f"{title}: as for [`{owner}`](#{owner}).")
    return "\n\n".join(blocks) + "\n"


def invocation(action):
    value = action.metavar or (
        f"{{{','.join(map(str, action.choices))}}}" if action.choices else action.dest.upper()
    )
    names = ", ".join(action.option_strings)
    return f"{names} {value if action.nargs != 0 else ''}".strip()


def api_page():
    blocks = [
        f"# Python names\n\n{NOTICE}",
        "These names are public, and everything else may change between releases. Bad input raises "
        "a `ValueError`. The names that begin with `Spark` need PySpark.",
    ]
    for name in PUBLIC_NAMES:
        item = getattr(hpcopt, name)
        summary, *sections = re.split(r"\n(\w+)\n-{4,}\n", inspect.getdoc(item))
        blocks += [f"## {name}", *map(plain, summary.split("\n\n"))]
        for title, text in zip(sections[::2], sections[1::2], strict=True):
            if title == "Examples":
                blocks += [*methods(item), f"```pycon\n{text.strip()}\n```"]
            else:
                entries = re.findall(r"(?m)^(\S.*?)(?: : (.*))?\n((?: +.*\n)+)", text + "\n")
                rows = [[f"`{key}`", plain(kind), plain(meaning)] for key, kind, meaning in entries]
                blocks.append(table([title, "Type", "Meaning"], rows))
    return "\n\n".join(blocks) + "\n"


def own_methods(item):
    """Return the public methods of a class that hpcopt itself defines, by name."""
    found = inspect.getmembers(item, inspect.isfunction) if inspect.isclass(item) else []
    return {
        name: method
        for name, method in found
        if method.__module__.startswith("hpcopt") and not name.startswith(("_", "set_"))
    }


def methods(item):
    rows = []
    for name, method in own_methods(item).items():
        _, *parameters = inspect.signature(method).parameters.values()
        shown = ", ".join(str(p.replace(annotation=p.empty)) for p in parameters)
        rows.append([f"`{name}({shown})`", plain(inspect.getdoc(method))])
    return [table(["Methods", "Meaning"], rows)] if rows else []


PAGES = {"commands.md": commands_page, "api.md": api_page}

if __name__ == "__main__":
    for file_name, page in PAGES.items():
        (REFERENCE / file_name).write_text(page())
