"""Parquet and Arrow files, read as record batches of a bounded size."""

from collections.abc import Iterator
from itertools import islice

import pyarrow as pa

from prosknn.errors import InputError
from prosknn.formats.assembly.batches import add_batches, holds_lists
from prosknn.formats.assembly.builder import BLOCK_VALUES, TableBuilder, check_size
from prosknn.formats.source import Source, as_input_errors

_PROBE_ROWS = 16
_DAMAGE = (pa.ArrowException, UnicodeError, OverflowError)


def read_parquet(source: Source, builder: TableBuilder) -> None:
    import pyarrow.parquet as pq

    source.whole_size()
    with as_input_errors("it is truncated, damaged or not Parquet", *_DAMAGE):
        file = pq.ParquetFile(source.file, buffer_size=1 << 16, pre_buffer=False, page_checksum_verification=True)
        metadata = file.metadata
        check_size(metadata.num_rows, metadata.num_columns - 2)
        # The statistics of column chunks would tell more, but pyarrow aborts the process when they are damaged.
        unpacked = sum(metadata.row_group(index).total_byte_size for index in range(metadata.num_row_groups))
        source.check_expansion(max(unpacked, 4 * metadata.num_rows * metadata.num_columns))
        row_bytes = 8 * metadata.num_columns
        if any(holds_lists(field.type) for field in file.schema_arrow):
            for probe in islice(file.iter_batches(_PROBE_ROWS, use_threads=False), 1):
                row_bytes += probe.nbytes // max(probe.num_rows, 1)
        rows = min(max(1, 8 * BLOCK_VALUES // max(row_bytes, 1)), 1 << 16)
        for _ in add_batches(_in_slices(file.iter_batches(rows, use_threads=False), source), builder):
            source.report(builder.file_rows, metadata.num_rows)
        if builder.file_rows != metadata.num_rows:
            raise InputError(f"it is damaged: it claims {metadata.num_rows:,} rows, but holds {builder.file_rows:,}.")


def read_arrow(source: Source, builder: TableBuilder) -> None:
    source.whole_size()
    with as_input_errors("it is truncated, damaged or not Arrow", *_DAMAGE), pa.memory_map(source.file.name) as mapped:
        options = pa.ipc.IpcReadOptions(use_threads=False)
        if source.start.startswith(b"ARROW1"):
            file = pa.ipc.open_file(mapped, options=options)
            batches = (file.get_batch(index) for index in range(file.num_record_batches))
        else:
            batches = pa.ipc.open_stream(mapped, options=options)
        for done in add_batches(_in_slices(batches, source), builder):
            source.report(min(done, source.whole_size()))


def _in_slices(batches: Iterator[pa.RecordBatch], source: Source) -> Iterator[pa.RecordBatch]:
    unpacked = 0
    for batch in batches:
        batch.validate(full=True)  # offsets in the file are not checked otherwise
        check_size(batch.num_rows, batch.num_columns - 2)
        size = max(batch.nbytes, 4 * batch.num_rows * batch.num_columns)
        unpacked += size
        source.check_expansion(unpacked)
        step = max(1, 8 * BLOCK_VALUES * batch.num_rows // max(size, 1))
        for start in range(0, batch.num_rows, step):
            yield batch.slice(start, step)
