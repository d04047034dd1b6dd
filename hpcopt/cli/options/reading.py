"""These are the options of every command that reads data."""

from __future__ import annotations

import argparse
import codecs
from dataclasses import fields

from hpcopt.cli.options.parser import Parser, count
from hpcopt.io.options import LabelRule, ReadOptions
from hpcopt.io.tables.encoding import MAX_HASH_BITS
from hpcopt.io.words.tokens import MOST_NGRAMS

DATA_HELP = (
    "a store, LIBSVM text, a table, a folder or 'pattern*' of parts, or - for standard input"
)
RATINGS_HELP = "a table of user, item and rating; a :: or Matrix Market file; or a store"


def add_read_options(parser: Parser, chooses_features: bool = True) -> None:
    """Add the options for rows. A command that applies a model cannot choose the features."""
    add = parser.add_argument_group("columns of a table, by name or by number from 1").add_argument
    add(
        "--label",
        metavar="COLUMN",
        help="the column to predict (default: the one named label, target, class or y)",
    )
    if chooses_features:
        columns = {"action": "append", "default": [], "metavar": "COLUMNS"}
        add("--weight", metavar="COLUMN", help="the column of the rows' weights")
        add("--ignore", help="leave out these columns, with commas between", **columns)  # type: ignore[arg-type]
        add("--categorical", help="treat these columns' numbers as categories", **columns)  # type: ignore[arg-type]
        add(
            "--hash-bits",
            type=_hash_bits,
            metavar="B",
            help="hash categories into 2^B features (default: one-hot; 22 for criteo)",
        )
        add(
            "--seed",
            type=count,
            default=0,
            metavar="N",
            help="the seed of hashing and of all random choices",
        )
    else:
        add(
            "--keep",
            action="append",
            default=[],
            metavar="COLUMNS",
            help="copy these columns to OUTPUT",
        )
    add(
        "--not-missing",
        action="append",
        default=[],
        metavar="WORD",
        help="a label such as NA that is a class",
    )
    add(
        "--format",
        choices=["auto", "libsvm", "csv", "criteo"],
        default="auto",
        help="the kind of text (default: told from the content)",
    )
    if chooses_features:
        _add_derived_options(parser)
    add_file_options(parser)


def _add_derived_options(parser: Parser) -> None:
    add = parser.add_argument_group("features made from a table's columns").add_argument
    add(
        "--prepare",
        action="store_true",
        help="treat each column as its kind needs, add an intercept, and choose the loss",
    )
    for option, text in (
        ("--numeric", "read these as numbers"),
        ("--as-is", "numbers that --prepare neither standardises nor imputes"),
        ("--text", "read these as free text, with tf-idf"),
        ("--date", "read these as dates; COLUMN=dmy, =mdy or =ymd gives the order"),
    ):
        add(option, action="append", default=[], metavar="COLUMNS", help=text)
    add(
        "--ngrams",
        type=int,
        choices=range(1, MOST_NGRAMS + 1),
        metavar="N",
        help="the most neighbouring words that make one feature (default: 1)",
    )
    add(
        "--min-count",
        type=count,
        metavar="N",
        help="--prepare pools categories with fewer rows (default: 2)",
    )
    add(
        "--interact",
        action="append",
        default=[],
        metavar="A:B",
        help="add the interaction of two columns, or with `all` that of every two categories",
    )


def add_rating_columns(parser: Parser) -> None:
    add = parser.add_argument_group("columns of ratings, by name or by number from 1").add_argument
    for place, role in enumerate(("user", "item", "rating"), 1):
        add(
            f"--{role}-column",
            metavar="COLUMN",
            help=f"the column of the {role}s (default: found by its name, else column {place})",
        )


def add_file_options(parser: Parser) -> None:
    add = parser.add_argument_group("how a file was saved, where detection fails").add_argument
    add(
        "--missing",
        action="append",
        default=[],
        metavar="WORD",
        help="a word that stands for an empty cell",
    )
    add(
        "--separator",
        type=_separator,
        metavar="CHARACTER",
        help="what separates the cells, or the word tab or space",
    )
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    add(
        "--encoding",
        type=_encoding,
        help="the text's encoding (default: UTF-8 or UTF-16, else Windows-1252)",
    )
    add("--header", action=argparse.BooleanOptionalAction, help="whether a row names the columns")
    add("--quotes", choices=["double", "backslash", "none"], help="how a quoted cell holds a quote")
    add("--skip-lines", type=count, metavar="N", help="skip N lines above the table")
    add(
        "--total-row", action=argparse.BooleanOptionalAction, help="whether the last row has totals"
    )


def read_options(options: argparse.Namespace, rule: LabelRule) -> ReadOptions:
    given = {f.name: getattr(options, f.name) for f in fields(ReadOptions) if f.name in options}
    return ReadOptions(rule, **given)


def _hash_bits(text: str) -> int:
    if not text.isdecimal() or not 1 <= int(text) <= MAX_HASH_BITS:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a whole number from 1 to {MAX_HASH_BITS}"
        )
    return int(text)


def _separator(text: str) -> str:
    text = {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text)
    if len(text) != 1 or not text.isascii() or text in '"\r\n':
        raise argparse.ArgumentTypeError(f"{text!r} is not one ASCII character, tab or space")
    return text


def _encoding(text: str) -> str:
    try:
        b"a".decode(text, "ignore")
    except LookupError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a known text encoding") from None
    return codecs.lookup(text).name
