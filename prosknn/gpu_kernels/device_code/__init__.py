"""All that runs on the device: CUDA C++ for the int8 codes, and numba-cuda for DTW and the ranking."""
