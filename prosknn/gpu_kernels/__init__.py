"""Leaf scans on a CUDA device, which find the same neighbours as the CPU's, to the bit.

A round is cut into *passes* that fit the workspace (`planning`); usually there is one. The thread that owns a block
of queries packs a pass (`passes`, `block`, `transfer`), and the device's one `feeder` sends it. A filter lists each
query's *survivors*, on int8 codes with tensor cores or under DTW in float32. These are then ranked in float64, on the
device (`device_code`) or, if the rows' values do not fit there, on the host (`collecting`).

Only `driver`, `layout` and `residency` may be imported where CUDA is absent or must stay untouched.
"""
