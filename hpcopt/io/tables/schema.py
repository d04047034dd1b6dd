"""This module decides, from the first table, what each column is for."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Iterable, Sequence

from hpcopt.errors import InputError
from hpcopt.io.files.finding import partition_columns
from hpcopt.io.options import ReadOptions
from hpcopt.io.tables.binding import find_column, listing, number_style, some_names
from hpcopt.io.tables.cells import holds_numbers
from hpcopt.io.tables.encoding import Encoding
from hpcopt.io.tables.table import TableFile
from hpcopt.io.words.keys import key

log = logging.getLogger(__name__)

_USUAL_LABELS = {"label", "target", "class", "y"}
_CRITEO_COUNTS = [f"I{number}" for number in range(1, 14)]
_CRITEO_CATEGORIES = [f"C{number}" for number in range(1, 27)]
_CRITEO_HASH_BITS = 22


def criteo_encoding(options: ReadOptions) -> Encoding:
    """Return the encoding of a click log, whose counts span six orders of magnitude."""
    ignored = {key(part) for spec in options.ignore for part in spec.split(",")}
    columns = ["Label", *_CRITEO_COUNTS, *_CRITEO_CATEGORIES]

    def kept(names: list[str]) -> list[str]:
        return [name for name in names if not {key(name), str(columns.index(name) + 1)} & ignored]

    return Encoding(
        columns=columns,
        has_header=True,
        label="Label",
        weight=None,
        numbers=kept(_CRITEO_COUNTS),
        categories=kept(_CRITEO_CATEGORIES),
        hash_bits=options.hash_bits or _CRITEO_HASH_BITS,
        seed=options.seed,
        log_counts=True,
    )


def design_encoding(table: TableFile, paths: Sequence[str], later: Iterable[TableFile]) -> Encoding:
    """Return the encoding, still without categories, of the table that is the first of `paths`.

    The `later` tables are opened only to look for a column that --ignore names and this one lacks.
    """
    options, names = table.options, table.names
    if options.format == "criteo":
        return criteo_encoding(options)
    for name, count in Counter(map(key, names)).items():
        if count > 1:
            raise InputError(
                f"{table.name}: {count} columns are named {name!r}. Rename all but one."
            )
    label = _label_column(table)
    weight = find_column(table, "--weight", options.weight) if options.weight else None
    if weight == label:
        raise InputError(
            f"{table.name}: the column {names[label]!r} cannot be both label and weight."
        )
    unused = {label, weight, *_find_columns(table, "--ignore", options.ignore, later)}
    forced = set(_find_columns(table, "--categorical", options.categorical))
    places = [place for place in range(len(names)) if place not in unused]
    numbers, categories = _sort_columns(table, places, forced, paths)
    if not numbers and not categories:
        raise InputError(f"{table.name}: has no column left for features. Is --separator needed?")

    category_names = [names[place] for place in categories]
    listed = f", categories in {some_names(category_names)}" if categories else ""
    log.info(f"{table.name}: label {names[label]!r}, {len(numbers)} numeric columns{listed}")
    style = number_style(table, [*numbers, label, *([] if weight is None else [weight])])
    return Encoding(
        columns=names,
        has_header=table.header is not None,
        label=names[label],
        weight=None if weight is None else names[weight],
        numbers=[names[place] for place in numbers],
        categories=category_names,
        hash_bits=options.hash_bits,
        seed=options.seed,
        missing=sorted(set(map(key, options.missing))),
        decimal=style.decimal if style.is_certain else None,
    )


def _label_column(table: TableFile) -> int:
    if table.options.label:
        return find_column(table, "--label", table.options.label)
    usual = [place for place, name in enumerate(table.names) if key(name) in _USUAL_LABELS]
    if len(usual) != 1:
        raise InputError(
            f"{table.name}: is a table. Name its label column with --label NAME or --label NUMBER. "
            f"{listing(table.names)}"
        )
    return usual[0]


def _find_columns(
    table: TableFile, option: str, specs: Sequence[str], later: Iterable[TableFile] = ()
) -> list[int]:
    """Return the columns that names and numbers stand for, which commas may join into lists."""
    places = []
    elsewhere: set[str] = set()
    for spec in specs:
        for part in [spec] if key(spec) in table.places else spec.split(","):
            try:
                places.append(find_column(table, option, part))
            except InputError:
                for other in () if key(part) in elsewhere else later:
                    elsewhere.update(other.places)
                    if key(part) in elsewhere:
                        break
                if key(part) not in elsewhere:
                    raise
    return places


def _sort_columns(
    table: TableFile, places: list[int], forced: set[int], paths: Sequence[str]
) -> tuple[list[int], list[int]]:
    """Return the columns that hold numbers and those that hold categories."""
    missing = set(map(key, table.options.missing))
    samples = table.samples([place for place in places if not table.holds_typed_numbers(place)])
    for place, name in enumerate(table.partitions, table.width):
        samples[place] = sorted({partition_columns(path, [name]).get(name, "") for path in paths})
    numbers, categories = [], []
    for place in places:
        cells = [cell for cell in samples.get(place, ()) if cell]
        cells = [cell for cell in cells if key(cell) not in missing] if missing else cells
        is_unnamed = table.header is not None and place < table.width and not table.header[place]
        if is_unnamed and (place == 0 or not cells):
            continue  # The row numbers that pandas and R write, or a separator that ends each line.
        if place not in forced and holds_numbers(cells):
            numbers.append(place)
            continue
        categories.append(place)
        if place not in forced and place < table.width and len(set(cells)) == len(cells) >= 20:
            name = table.names[place]
            log.warning(f"{table.name}: {name!r} differs in every row, like an id. --ignore it?")
    return numbers, categories
