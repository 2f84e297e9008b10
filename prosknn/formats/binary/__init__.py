"""Readers of binary files: `arrays` (.npy and bare), `archives` (.npz, safetensors, HDF5), `columnar` (Parquet)."""
