"""Readers of text: `delimited` (CSV, TSV, UCR) and `annotated` (.ts, .arff), both on top of `decoding`."""
