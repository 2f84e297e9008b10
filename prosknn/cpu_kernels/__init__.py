"""Vectorised CPU kernels.

Inner loops are written as LLVM vector code (`vector_ir`) and called from numba functions that hold no GIL and
allocate nothing. A kernel runs on one thread; callers spread blocks of queries over threads themselves, because
numba's OpenMP layer does not survive a fork. No result depends on which other queries share a call.
"""
