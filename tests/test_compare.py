import numpy as np
import pytest

from tests.compare import assert_same_neighbours

TABLE = np.array([[3.0, 1.0, 1.0 + 1e-15, 1.0 + 1e-9]])


def test_rows_that_tie_to_rounding_may_swap():
    assert_same_neighbours((np.array([[1.0, 1.0]]), np.array([[2, 1]])), TABLE)


@pytest.mark.parametrize(("distances", "rows"), [([1, 1], [1, 3]), ([1, 1], [1, 1]), ([1, 1.001], [1, 2])])
def test_a_farther_row_a_repeated_row_or_a_wrong_distance_is_caught(distances, rows):
    with pytest.raises(AssertionError):
        assert_same_neighbours((np.array([distances]), np.array([rows])), TABLE)
