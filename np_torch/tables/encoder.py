"""Read a later file as the training file was read, and give the matrix that the model takes."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from np_torch.tables.changes import ChangedColumns
from np_torch.tables.decimals import DecimalMarks
from np_torch.tables.features import Features, Matrix, category_codes, to_float32
from np_torch.tables.matching import match_columns
from np_torch.tables.messages import Problems
from np_torch.tables.readings import in_unit
from np_torch.tables.table import Table


class Encoder:
    """Encodes one file, whole or in chunks, for a trained model.

    Args:
        features: The model's columns, and how they were read in training.
        label: The name of the training file's column of labels.
        classes: The labels that it held.
    """

    def __init__(self, features: Features, label: str | None = None, classes: Sequence[str] = ()) -> None:
        self.features, self.label, self.classes = features, label, classes
        self.columns: list[int | None] = []
        """Each feature's column in the file, once a chunk has been encoded. None for an identifier that it lacks."""
        self.changes = ChangedColumns(features)
        self._marks = None if features.reading is None else DecimalMarks(features.reading)
        self._problems = Problems()
        self._refused: set[int] = set()

    def encode(self, table: Table) -> Matrix:
        """Return a whole table as a float32 matrix, with hashed codes for categories and NaN for missing values."""
        ((_, x),) = self.encode_chunks([table])
        return x

    def encode_chunks(self, chunks: Iterable[Table]) -> Iterator[tuple[Table, Matrix]]:
        """Yield each chunk with its matrix. After a bad cell, read on, so that one refusal names every bad column."""
        with self._problems.collect():
            for chunk in chunks:
                x = self._encode_chunk(chunk)
                if not self._problems:
                    yield chunk, x
        self._problems.refuse()

    def _encode_chunk(self, table: Table) -> Matrix:
        features = self.features
        if not self.columns:
            self.columns = match_columns(table, features, self.label, self.classes, self._problems)
        found = {
            feature: column
            for feature, column in enumerate(self.columns)
            if column is not None and feature not in self._refused
        }
        table = self._in_recorded_units(table, found)
        categorical = set(features.categorical)
        if self._marks is not None:
            self._marks.look_at(table, {feature: found[feature] for feature in found.keys() - categorical})

        vectors = np.zeros((len(features.names), len(table)), dtype=np.float32)
        for feature, column in found.items():
            try:
                if feature in categorical:
                    values = table.categories(
                        column, keep_quotes=features.keep_quotes, as_written=features.codes_as_written
                    )
                    vectors[feature] = category_codes(values)
                    self.changes.add_categories(feature, values.keys, vectors[feature])
                else:
                    vectors[feature] = to_float32(table, column, self._numbers(table, column, feature))
                    self.changes.add_numbers(feature, table.columns[column], vectors[feature])
            except ValueError as error:
                self._refused.add(feature)
                self._problems.add(str(error))
        return np.ascontiguousarray(vectors.T)

    def _in_recorded_units(self, table: Table, found: dict[int, int]) -> Table:
        if self.features.reading is None:
            return table
        columns = list(table.columns)
        for feature, column in found.items():
            if unit := self.features.reading.columns[feature].unit:
                columns[column] = in_unit(columns[column], unit)
        return replace(table, columns=columns)

    def _numbers(self, table: Table, column: int, feature: int) -> NDArray[np.float64]:
        mark = None if self._marks is None else self._marks.choose(table, column, feature)
        values, words = table.numbers_and_words(column, mark)
        if not words.any():
            return values
        truth = table.categories(column)
        if set(truth.keys) <= {"0", "1", ""}:  # TRUE and FALSE for 1 and 0
            return np.array([float(key or "nan") for key in truth.keys])[truth.codes]
        return table.numbers(column, mark)
