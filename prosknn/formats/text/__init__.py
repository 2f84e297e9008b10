"""Readers of text: `delimited` (CSV, TSV, UCR), `annotated` (.ts, .arff) and `json_lines`, all on top of `decoding`."""
