"""Find the header and the first row of data among the top rows of a sheet or a text file."""

from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

import pyarrow as pa

from np_torch.tables.messages import listing, note
from np_torch.tables.table import Cells, ReadOptions, decimal_marks, is_word, normalize

Row = Sequence[str]
SAMPLE_ROWS = 200
# Enough to tell a header from data, however wide the table.
SAMPLE_COLUMNS = 100


@dataclass(frozen=True)
class Layout:
    """A table's column names, and where its data starts."""

    names: list[str]
    start: int
    """How many rows come before the data."""
    has_header: bool


def used_width(row: Row) -> int:
    """Return the number of cells in a row, without the empty ones at its end."""
    width = len(row)
    while width and not row[width - 1].strip():
        width -= 1
    return width


def find_layout(source: str, sample: Sequence[Row], options: ReadOptions, expect: Collection[str]) -> Layout:
    """Find the header and the first row of data. `expect` holds names that the header probably has."""
    header = options.header
    filled = [place for place, row in enumerate(sample) if used_width(row)]
    if not filled:
        raise ValueError(f"{source} is empty.")
    if header is None:
        top = _row_with_names(sample, expect)
        if top is None and options.known_header:
            top = _row_with_all(sample, options.known_header)
        has_header = top is not None
        if top is None:
            top = _first_table_row(sample, filled)
            has_header = _is_header(sample[top], sample[top + 1 :], if_in_doubt=options.known_header != ())
    elif header and header - 1 not in filled:
        raise ValueError(
            f"{source}: row {header} cannot be the header. It must be a filled row from 1 to {len(sample)}."
        )
    else:
        top, has_header = max(header - 1, 0), header > 0

    if above := [sample[place] for place in filled if place < top]:
        titles = [" ".join(row).strip() for row in above]
        note(f"{source}: the table starts at row {top + 1}; skipped above it: {listing(titles, 3)}.")
    widths = Counter(used_width(sample[place]) for place in filled if place >= top)
    if not has_header:
        note(f"{source} has no header, so its columns are named by number.")
        return Layout([str(column + 1) for column in range(max(widths))], top, False)
    # A column without a name counts only if the header has a cell for it.
    names = sample[top][: max(widths)]
    return Layout([name.strip() or str(column + 1) for column, name in enumerate(names)], top + 1, True)


def to_columns(source: str, rows: Iterable[Row], first_number: int, width: int) -> list[Cells]:
    """Turn rows into `width` columns. Only empty rows may be shorter, and only empty cells may lie beyond."""
    even = []
    for number, row in enumerate(rows, first_number):
        if len(row) != width:
            used = used_width(row)
            if used > width or (used and len(row) < width):
                raise ValueError(
                    f"{source}, row {number}: expected {width} cells, found {max(used, min(len(row), width))}: "
                    f"{listing(row, 4)}. Mend the row; a cell that holds the separator needs quotes around it."
                )
            row = row[:width] if used else [""] * width
        even.append(row)
    return [pa.chunked_array([pa.array(cells, pa.string())]) for cells in zip(*even, strict=True)]


def _row_with_names(sample: Sequence[Row], expect: Collection[str]) -> int | None:
    """Return the position of the row that has most of the expected names, if it looks like a header."""
    wanted = {normalize(name) for name in expect if is_word(name)}
    if not wanted:
        return None
    found = [{column for column, cell in enumerate(row) if normalize(cell) in wanted} for row in sample[:30]]
    # A tie goes to the wider row, since a title above the table may also be a column's name.
    top = max(range(len(found)), key=lambda place: (len(found[place]), used_width(sample[place])))
    # A column may hold its own name, as "fraud" above fraud and legit. Then another name must show the header.
    row, below = sample[top], sample[top + 1 :]
    names = [*found[top], *(column for column in _numeric_columns(row, below) if is_word(row[column]))]
    return top if found[top] and any(not _recurs(row, below, [column]) for column in names) else None


def _row_with_all(sample: Sequence[Row], names: Collection[str]) -> int | None:
    """Return the position of the first row with all of a known header's names. Names such as 2024 look like data."""
    wanted = set(map(normalize, names))
    return next((place for place, row in enumerate(sample[:30]) if wanted <= set(map(normalize, row))), None)


def _first_table_row(sample: Sequence[Row], filled: Sequence[int]) -> int:
    """Return the position of the first row that is as wide as the table, and so is no title."""
    width = Counter(used_width(sample[place]) for place in reversed(filled)).most_common(1)[0][0]
    for place in filled:
        row = sample[place]
        if len(row) >= width and (width == 1 or used_width(row) > 1 or not is_word(row[0])):
            return place
    return filled[0]


def _is_header(row: Row, below: Sequence[Row], *, if_in_doubt: bool) -> bool:
    """Return whether `row` names the columns. Without numbers below it, that may be in doubt."""
    columns = range(min(len(row), SAMPLE_COLUMNS))
    names = [cell.strip() for cell in row if cell.strip()]
    if len(names) > 2 and names == [str(number) for number in range(len(names))]:
        return True  # as pandas names the columns of an array
    words = [column for column in columns if is_word(row[column])]
    if not words or _recurs(row, below, words):
        return False
    numeric = _numeric_columns(row, below)
    return bool(set(numeric) & set(words)) if numeric else if_in_doubt


def _numeric_columns(row: Row, below: Sequence[Row]) -> list[int]:
    columns = range(min(len(row), SAMPLE_COLUMNS))
    return [column for column in columns if _mostly_numbers([other[column] for other in below if other[column:]])]


def _recurs(row: Row, below: Sequence[Row], columns: Collection[int]) -> bool:
    """Return whether one of these cells comes again in its column, as values do and column names do not."""
    return any(
        normalize(other[column]) == normalize(row[column]) and not _is_copy(other, row)
        for other in below
        for column in columns
        if column < len(other)
    )


def _is_copy(other: Row, row: Row) -> bool:
    """Return whether two rows say the same. The header of a second export may begin with a byte order mark."""
    return [normalize(cell.lstrip("\ufeff")) for cell in other] == list(map(normalize, row))


def _mostly_numbers(cells: Sequence[str]) -> bool:
    return sum(bool(decimal_marks(cell)) for cell in cells) > sum(map(is_word, cells))
