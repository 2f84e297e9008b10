"""Made-up data that calls for each of the engine's choices."""

import numpy as np


def embeddings(rows, width=260, seed=0):
    """Clusters on a few axes, under noise on all: too noisy to project, but a sketch tells the clusters apart."""
    rng = np.random.default_rng(seed)
    centres = rng.standard_normal((30, 12)) @ rng.standard_normal((12, width))
    return centres[rng.integers(30, size=rows)] + rng.standard_normal((rows, width))
