"""Files in, result tables out.

`reading.read_table` picks a reader by a file's first bytes and extension. Readers hand blocks of rows to an
`assembly.Assembly`, which fills gaps, resamples, checks and spools them, so that no file is held in private memory.
`columns` decides which column is the label or the id. `writing` writes result tables chunk by chunk.
"""
