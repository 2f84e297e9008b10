"""Progressive similarity search: neighbours so far, estimates of how good they are, and criteria to stop on.

`tracing` follows training queries to the end. `Estimates` are fitted on a third of the traces and keep the rest,
on which any of the `criteria` is calibrated when it is asked for. `answering` holds the stopping rule that applies
the result. A `Searcher` ties these to a collection, and `estimator` dresses it for users.
"""
