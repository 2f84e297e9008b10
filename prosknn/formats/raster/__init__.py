"""Scenes in, maps out, through rasterio (the extra `geo`).

A `scene` is one or more rasters on one `grid`, whose `bands` make a row for each pixel. It is read by window.
`training` takes the pixels under labelled `shapes`. `maps` writes labels back onto the grid, with a `legend`.
"""
