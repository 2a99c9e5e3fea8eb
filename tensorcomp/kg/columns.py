"""Which column of a table of facts is which: by the user's word, by a header, or by the labels themselves."""

import itertools
import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from tensorcomp.kg.graph import parse_time
from tensorcomp.kg.rows import Row, Sheet
from tensorcomp.kg.scorers import COLUMNS, TIME
from tensorcomp.support.advice import format_option
from tensorcomp.support.errors import DataWarning, warn

ROLES = tuple(COLUMNS)
TRIPLE = ROLES[:TIME]
# The role of a column that is not used.
SKIP = "skip"
# What a header may call each column, once it is in lower case and without an affix such as "_id".
NAMES = {
    "head": "head subject source h s src from sub subj start entity1 node1 e1 x",
    "relation": "relation predicate r p rel pred type edge edgetype property relationship relationtype metaedge",
    "tail": "tail object target t o dst to obj end destination entity2 node2 e2 y",
    "time": "time timestamp date day year ts datetime",
}
ROLE_NAMED = {name: role for role, names in NAMES.items() for name in names.split()}
NO_TIME = "weight|conf|score|prob|count|label|rating|value|id$|index"
AFFIXES = re.compile(r"(?<=.)(id|idx|index|name|label|entity|node|uri)$")
# Names this short may be labels, so they are a header only if they come nowhere else.
SHORT_NAME = 2
# So many rows may stand above a header.
MOST_TITLES = 5
# A first row of unknown words is a header if a fact would have only new labels with less than this chance.
RAREST_FACT = 1e-6
# Fewer facts than this say too little of their columns.
FEWEST_FACTS = 20
# Another column is the relation if the other two share twice as many of their labels, and this share more.
CLEAR_OVERLAP = 0.05
# Or, however many labels it has, if they share this many and the usual two share none.
LARGE_OVERLAP = 0.5
# It is suspect if there are this many times more relations than heads or tails.
SUSPECT_RATIO = 10
# Fractions below this are hardly years or seconds.
SMALLEST_TIME = 1000


@dataclass(frozen=True)
class Columns:
    """The role of each column of a table, and its header row if it has one."""

    roles: tuple[str, ...]
    header: list[str] | None = None

    def arrange_rows(self, sheet: Sheet) -> Iterator[tuple[Row, list[str]]]:
        """Yield each row but a header, and its labels in the order of head, relation, tail and time."""
        places = [self.roles.index(role) for role in ROLES if role in self.roles]
        for row in sheet.rows:
            if row.cells == self.header:
                continue
            if not max(places) < len(row.cells) <= len(self.roles) or not all(row.cells[place] for place in places):
                raise ValueError(
                    f"{sheet.locate(row)}: expected {self._describe()}, got {' | '.join(row.cells)[:80]!r}"
                )
            yield row, [row.cells[place] for place in places]

    def list_facts(self, sheet: Sheet) -> Iterator[list[str]]:
        """Yield the labels of each fact, with any time checked."""
        for row, labels in self.arrange_rows(sheet):
            try:
                if len(labels) > TIME:
                    parse_time(labels[TIME])
            except ValueError as error:
                advice = f"If that column is no time, pass {_advise_skipping(self.roles)}"
                raise ValueError(f"{sheet.locate(row)}: {error} {advice}") from None
            yield labels

    def _describe(self) -> str:
        if self.header is not None and self.roles != ROLES[: len(self.roles)]:
            return f"the header's {len(self.roles)} labels"
        return f"{', '.join(self.roles[:-1])} and {self.roles[-1]}"


def check_roles(roles: Sequence[str]) -> tuple[str, ...]:
    """Return the option `columns` as a tuple. Raise unless it names a fact's parts once each."""
    is_list = isinstance(roles, Sequence) and not isinstance(roles, str)
    used = sorted(str(role) for role in roles if role != SKIP) if is_list else []
    if used not in (sorted(TRIPLE), sorted(ROLES)):
        example = format_option("columns", ["head", "tail", "relation", SKIP])
        raise ValueError(f"columns must list head, relation, tail and any time or skip, as in {example}; got {roles!r}")
    return tuple(roles)


def drop_titles(sheet: Sheet) -> Sheet:
    """Return the sheet without any first rows that stand above a header, and whose words come nowhere below it."""
    for place, row in enumerate(sheet.rows[1 : MOST_TITLES + 1], 1):
        if sheet.names is None and set(TRIPLE) <= set(_match_names(row.cells)):
            above = {cell for title in sheet.rows[:place] for cell in title.cells}
            if not any(above.intersection(each.cells) for each in sheet.rows[place:]):
                return replace(sheet, rows=sheet.rows[place:], notes=(*sheet.notes, f"title rows, not used: {place}"))
    return sheet


def read_header(sheet: Sheet) -> Columns | None:
    """Return the columns that a sheet names, or None if it does not name a fact's parts."""
    names = sheet.names or (sheet.rows[0].cells if sheet.rows else [])
    roles = _match_names(names)
    may_be_labels = sheet.names is None and all(len(name) <= SHORT_NAME for name in names)
    if may_be_labels and any(set(names) & set(row.cells) for row in sheet.rows if row.cells != names):
        return None
    if set(TRIPLE) <= set(roles):
        return Columns(roles, None if sheet.names else names)
    is_all_names = sheet.names is None and not may_be_labels and SKIP not in roles and len(roles) >= len(TRIPLE)
    if is_all_names and "relation" in roles:
        lacking = next(role for role in TRIPLE if role not in roles)
        raise ValueError(f"{sheet.source}: the header names {', '.join(names)}, but no {lacking}")
    return None


def infer_columns(sheet: Sheet, roles: tuple[str, ...] | None, has_header: bool | None) -> Columns:
    """Decide the columns of the training facts. What the user gave, as `roles` or `has_header`, is not questioned."""
    named = None if has_header is False else read_header(sheet)
    header = None if named is None else named.header
    if named is None and sheet.names is None and sheet.rows:
        is_header = _begins_oddly(sheet) if has_header is None else has_header
        header = sheet.rows[0].cells if is_header else None
    rows = [row.cells for row in sheet.rows[header is not None :]]
    if roles is not None:
        return Columns(roles, header)
    if named is not None:
        return _adopt_time(named, sheet, rows)
    width = max(len(rows[0]), len(TRIPLE)) if rows else len(TRIPLE)
    cells = list(zip(*(row for row in rows if len(row) == width), strict=True))
    if not cells:
        return Columns(TRIPLE, header)
    return Columns(_judge_further_columns(_order_triple(cells, sheet.source), cells, sheet.source), header)


def _match_names(names: list[str]) -> tuple[str, ...]:
    """Return the role that each name stands for. If several stand for one, the first has it."""
    roles: list[str] = []
    for name in names:
        plain = re.sub(r"[\W_]", "", name.lower())
        role = ROLE_NAMED.get(plain) or ROLE_NAMED.get(AFFIXES.sub("", plain), SKIP)
        roles.append(SKIP if role in roles else role)
    return tuple(roles)


def _adopt_time(columns: Columns, sheet: Sheet, rows: list[list[str]]) -> Columns:
    """Return named columns with a fourth and last one judged as if it had no name, unless its name rules out a time."""
    names, cells = sheet.names or columns.header or [], list(zip(*rows, strict=False))
    if columns.roles[TIME:] != (SKIP,) or len(cells) != len(ROLES) or re.search(NO_TIME, names[TIME].lower()):
        return columns
    try:
        parse_time(cells[TIME][0])
    except ValueError:
        return columns
    return replace(columns, roles=_judge_further_columns(columns.roles[:TIME], cells, sheet.source))


def _begins_oddly(sheet: Sheet) -> bool:
    """Return whether the first row is all words that come nowhere else, though other rows' labels recur; and warn.

    The chance of a new label in a column is about the share of its labels that come once (Good 1953).
    """
    first, rows = sheet.rows[0].cells, [row.cells for row in sheet.rows[1:]]
    counts = Counter(itertools.chain.from_iterable(rows))
    if len(rows) < FEWEST_FACTS or any(cell in counts or not re.search(r"[^\W\d]", cell) for cell in first):
        return False
    columns = list(zip(*rows, strict=False))[: len(TRIPLE)]
    shares = [(1 + sum(counts[cell] == 1 for cell in column)) / len(rows) for column in columns]
    are_numbers = any(all(map(str.isdecimal, column)) for column in columns)
    if math.prod(shares) > RAREST_FACT and not are_numbers:
        return False
    advice = f"If it is a fact, pass {format_option('header', False)}"
    warn(f"{sheet.source}: the first row, {', '.join(first)}, is taken for a header. {advice}", DataWarning)
    return True


def _order_triple(cells: list[tuple[str, ...]], source: str) -> tuple[str, ...]:
    """Return the roles of the first three columns. The relation is in the middle, unless the labels plainly deny it."""
    if len(cells[0]) < FEWEST_FACTS:
        return TRIPLE
    labels = [set(column) for column in cells[: len(TRIPLE)]]

    def measure_overlap(relation: int) -> float:
        heads, tails = (each for place, each in enumerate(labels) if place != relation)
        return len(heads & tails) / len(heads | tails)

    def make_roles(relation: int) -> list[str]:
        return [*("head", "tail")[:relation], "relation", *("head", "tail")[relation:]]

    further = ["time"] * (len(cells) > TIME) + [SKIP] * (len(cells) - len(ROLES))
    other, usual = max((0, 2), key=measure_overlap), measure_overlap(1)
    is_clear = measure_overlap(other) > 2 * usual + CLEAR_OVERLAP and len(labels[other]) < len(labels[1])
    are_words = not all(map(str.isdecimal, labels[1]))  # numbers overlap by chance
    if is_clear or (are_words and usual == 0 and measure_overlap(other) > LARGE_OVERLAP):
        finding = (
            f"the columns are read as {', '.join(make_roles(other))}, since the first and the third share few labels"
        )
        warn(
            f"{source}: {finding}. To overrule that, pass {format_option('columns', [*TRIPLE, *further])}", DataWarning
        )
        return tuple(make_roles(other))
    other = min((0, 2), key=lambda place: len(labels[place]))
    if len(labels[1]) > SUSPECT_RATIO * len(labels[other]) and len(labels[1]) > FEWEST_FACTS:
        finding = f"there are {len(labels[1]):,} relations, and only {len(labels[other])} {TRIPLE[other]}s"
        advice = format_option("columns", make_roles(other) + further)
        warn(f"{source}: {finding}. If the relation is in another column, pass {advice}", DataWarning)
    return TRIPLE


def _judge_further_columns(triple: tuple[str, ...], cells: list[tuple[str, ...]], source: str) -> tuple[str, ...]:
    """Return the roles of all the columns. A fourth is the time unless it is a confidence; others must be constant."""
    if len(cells) == len(triple):
        return triple
    roles = (*triple, "time", *[SKIP] * (len(cells) - len(ROLES)))
    if any(len(set(column)) > 1 for column in cells[len(ROLES) :]):
        raise ValueError(
            f"{source} has {len(cells)} columns. Say which is which, as in {format_option('columns', roles)}"
        )
    try:
        numbers = {float(cell) for cell in set(cells[TIME])}
    except ValueError:
        return roles
    has_fractions = any(math.isfinite(number) and not number.is_integer() for number in numbers)
    if has_fractions and min(numbers) >= 0 and max(numbers) <= 1:
        finding = "the fourth column is from 0 to 1, so it is taken for a confidence and not used"
        warn(f"{source}: {finding}. If it is a time, pass {format_option('columns', roles)}", DataWarning)
        return tuple(SKIP if role == "time" else role for role in roles)
    if numbers in ({0, 1}, {-1, 1}) or (has_fractions and max(numbers) < SMALLEST_TIME):
        finding = "the fourth column is taken for a time, though it looks like a weight or a mark of true facts"
        warn(
            f"{source}: {finding}. Every row counts as true. To leave it out, pass {_advise_skipping(roles)}",
            DataWarning,
        )
    return roles


def _advise_skipping(roles: tuple[str, ...]) -> str:
    return format_option("columns", [SKIP if role == "time" else role for role in roles])
