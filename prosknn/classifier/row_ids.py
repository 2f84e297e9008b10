"""The ids that the reference rows had in their files, by row number. Among text ids, "" is a row without one."""

import numpy as np

from prosknn.storage.directory import Stored, expect, require
from prosknn.storage.text_column import TextColumn

RowIds = np.ndarray | TextColumn  # an array holds int64


def joined_ids(held: RowIds | None, held_rows: int, added: RowIds | None, added_rows: int) -> RowIds | None:
    if held is None and added is None:
        return None
    if isinstance(held, np.ndarray) and isinstance(added, np.ndarray):
        return np.concatenate([held, added])
    first, second = _as_text(held, held_rows), _as_text(added, added_rows)
    offsets = np.concatenate([first.offsets, first.offsets[-1] + second.offsets[1:]])
    return TextColumn(np.concatenate([first.data, second.data]), offsets)


def erased_ids(ids: RowIds | None, removed: np.ndarray) -> RowIds | None:
    """An id can itself be what was withdrawn, so a removed row keeps none."""
    if ids is None:
        return None
    stays = np.ones(len(ids), np.bool_)
    stays[removed] = False
    if isinstance(ids, np.ndarray):
        return ids * stays
    lengths = np.diff(ids.offsets)
    return TextColumn(ids.data[np.repeat(stays, lengths)], np.concatenate([[0], np.cumsum(lengths * stays)]))


def store_ids(ids: RowIds | None) -> Stored:
    if isinstance(ids, TextColumn):
        return Stored({}, {"row_id_text": ids.data, "row_id_offsets": ids.offsets})
    return Stored({}, {} if ids is None else {"row_ids": ids})


def restore_ids(stored: Stored, numbered: int) -> RowIds | None:
    arrays = stored.arrays
    if "row_id_text" not in arrays:
        return expect(arrays, "row_ids", (numbered,), np.int64) if "row_ids" in arrays else None
    text = expect(arrays, "row_id_text", (None,), np.uint8)
    offsets = expect(arrays, "row_id_offsets", (numbered + 1,), np.int64)
    require(offsets[0] == 0 and offsets[-1] == len(text) and (np.diff(offsets) >= 0).all(), "its ids overlap")
    return TextColumn(text, offsets)


def _as_text(ids: RowIds | None, rows: int) -> TextColumn:
    if ids is None:
        return TextColumn(np.empty(0, np.uint8), np.zeros(rows + 1, np.int64))
    return TextColumn.of(map(str, ids.tolist())) if isinstance(ids, np.ndarray) else ids
