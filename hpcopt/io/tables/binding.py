"""This module finds an encoding's columns in a table, and tells how its numbers are written."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from hpcopt.errors import InputError
from hpcopt.io.options import LabelRule
from hpcopt.io.tables.cells import LABEL_MARKERS, NumberStyle, detect_style, is_number
from hpcopt.io.tables.encoding import Encoding
from hpcopt.io.tables.table import TableFile
from hpcopt.io.words.keys import key


class Binding(NamedTuple):
    """These are the places of an encoding's columns in one table, and how to read their cells."""

    source: str
    names: list[str]
    label: int | None
    weight: int | None
    numbers: list[int]
    categories: list[int]
    dates: dict[str, int]
    texts: dict[str, int]
    kept: list[int]
    rule: LabelRule
    style: NumberStyle
    missing: set[str]  # the keys that stand for an empty cell
    marker_classes: set[str]  # the words, such as na, that are classes in this table

    @property
    def places(self) -> list[int]:
        """The places of all columns in use."""
        others = [place for place in (self.label, self.weight) if place is not None]
        others += [*self.dates.values(), *self.texts.values(), *self.kept]
        return [*self.numbers, *self.categories, *others]


def bind(table: TableFile, encoding: Encoding, is_learning: bool) -> Binding:
    """Find the encoding's columns by name or, if either table has no header, by position."""
    options, names = table.options, table.names
    if not (table.header and encoding.has_header):
        names = [*_names_by_position(table, encoding), *table.partitions]
    places = {key(name): place for place, name in enumerate(names)}
    counts = Counter(map(key, names))

    def place_of(name: str) -> int:
        if counts[key(name)] == 1:
            return places[key(name)]
        cause = "has two columns named" if key(name) in places else "lacks the column"
        cure = " --ignore leaves a column out of all parts." if is_learning else ""
        raise InputError(f"{table.name}: {cause} {name!r}. {listing(names)}{cure}")

    label = places.get(key(encoding.label))
    if label is None and options.label:
        label = find_column(table, "--label", options.label)
    if label is None and options.rule is not LabelRule.OPTIONAL:
        label = place_of(encoding.label)
    weight = None
    if encoding.weight and options.rule is not LabelRule.OPTIONAL:
        weight = place_of(encoding.weight) if is_learning else places.get(key(encoding.weight))
    numbers = [place_of(name) for name in encoding.plain(encoding.numbers)]
    categories = [place_of(name) for name in encoding.plain(encoding.categories)]
    kept = [
        places[key(part)] if key(part) in places else find_column(table, "--keep", part)
        for spec in options.keep
        for part in ([spec] if key(spec) in places else spec.split(","))
    ]
    if is_learning and table.header and encoding.has_header:
        _note_new_columns(table, encoding)
    numeric = [place for place in (*numbers, label, weight) if place is not None]
    return Binding(
        source=table.name,
        names=names,
        label=label,
        weight=weight,
        numbers=numbers,
        categories=categories,
        dates={name: place_of(name) for name in encoding.dates},
        texts={name: place_of(name) for name in encoding.texts},
        kept=list(dict.fromkeys(kept)),
        rule=options.rule,
        style=number_style(table, numeric, encoding.decimal),
        missing={*encoding.missing, *map(key, options.missing)} - {""},
        marker_classes=_marker_classes(table, label, is_learning),
    )


def has_word_labels(table: TableFile, label: int | None) -> bool:
    """Return whether the first labels are words, with no number among them."""
    if label is None or table.holds_typed_numbers(label):
        return False
    return not any(
        is_number(cell) and not cell.isalpha() for cell in set(table.samples([label])[label])
    )


def number_style(table: TableFile, places: Sequence[int], known: str | None = None) -> NumberStyle:
    """Return how these columns write numbers. `known` is the decimal mark of the first table."""
    if table.options.decimal:
        return NumberStyle(table.options.decimal)
    samples = table.samples([place for place in places if not table.holds_typed_numbers(place)])
    cells = [cell for sample in samples.values() for cell in sample if "." in cell or "," in cell]
    style = detect_style(cells, table.separator)
    if isinstance(style, NumberStyle) and style.is_certain:
        return style
    # Commas between cells speak for a decimal point, and semicolons against it.
    if known and table.separator != {",": ",", ".": ";"}[known]:
        doubtful = next((cell for cell in cells if is_number(cell)), None)
        if doubtful and (known == "," or "," in doubtful):
            table.notes.add(
                f"numbers such as {doubtful} are read with the decimal mark {known!r}, as in the "
                "first table. --decimal sets another."
            )
        return NumberStyle(known, is_certain=doubtful is not None)
    if isinstance(style, str):
        raise InputError(
            f"{table.name}: in numbers such as {style}, the mark may be a decimal mark or separate "
            "thousands. Give the decimal mark with --decimal . or --decimal ,"
        )
    return style


def find_column(table: TableFile, option: str, spec: str) -> int:
    """Return the column with this name, or else with this number."""
    named, count = table.places.get(key(spec)), len(table.names)
    numbered = int(spec) - 1 if spec.strip().isdecimal() and 1 <= int(spec) <= count else None
    if named is not None and numbered not in (None, named):
        table.notes.add(
            f"{option} {spec} is taken for the column of that name, which is column {named + 1}."
        )
    found = numbered if named is None else named
    if found is None:
        raise InputError(
            f"{table.name}: has no column {spec!r} for {option}. {listing(table.names)}"
        )
    return found


def listing(names: Sequence[str]) -> str:
    return f"Its {len(names)} columns are {some_names(names)}."


def some_names(names: Sequence[str], most: int = 12) -> str:
    shown = [repr(name[:40]) for name in names]
    return ", ".join(shown if len(shown) <= most else [*shown[: most - 2], "...", shown[-1]])


def _names_by_position(table: TableFile, encoding: Encoding) -> list[str]:
    """Return the first table's columns in order: all, or those that prediction cannot spare."""
    columns = [name for name in encoding.columns if name not in table.partitions]
    features = set(encoding.sources)
    for kept in set(columns), set(columns) - {encoding.label}, features & set(columns):
        if len(kept) == table.width:
            return [name for name in columns if name in kept]
    raise InputError(
        f"{table.name}: has {table.width} columns where {len(columns)} are expected (or one fewer, "
        "without the label). Without a header in both tables, columns are matched by position."
    )


def _note_new_columns(table: TableFile, encoding: Encoding) -> None:
    """Warn of the columns that this part of the training data has and the first one lacks."""
    ignored = [part for spec in table.options.ignore for part in (spec, *spec.split(","))]
    known = set(map(key, [*encoding.columns, *ignored, ""]))
    partitions = () if encoding.log_counts else table.partitions
    if new := [name for name in [*(table.header or ()), *partitions] if key(name) not in known]:
        table.notes.add(
            f"the first part has no column {some_names(new)}, so that is left out of all parts. "
            "Add it to every part, or name it with --ignore."
        )


def _marker_classes(table: TableFile, label: int | None, is_learning: bool) -> set[str]:
    """Return the words that elsewhere mean "no label", but are classes in this table."""
    named = set(map(key, table.options.not_missing))
    if not is_learning or not has_word_labels(table, label):
        return named
    # A typed table has null for a missing label. In text, NA is also a region and a country.
    return named | ({"na"} if table.separator else LABEL_MARKERS)
