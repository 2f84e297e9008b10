"""Leaf scans on a CUDA device, which find the same neighbours as the CPU's, to the bit.

A round is cut into *passes* that fit the workspace (`planning`); usually there is one. A pass first fills a
float32 *table* with a lower bound for each of its (query, row) *cells* (`filters`, or a matrix product), and then
ranks the few rows within reach in float64 (`ranking`). CuPy owns the memory and the product; the kernels are
numba-cuda's, and keep to plain features: shared memory, barriers and one integer atomic.

Only `driver` may be imported where CUDA is absent or must stay untouched.
"""
