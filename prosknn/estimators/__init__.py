"""Statistics on plain arrays, and the one procedure that certifies a batch (`certification`). It needs no kernel.

Fitted models are kept as coefficients, so using one is array arithmetic.
"""
