"""A whole column is converted at once only if each cell is bare digits."""

import pytest

from dirprio.analysis.traces.formats.fields import plain_integers


@pytest.mark.parametrize(
    "cells", [["7"], ["7", "7", "7"], ["7", "8", "7"], ["007", "0"], ["1" * 24, "4096"]], ids=str
)
def test_bare_digits_are_converted(cells):
    assert plain_integers(cells) == [int(cell) for cell in cells]


@pytest.mark.parametrize("cell", ["1,5", ",", "", "-1", "1.0", "1e3", " 1", "[1]", "true", "\u0663"])
@pytest.mark.parametrize("others", [[], ["2"], [""]], ids=str)
def test_anything_else_is_left_to_the_careful_parser(cell, others):
    for cells in ([cell, *others], [*others, cell], [cell, cell]):
        with pytest.raises(ValueError):
            plain_integers(cells)
