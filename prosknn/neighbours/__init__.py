"""Progressive similarity search: neighbours so far, estimates of how good they are, and criteria to stop on.

`tracing` follows training queries to the end. `Estimates` are fitted on a third of the traces and keep the rest,
on which any of the `criteria` is calibrated when it is asked for. A `Searcher` ties these to a collection, and
`ProgressiveIndex` is its public form.
"""
