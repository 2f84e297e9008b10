"""Stated limits: far above real use, so that absurd input is refused before it costs time or memory."""

MAX_COLUMNS = 1_000_000
MAX_NEIGHBOURS = 100_000
MAX_ROWS = 2_000_000_000  # row numbers are int32
MAX_MAGNITUDE = 1e150  # squared distances must fit in float64

# Files
MAX_LINE_BYTES = 64 << 20
MAX_LABEL_CHARACTERS = 1_000
MAX_DISTINCT_LABELS = 1_000_000
MAX_EXPANSION = 200  # a compressed file may unpack to this many times its size,
FREE_EXPANSION_BYTES = 1 << 30  # or to this much, whichever is more
