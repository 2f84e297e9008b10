"""Dynamic time warping within a Sakoe-Chiba band.

A (query, row) pair goes through ever dearer tests, and leaves at the first that puts it beyond the radius: LB_Keogh,
LB_Improved, a float32 DTW that abandons early, and the float64 DTW that ranks. The recurrence is serial within a
pair, so both DTWs give each pair a vector lane of its own.
"""
