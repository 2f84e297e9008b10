"""Gaps and unequal lengths: refused with the option that mends them, and mended as numpy.interp would."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from prosknn.formats.assembly.preparation import fill_gaps, resample
from prosknn.formats.reading import Expectation
from tests.formats.samples import X, Y, read, refusal, rows_of, save, text

SERIES = [row[: 2 + number % 4].tolist() for number, row in enumerate(X)]


def stretched(series, length):
    return np.interp(np.linspace(0, len(series) - 1, length), np.arange(len(series)), series)


@given(st.integers(0, 2**32), st.integers(1, 12), st.integers(1, 20))
def test_filling_and_resampling_equal_numpy_interp(seed, length, new_length):
    rng = np.random.default_rng(seed)
    series, lengths = rng.normal(size=(6, length)), rng.integers(1, length + 1, 6)
    wanted = [stretched(row[:used], new_length) for row, used in zip(series, lengths, strict=True)]
    assert_allclose(resample(series, lengths, new_length), wanted, atol=1e-12)

    known = rng.random(series.shape) < 0.5
    known[np.arange(6), lengths - 1] = True
    wanted = [np.interp(np.arange(length), np.flatnonzero(k), row[k]) for row, k in zip(series, known, strict=True)]
    series[~known] = np.nan
    fill_gaps(series)
    assert_allclose(series, wanted, atol=1e-12)


@pytest.mark.parametrize("gap", ["", "NaN", "NA", "?", " nan ", "#N/A"])
def test_a_gap_is_refused_with_its_place_and_filled_on_request(tmp_path, gap):
    path = save(tmp_path, "a.csv", f"label,a,b,c,d\nx,1,2,3,4\nz,1,{gap},{gap},7\nx,{gap},5,6,{gap}\n")
    assert refusal(path).startswith("row 2, column 3 ('b') is a gap. Pass --missing interpolate")
    table = read(path, missing="interpolate")
    assert table.X.tolist() == [[1, 2, 3, 4], [1, 3, 5, 7], [5, 5, 6, 6]]
    assert "4 gaps filled by interpolation" in table.notes


def test_gaps_in_arrays_are_filled_per_channel_and_the_file_is_unchanged(tmp_path):
    series = np.array([[[1, 2, np.nan], [np.nan, 8, 10]]], np.float32)
    np.save(tmp_path / "a.npy", series)
    assert "row 1, channel 1, column 3 is a gap" in refusal(tmp_path / "a.npy", labelled=False)
    assert read(tmp_path / "a.npy", labelled=False, missing="interpolate").X.tolist() == [[[1, 2, 2], [8, 8, 10]]]
    assert_array_equal(np.load(tmp_path / "a.npy"), series)


def test_a_row_of_gaps_is_neither_filled_nor_dropped(tmp_path):
    path = save(tmp_path, "a.csv", "1.5,2\nNaN,NaN\n3,4.5\n")
    assert "row 2, column 1 begins a series that is all gaps" in refusal(path, Expectation((2,)), missing="interpolate")


def test_unequal_lengths_are_refused_and_evened_on_request(tmp_path):
    labelled = [[label, *series] for label, series in zip(Y, SERIES, strict=True)]
    pq.write_table(pa.table({"series": SERIES, "label": Y}), tmp_path / "a.parquet")
    lines = text(((",".join(map(str, row[1:])), row[0]) for row in labelled), ":")
    for path in (
        save(tmp_path, "ragged.tsv", text(labelled, "\t")),
        save(tmp_path, "padded.tsv", text([[*row, *["NaN"] * (6 - len(row))] for row in labelled], "\t")),
        save(tmp_path, "empty.csv", text([["label", *"abcde"], *([*row, *[""] * (6 - len(row))] for row in labelled)])),
        save(tmp_path, "a.ts", "@classLabel true 1 2 3\n@data\n" + lines),
        tmp_path / "a.parquet",
    ):
        assert "--resample N" in refusal(path)
        table = read(path, resample=7)
        assert_allclose(table.X, [stretched(series, 7) for series in SERIES], atol=1e-12)
        assert_array_equal(table.labels, Y)


def test_a_models_preparation_applies_to_its_queries(tmp_path):
    training = read(save(tmp_path, "a.tsv", text(rows_of(Y, X), "\t")), missing="interpolate", resample=3)
    model = Expectation((3,), training.feature_names, training.preparation, np.unique(Y))
    bare, labelled = "0.5,?,2.5,3.5,4.5\n1.5,2.5\n", "1,0.5,?,2.5,3.5,4.5\n2,1.5,2.5\n"
    for content in (bare, labelled):
        assert read(save(tmp_path, "q.csv", content), model).X.tolist() == [[0.5, 2.5, 4.5], [1.5, 2, 2.5]]
    assert "does not fit the model's length, 3" in refusal(tmp_path / "q.csv", model, resample=4)


def test_the_archives_gaps_and_unequal_lengths(real_data):
    gaps, uneven = real_data / "formats/DodgerLoopDay_TEST.tsv", real_data / "formats/JapaneseVowels_TRAIN.ts"
    assert "--missing interpolate" in refusal(gaps)
    written, filled = np.loadtxt(gaps)[:, 1:], read(gaps, missing="interpolate").X
    assert_array_equal(np.where(np.isnan(written), filled, written), filled)
    assert "--resample N" in refusal(uneven)
    assert read(uneven, resample=25).X.shape == (270, 12, 25)
