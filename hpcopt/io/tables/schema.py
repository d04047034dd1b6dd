"""This module decides, from the first table, what each column is for."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Iterable, Sequence

from hpcopt.errors import InputError
from hpcopt.io.files.finding import partition_columns
from hpcopt.io.options import ReadOptions
from hpcopt.io.tables.binding import find_column, listing, number_style, some_names
from hpcopt.io.tables.cells import MARKERS, holds_numbers
from hpcopt.io.tables.derived.dates import LEVELS, ORDERS, Dates, order_of
from hpcopt.io.tables.derived.naming import with_derived
from hpcopt.io.tables.encoding import Encoding
from hpcopt.io.tables.kinds import Kind, are_nearly_all_distinct, kind_of
from hpcopt.io.tables.table import TableFile
from hpcopt.io.words.keys import key
from hpcopt.io.words.texts import Texts

log = logging.getLogger(__name__)

_USUAL_LABELS = {"label", "target", "class", "y"}
_CRITEO_COUNTS = [f"I{number}" for number in range(1, 14)]
_CRITEO_CATEGORIES = [f"C{number}" for number in range(1, 27)]
_CRITEO_HASH_BITS = 22
_MIN_COUNT = 2


def criteo_encoding(options: ReadOptions, source: str) -> Encoding:
    """Return the encoding of a click log, whose counts span six orders of magnitude."""
    ignored = {key(part) for spec in options.ignore for part in spec.split(",")}
    columns = ["Label", *_CRITEO_COUNTS, *_CRITEO_CATEGORIES]

    def kept(names: list[str]) -> list[str]:
        return [name for name in names if not {key(name), str(columns.index(name) + 1)} & ignored]

    plain = Encoding(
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
    return with_derived(plain, {}, [], options.interact, source)


def design_encoding(table: TableFile, paths: Sequence[str], later: Iterable[TableFile]) -> Encoding:
    """Return the encoding, still without categories, of the table that is the first of `paths`.

    The `later` tables are opened only to look for a column that --ignore names and this one lacks.
    """
    options, names = table.options, table.names
    if options.format == "criteo":
        return criteo_encoding(options, table.name)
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
    places = [place for place in range(len(names)) if place not in unused]
    cells = _first_cells(table, places, paths)
    kinds, orders = _kinds(table, cells)
    numbers, categories, texts, dates, identifiers = (
        [place for place in cells if kinds[place] is kind] for kind in Kind
    )
    if len(identifiers) == len(cells):
        raise InputError(f"{table.name}: has no column left for features. Is --separator needed?")

    def named(some: Iterable[int]) -> list[str]:
        return [names[place] for place in some]

    listed = f", categories in {some_names(named(categories))}" if categories else ""
    log.info(f"{table.name}: label {names[label]!r}, {len(numbers)} numeric columns{listed}")
    style = number_style(table, [*numbers, label, *([] if weight is None else [weight])])
    plain = Encoding(
        columns=names,
        has_header=table.header is not None,
        label=names[label],
        weight=None if weight is None else names[weight],
        numbers=named(numbers),
        categories=named(categories),
        hash_bits=options.hash_bits,
        seed=options.seed,
        missing=sorted(set(map(key, options.missing))),
        decimal=style.decimal if style.is_certain else None,
        dates={names[place]: orders.get(place) or _order(table, place, cells) for place in dates},
        ngrams=options.ngrams or 1,
        is_prepared=options.prepare,
        as_is=named(_find_columns(table, "--as-is", options.as_is)),
        identifiers=named(identifiers),
        min_count=_MIN_COUNT if options.min_count is None else options.min_count,
    )
    parts = {names[place]: _date_parts(cells[place], plain.dates[names[place]]) for place in dates}
    return with_derived(plain, parts, named(texts), options.interact, table.name)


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


def _first_cells(table: TableFile, places: list[int], paths: Sequence[str]) -> dict[int, list[str]]:
    """Return the first cells that are not empty, for each column that may give features."""
    missing = set(map(key, table.options.missing))
    is_judged = table.options.prepare or table.options.date  # Else a typed number is just that.
    samples = table.samples([k for k in places if is_judged or not table.holds_typed_numbers(k)])
    for place, name in enumerate(table.partitions, table.width):
        samples[place] = sorted({partition_columns(path, [name]).get(name, "") for path in paths})
    found = {}
    for place in places:
        cells = [cell for cell in samples.get(place, ()) if cell]
        cells = [cell for cell in cells if key(cell) not in missing] if missing else cells
        is_unnamed = table.header is not None and place < table.width and not table.header[place]
        # Those are the row numbers that pandas and R write, or a separator that ends each line.
        if not (is_unnamed and (place == 0 or not cells)):
            found[place] = cells
    return found


def _kinds(table: TableFile, cells: dict[int, list[str]]) -> tuple[dict[int, Kind], dict[int, str]]:
    """Return each column's kind, and the orders of day, month and year that --date has given."""
    options, orders = table.options, {}
    kinds: dict[int, Kind] = {}
    for option, kind, specs in (
        ("--numeric", Kind.NUMBER, [*options.numeric, *options.as_is]),
        ("--categorical", Kind.CATEGORY, options.categorical),
        ("--text", Kind.TEXT, options.text),
    ):
        kinds |= dict.fromkeys(_find_columns(table, option, specs), kind)
    for spec in options.date:
        name, _, order = spec.rpartition("=")
        for place in _find_columns(table, "--date", [name if order in ORDERS else spec]):
            kinds[place], orders[place] = Kind.DATE, order if order in ORDERS else ""
    for place in sorted(cells.keys() - kinds.keys()):
        name, own = table.names[place], cells[place]
        if options.prepare:
            kinds[place] = kind_of(name, own, table.holds_typed_numbers(place))
            if place >= table.width and kinds[place] is Kind.IDENTIFIER:  # Folders always differ.
                kinds[place] = Kind.NUMBER if holds_numbers(own) else Kind.CATEGORY
            continue
        kinds[place] = Kind.NUMBER if holds_numbers(own) else Kind.CATEGORY
        if kinds[place] is Kind.CATEGORY and place < table.width and are_nearly_all_distinct(own):
            table.notes.add(
                f"{name!r} differs in nearly every row, so as a category it says little. "
                "--prepare would read it as words or dates, or leave it out as an id."
            )
    return kinds, orders


def _order(table: TableFile, place: int, cells: dict[int, list[str]]) -> str:
    found = order_of([cell for cell in cells[place] if cell.casefold() not in MARKERS])
    if found is None:
        raise InputError(
            f"{table.name}: column {table.names[place]!r} does not hold dates such as "
            "2024-01-31, 31.1.2024 13:00 or Jan 31, 2024."
        )
    return found


def _date_parts(cells: list[str], order: str) -> list[str]:
    """Return the parts of a column's dates that become categories: the hour, only if it has any."""
    has_times = (Dates.of(Texts.of(cells), order).codes("hour") > 0).any()
    return [part for part in LEVELS if has_times or part != "hour"]
