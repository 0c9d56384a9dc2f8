"""Find the model's columns in a later file: by name, or by place if the training file had no header."""

from collections.abc import Sequence

from np_torch.tables.features import Features
from np_torch.tables.messages import Problems, listing, warn
from np_torch.tables.readings import FileReading
from np_torch.tables.table import Table, is_word, value_key


def match_columns(
    table: Table, features: Features, label: str | None, classes: Sequence[str], problems: Problems
) -> list[int | None]:
    """Return each feature's column in `table`, or None if it has none. What is wrong is added to `problems`.

    `label` names the training file's column of labels, and `classes` are the labels that it held.
    """
    reading = features.reading
    if reading is None and not table.has_header and features.names[0].isdecimal():
        return [table.find(name) for name in features.names]
    if reading is not None and not reading.has_header and not _names_columns_by_number(table, features):
        return list(_match_by_place(table, reading, None if label is None else int(label) - 1, classes))
    if reading is not None and not table.has_header and all(map(table.matches, features.names)):
        return list(_match_by_place(table, reading, None, classes))  # the header's names were numbers, but not places

    columns: list[int | None] = [None] * len(features.names)
    lacking = []
    for feature, name in enumerate(features.names):
        if table.matches(name):
            with problems.collect():
                columns[feature] = table.find(name)
        elif feature not in features.identifiers:
            lacking.append(name)
    if lacking:
        found = f"Its columns are {listing(table.names)}." if table.has_header else "Add a header that names them."
        problems.add(f"{table.source} lacks columns that the model needs: {listing(lacking, 40)}. {found}")
    return columns


def _names_columns_by_number(table: Table, features: Features) -> bool:
    """Return whether a header has the numbers that the features are known by. pandas' numbers start at 0 instead."""
    return table.has_header and not table.matches("0") and all(map(table.matches, features.names))


def _match_by_place(table: Table, reading: FileReading, label: int | None, classes: Sequence[str]) -> list[int]:
    """Match a file as wide as the first, or another if it is clear which columns have come or gone."""
    places, width = [column.place for column in reading.columns], len(table.names)
    if reading.width <= width <= reading.width + reading.spare:
        if label is not None and not _may_hold_labels(table, label, classes):
            warn(
                f"{table.source}, column {label + 1} held the labels in training, and now holds something else. "
                "Columns are matched by place: if they have moved, put them back in their order."
            )
        return places

    unused = sorted(set(range(reading.width)) - set(places))
    if label is not None and label < width and _surely_holds_labels(table, label, classes):
        # Then the columns up to the labels are where they were.
        if max(places) < label:
            return places
        unused = [column for column in unused if column > label]
    dropped = reading.width - width
    if 0 < dropped <= len(unused):
        are_neighbours = unused[-1] - unused[0] == len(unused) - 1
        gone = unused[-dropped:]
        matched = [place - sum(other < place for other in gone) for place in places]
        # If labels stand where a feature is expected, it is not their column that has gone.
        has_labels = label is not None and label in matched and _may_hold_labels(table, label, classes)
        if (are_neighbours or dropped == len(unused)) and not has_labels:
            return matched
    raise ValueError(
        f"{table.source} has {width} columns, and the training file had {reading.width}. Without a header, "
        f"columns are matched by place. Give this file the same {reading.width} columns in the same order; "
        "for predict, the labels may be empty."
    )


def _surely_holds_labels(table: Table, column: int, classes: Sequence[str]) -> bool:
    """Labels such as 0 and 1 could also be a feature's values; words could not."""
    return _may_hold_labels(table, column, classes) and any(map(is_word, table.categories(column).keys))


def _may_hold_labels(table: Table, column: int, classes: Sequence[str]) -> bool:
    return set(table.categories(column).keys) <= {"", *map(value_key, classes)}
