"""Cells that calamine gives as blank or 0, which would pass for a missing score or a real one."""

from typing import NamedTuple

from jaxvam.tables.spoilt import UNCALCULATED


class Lost(NamedTuple):
    """An error cell, or a formula with no stored value. Rows and columns count from 0."""

    row: int
    column: int
    text: str = UNCALCULATED


class Formulas:
    """Libraries that write formulas store 0 for each, and mark the workbook to be calculated."""

    def __init__(self) -> None:
        self.placeholders: list[Lost] = []
        self.has_results = False

    def add(self, row: int, column: int, is_placeholder: bool) -> None:
        if is_placeholder:
            self.placeholders.append(Lost(row, column))
        else:
            self.has_results = True

    def uncalculated(self, is_marked: bool) -> list[Lost]:
        return self.placeholders if is_marked and not self.has_results else []
