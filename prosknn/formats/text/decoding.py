"""Any text file as blocks of whole lines in UTF-8 with LF endings, whatever its compression, encoding and endings."""

import codecs
import gzip
import re
import zlib
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np

from prosknn.errors import InputError
from prosknn.formats.assembly.builder import TableBuilder
from prosknn.formats.cells import quoted
from prosknn.formats.source import Source
from prosknn.limits import MAX_LINE_BYTES

BLOCK_BYTES = 2 << 20
_MOST_LINES_IN_A_CELL = 1000
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{4}")  # Western words have ASCII letters between their accented ones
_MARKS = (  # UTF-32's little-endian mark begins with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class Block(NamedTuple):
    first_line: int  # counting from 1
    data: bytes  # ends with LF


def text_blocks(source: Source, builder: TableBuilder) -> Iterator[Block]:
    chunks = _chunks(source)
    first = next(chunks, b"")
    marked = next((name for mark, name in _MARKS if first.startswith(mark)), None)
    if first.startswith(codecs.BOM_UTF8):
        first, marked = first[3:], "utf-8"
    encoding = marked or builder.options.encoding or _unmarked_utf16(first)
    chunks = chain([first], chunks)
    if encoding not in (None, "utf-8"):
        chunks = _transcoded(chunks, str(encoding))
    line, code_page = 1, None
    recalled = builder.recalled.get("encoding", "utf")  # it serves only for text that is not Unicode
    for data in _whole_lines(chunks):
        if b"\0" in data:
            raise InputError(
                f"line {line + data.count(10, 0, data.index(0)):,} is not text: the file is damaged, or in a format "
                "that is not read. For raw float32, give the row length with --length N."
            )
        if not data.isascii():
            if not code_page and (fault := _utf8_fault(data)) is not None:
                where = line + data.count(10, 0, fault)
                is_known = not codecs.lookup(recalled).name.startswith("utf")
                is_western = data.decode(errors="ignore").isascii() and not _NOT_WESTERN.search(data)
                if encoding or not (is_known or is_western):
                    raise InputError(f"line {where:,} is not valid UTF-8. Name the file's encoding with --encoding.")
                code_page, name = (recalled, recalled) if is_known else ("cp1252", "Windows-1252")
                example = data[max(data.rfind(b"\n", 0, fault) + 1, fault - 8) : fault + 8].split(b"\n")[0]
                builder.notes.append(
                    f"not UTF-8, so read as {name} (line {where:,}: "
                    f"{quoted(example.decode(code_page, 'replace'))}; --encoding names another)"
                )
            if code_page:
                data = b"".join(_transcoded([data], code_page))
            else:
                encoding = encoding or "utf-8"
                data = data.replace(b"\n" + codecs.BOM_UTF8, b"\n").removeprefix(codecs.BOM_UTF8)  # joined files
        yield Block(line, data)
        line += count_lines(data)
        source.report()


def text_lines(source: Source, builder: TableBuilder) -> Iterator[tuple[int, str]]:
    """The lines that are not blank, trimmed, with their numbers."""
    for block in text_blocks(source, builder):
        for number, line in enumerate(block.data.decode().split("\n"), block.first_line):
            if line := line.strip():
                yield number, line


def count_lines(data: bytes) -> int:
    return int(np.count_nonzero(np.frombuffer(data, np.uint8) == 10))  # several times as fast as bytes.count


def _chunks(source: Source) -> Iterator[bytes]:
    stream = gzip.GzipFile(fileobj=source.file) if source.gzipped else source.file
    total = 0
    try:
        while chunk := stream.read(BLOCK_BYTES):
            total += len(chunk)
            source.check_expansion(total)
            yield chunk
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"the gzip data is {'truncated' if isinstance(error, EOFError) else 'damaged'}.") from None


def _unmarked_utf16(start: bytes) -> str | None:
    """Text that is mostly ASCII has a zero in every other byte."""
    even, odd = start[0:400:2], start[1:400:2]
    for zeros, letters, name in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 and letters.count(0) <= len(letters) / 20:
            return name
    return None


def _utf8_fault(data: bytes) -> int | None:
    try:
        data.decode()
    except UnicodeDecodeError as error:
        return error.start
    return None


def _transcoded(chunks: Iterable[bytes], encoding: str) -> Iterator[bytes]:
    decoder = codecs.getincrementaldecoder(encoding)()
    try:
        for chunk in chunks:
            yield decoder.decode(chunk).encode()
        yield decoder.decode(b"", final=True).encode()
    except UnicodeError:
        raise InputError(f"it is truncated, or not valid {encoding}. Name its encoding with --encoding.") from None


def _whole_lines(chunks: Iterable[bytes]) -> Iterator[bytes]:
    rest, after_return = b"", False
    for chunk in filter(None, chunks):
        ends_in_return = chunk.endswith(b"\r")
        if after_return:  # a CRLF may be cut in two
            chunk = chunk.removeprefix(b"\n")
        if b"\r" in chunk:
            chunk = _with_line_feeds(chunk)
        after_return = ends_in_return
        data = rest + chunk
        if len(data) > MAX_LINE_BYTES and data.find(b"\n", 0, MAX_LINE_BYTES + 1) < 0:
            raise InputError(f"it has a line of over {MAX_LINE_BYTES:,} bytes, which is the limit.")
        end = _end_outside_quotes(data)
        rest = data[end:]
        if end:
            yield data[:end]
    if rest := rest.removesuffix(b"\x1a"):  # DOS's end-of-file mark
        yield rest.removesuffix(b"\n") + b"\n"


def _with_line_feeds(chunk: bytes) -> bytes:
    codes = np.frombuffer(chunk, np.uint8)
    if (codes[np.flatnonzero(codes[:-1] == 13) + 1] == 10).all():  # replacing one byte is far faster than a pair
        return chunk.replace(b"\r", b"") + b"\n" * chunk.endswith(b"\r")
    return chunk.replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def _end_outside_quotes(data: bytes) -> int:
    """The end of the last whole line that is not inside a quoted cell, unless the quote is a stray one."""
    last = end = data.rfind(b"\n") + 1
    if b'"' not in data:
        return last
    quotes = int(np.count_nonzero(np.frombuffer(data, np.uint8, end) == 34))
    for _ in range(_MOST_LINES_IN_A_CELL):
        if quotes % 2 == 0:
            return end if end or len(data) < MAX_LINE_BYTES else last
        start = data.rfind(b"\n", 0, end - 1) + 1
        quotes, end = quotes - data.count(34, start, end), start
    return last
