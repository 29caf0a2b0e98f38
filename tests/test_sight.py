"""Which atoms see a point, against a test of every atom for every way."""

import numpy as np
import pytest

from slmserver.motion import sight
from slmserver.motion.sight import Sight


def visible(atoms, placed, point):
    ways = atoms - point
    lengths = np.linalg.norm(ways, axis=1)
    along = ways @ ways.T / np.maximum(lengths, 1e-300)[:, None]  # of each other atom, on each way
    aside = np.sqrt(np.maximum(lengths**2 - along**2, 0))
    in_the_way = placed & (lengths >= 1) & (lengths < lengths[:, None]) & (along > 0) & (aside < 1)
    return set(np.flatnonzero(~in_the_way.any(axis=1))), lengths


@pytest.mark.parametrize("size", [(60, 60, 0), (0, 900, 0), (15, 20, 30), (1e-3, 0, 0)])
@pytest.mark.parametrize("count", [1, 32, 1024])
def test_the_nearest_atoms_are_listed_unless_a_placed_one_is_in_the_way(size, count):
    rng = np.random.default_rng(0)
    atoms, placed = rng.random((300, 3)) * size, rng.random(300) < 0.8
    points = np.vstack([atoms[:20], rng.random((20, 3)) * size, [[5000, 0, 0]]])
    rows, columns = Sight(atoms, placed).pairs(points, count)
    for row, point in enumerate(points):
        seen, lengths = visible(atoms, placed, point)
        assert seen & set(lengths.argsort()[:count]) <= set(columns[rows == row]) <= seen


def test_a_long_list_is_resumed_after_each_checkpoint():
    atoms = np.random.default_rng(0).random((600, 3)) * 99
    rows, columns = Sight(atoms, np.zeros(600, bool)).pairs(atoms, 600)
    assert len(rows) > 3 * sight._ATOMS_A_CHECKPOINT
    np.testing.assert_array_equal(np.sort(600 * rows + columns), np.arange(600**2))
