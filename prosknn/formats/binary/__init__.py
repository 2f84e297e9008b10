"""Readers of binary files: `arrays` (.npy, .npz, .fvecs, .fbin, raw) and `columnar` (Parquet, Arrow)."""
