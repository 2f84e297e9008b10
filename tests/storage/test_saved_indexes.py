"""Models saved in format 1 with each index keep opening, and their saved boxes keep meaning the same.

`python -m tests.storage.test_saved_indexes` made the archive. A new format gets a new archive; this one stays.
"""

import shutil
import tempfile
from pathlib import Path

import numpy as np
import pytest

from prosknn import load
from prosknn.classifier.model import Model
from prosknn.settings import Settings
from tests import naive
from tests.series_cases import CPU, series

ARCHIVE = Path(__file__).with_name("models_format_1.zip")
MODELS = [("kmeans", "dtw"), ("dstree", "dtw"), ("dstree", "euclidean"), ("isax", "dtw"), ("isax", "euclidean")]


@pytest.mark.parametrize(("index", "metric"), MODELS)
def test_a_saved_model_opens_and_equals_the_oracle(index, metric, tmp_path):
    shutil.unpack_archive(ARCHIVE, tmp_path)
    X, Q = np.split(np.load(tmp_path / "series.npy"), [30])
    classifier = load(tmp_path / f"{index}-{metric}")
    np.testing.assert_array_equal(classifier.kneighbors(Q)[1], naive.kneighbors(X, Q, 2, metric=metric, radius=2)[1])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        rows = series("walks", 50, (2, 35)).round().astype(np.float32)
        np.save(Path(folder, "series.npy"), rows)
        for index, metric in MODELS:
            settings = Settings(2, metric=metric, window=2, index=index, leaf_size=5, seed=0)
            Model.fit(rows[:30], np.arange(30) % 3, settings, CPU).save(Path(folder, f"{index}-{metric}"))
        shutil.make_archive(ARCHIVE.with_suffix(""), "zip", folder)
