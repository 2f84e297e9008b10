"""The reference rows in leaves: how they are cut, in which order a query visits them, and how near each can be.

A `Space` maps rows to points. An `Index` (k-means, DSTree or iSAX2+) cuts them into leaves, and `building` lays those
out as a `Collection`. The visit order only has to be a good guess; a leaf's lower bound must never be too high.
"""
