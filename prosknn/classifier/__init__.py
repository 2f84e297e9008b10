"""The index, the progressive search loop, the votes, the public estimators and the saved model.

A `Collection` holds the reference rows in leaves. `search` walks each query through them, with three parts that
can be swapped: an `Index` (visit order and lower bounds), a `Scanner` (CPU or GPU) and a `StoppingRule`.
A `Model` adds labels and a calibrated rule; `estimator` dresses it for scikit-learn.
"""
