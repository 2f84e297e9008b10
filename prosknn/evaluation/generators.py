"""Synthetic series for the demo, tests and benchmarks."""

import numpy as np

CBF_CLASSES = np.array(["cylinder", "bell", "funnel"])
_CBF_LENGTH = 128
_BLOCK = 16_384  # rows made at a time, to keep temporaries small


def cbf(rows: int, amplitude: float = 3.0, *, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Cylinder-Bell-Funnel series `(rows, 128)`, z-normalised float32, and their class names.

    Each is `(amplitude + eta) * shape + noise` with standard normal eta and noise, an onset of 16 to 32 and a
    duration of 32 to 96. Amplitude 1 is the paper's hard CBF1, and 3 its easier CBF3.
    """
    rng = np.random.default_rng(seed)
    classes = rng.integers(3, size=rows)
    series = np.empty((rows, _CBF_LENGTH), np.float32)
    for start in range(0, rows, _BLOCK):
        kind = classes[start : start + _BLOCK, None]
        onset, duration = rng.integers(16, 33, kind.shape), rng.integers(32, 97, kind.shape)
        ramp = ((np.arange(_CBF_LENGTH) - onset) / duration).astype(np.float32)
        shape = np.where(kind == 0, 1, np.where(kind == 1, ramp, 1 - ramp)) * ((ramp >= 0) & (ramp <= 1))
        height = amplitude + rng.standard_normal(kind.shape, np.float32)
        noisy = height * shape + rng.standard_normal(shape.shape, np.float32)
        series[start : start + _BLOCK] = (noisy - noisy.mean(1, keepdims=True)) / noisy.std(1, keepdims=True)
    return series, CBF_CLASSES[classes]
