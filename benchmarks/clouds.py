"""Generated rows that stand in for the image embeddings of a large collection."""

import numpy as np

WIDTH, CLASSES = 768, 1000
# The variance along the i-th axis falls as i to these powers. Together they come close to the spectrum of the Fashion
# embeddings: 79% of the variance is in the first 64 axes and 91% in the first 256, against 76% and 90%.
_BETWEEN_CLASSES, _WITHIN_A_CLASS = -1.5, -1.0
_SEPARATION = 1.6  # 10-NN among 256,000 rows is then right about four times in five
_BLOCK_ROWS = 16_384


def clouds(rows: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Unit-length float32 rows `(rows, 768)` and their classes. Every seed draws from the same 1,000 classes.

    Each class is a Gaussian cloud, and the clouds overlap. A random rotation spreads the axes over all the columns.
    """
    world, rng, axes = np.random.default_rng([0, 0]), np.random.default_rng([1, seed]), np.arange(1, WIDTH + 1)
    rotation = np.linalg.qr(world.standard_normal((WIDTH, WIDTH)))[0]
    centres = _SEPARATION * world.standard_normal((CLASSES, WIDTH)) * axes ** (_BETWEEN_CLASSES / 2)
    centres = (centres @ rotation).astype(np.float32)
    spread = (rotation * axes[:, None] ** (_WITHIN_A_CLASS / 2)).astype(np.float32)
    X, y = np.empty((rows, WIDTH), np.float32), rng.integers(CLASSES, size=rows)
    for start in range(0, rows, _BLOCK_ROWS):
        classes = y[start : start + _BLOCK_ROWS]
        block = centres[classes] + rng.standard_normal((len(classes), WIDTH), np.float32) @ spread
        X[start : start + _BLOCK_ROWS] = block / np.linalg.norm(block, axis=1, keepdims=True)
    return X, y
