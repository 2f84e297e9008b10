"""Agreement with figures and code that are not ours: the UCR archive's error rates, and aeon's distances."""

import csv
import re

import numpy as np
import pytest

from prosknn.formats.reading import read_table
from tests.series_cases import search
from tests.support import unavailable

UCR_SETS = "CBF Crop ECG200 FacesUCR GunPoint ItalyPowerDemand Lightning7 MedicalImages MoteStrain"


def published_rates(folder, name):
    """(options, error rate) for Euclidean distance, DTW with the learned window, and DTW with no band."""
    with (folder / "DataSummary.csv").open(encoding="utf-8-sig") as file:
        row = next(row for row in csv.reader(file) if row[2] == name)
    learned, percent = re.findall(r"[\d.]+", row[8])
    options = [{"metric": "euclidean"}, {"window": int(percent) / 100}, {"window": 1.0}]
    return zip(options, (float(row[7]), float(learned), float(row[9])), strict=True)


@pytest.mark.parametrize("name", UCR_SETS.split())
def test_the_archives_three_error_rates_are_met(name, real_data):
    train, test = (np.loadtxt(real_data / "ucr" / f"{name}_{split}.tsv") for split in ("TRAIN", "TEST"))
    for options, rate in published_rates(real_data / "ucr", name):
        rows = search(train[:, 1:], test[:, 1:], 1, znorm=True, **options)[1][:, 0]
        assert round((train[rows, 0] != test[:, 0]).mean(), 4) == rate, options


@pytest.mark.filterwarnings("ignore:unsafe cast")
@pytest.mark.parametrize("files", ["formats/BasicMotions_{}.ts", "matogrosso_{}.npz"])
def test_multivariate_distances_equal_aeons(files, real_data):
    try:
        from aeon.distances import dtw_distance, euclidean_distance
    except ImportError:
        unavailable("aeon is not installed: run `make peers`")
    splits = ("TRAIN", "TEST") if files.endswith(".ts") else ("train", "test")
    X, Q = (np.array(read_table(real_data / files.format(split)).X, np.float64) for split in splits)
    Q, length = Q[:: len(Q) // 10], X.shape[-1]

    def assert_equal(measure, **options):
        expected = np.array([[measure(query, row) for row in X] for query in Q])
        for k in (5, len(X)):  # with pruning, and every distance
            distances, rows = search(X, Q, k, **options)
            np.testing.assert_allclose(distances, np.take_along_axis(expected, rows, 1), rtol=1e-12)
            np.testing.assert_allclose(distances, np.sort(expected)[:, :k], rtol=1e-12)

    assert_equal(euclidean_distance, metric="euclidean")
    for radius in (0, 3, 10, length - 1):
        assert_equal(lambda a, b, r=radius: np.sqrt(dtw_distance(a, b, window=(r + 0.5) / length)), window=radius)
