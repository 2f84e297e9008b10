"""The one search loop, the choice of device, and exact search. Stopping rules plug in from above."""
