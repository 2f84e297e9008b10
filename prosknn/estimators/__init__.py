"""Statistics on plain arrays. Fitted models are kept as coefficients, so using one is array arithmetic."""
