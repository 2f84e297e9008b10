"""Files in, result tables out.

`reading.read_table` picks a reader from `text/` or `binary/`, which hands blocks of rows to `assembly/`. There they are
checked, prepared and spooled, so that no file is held in private memory. `writing` writes results chunk by chunk.
`raster/` reads scenes by window and writes maps.
"""
