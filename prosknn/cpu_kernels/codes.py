"""int8 codes of a leaf's points, and the bound that makes skipping on them exact.

Rows and queries are both coded relative to the leaf's centre. With r = s(x + e) for a row and u = t(y + f) for a
query, where x and y are the codes and e and f their rounding errors,

    u.r  <=  s * (t * y.x  +  |u| |e|  +  t |f| |x|)

so |u|^2 + |r|^2 less twice that is a lower bound on their squared distance. A leaf keeps its largest |e| and |x|.

AVX2 is twice as fast when it can sum in 16 bits, where only the final sum has to fit: wrapping on the way is
harmless. So dimensions are cut into segments, each 16-bit lane sums one half of a segment, and codes are scaled
until no half is longer than 181, the root of 2^15. By Cauchy-Schwarz no such sum can overflow.

A tile holds 16 rows as a run of words, each word being 16 int32, one per row:

    for each segment:  the sums of its two halves (2 x int16), then up to 32 words of four int8 codes
    then:              |r|^2 (float32, inf for padding), s (float32)
"""

from typing import NamedTuple

import numpy as np

from prosknn.scanning import padded

TILE_ROWS = 16
SEGMENT_WORDS = 32
SEGMENT = 4 * SEGMENT_WORDS
HALF_LENGTH = 176.0  # rounding 64 values adds at most 4, and 180 * 180 < 2^15
QUERY_LIMIT = 63  # queries go in as unsigned bytes, biased by 64; two products must fit in int16
SMALLEST_SCALE = 2.0**-60
SPARE_TILES = 1  # the AVX-512 paths read tiles in pairs
_ROW_LIMIT = 127


class Codes(NamedTuple):
    tiles: np.ndarray  # (tiles + SPARE_TILES, words of a tile, 16) int32; each leaf starts a new tile
    origins: np.ndarray  # (leaves, padded dimensions) float32
    margins: np.ndarray  # (leaves, 2) float32: the largest |e| and |x|


def tile_words(dimensions: int) -> int:
    words = padded(dimensions, 4) // 4
    return words + padded(words, SEGMENT_WORDS) // SEGMENT_WORDS + 2


def tile_starts(leaf_starts: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(-(-np.diff(leaf_starts) // TILE_ROWS))])


def rounding_allowance(dimensions: int) -> float:
    """The share of |u|^2 + |r|^2 given up, to cover float32 rounding anywhere in the bound."""
    return (dimensions + 64) * 2.0**-23


def encode_leaf(points: np.ndarray, dimensions: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The tiles, origin and margins of one leaf."""
    rows, words = len(points), padded(dimensions, 4) // 4
    origin = points.mean(0, dtype=np.float64).astype(np.float32)
    residuals = np.zeros((padded(rows, TILE_ROWS), padded(dimensions, SEGMENT)), np.float32)
    np.subtract(points[:, :dimensions], origin[:dimensions], out=residuals[:rows, :dimensions])

    halves = _half_sums(residuals * residuals)
    scales = np.maximum(np.sqrt(halves.max((1, 2))) / HALF_LENGTH, np.abs(residuals).max(1) / _ROW_LIMIT)
    scales = np.maximum(scales, SMALLEST_SCALE)
    residuals /= scales[:, None]
    codes = np.rint(residuals)
    residuals -= codes
    margins = np.sqrt([np.einsum("ij,ij->i", part, part).max() for part in (residuals, codes)])

    norms = halves.sum((1, 2)) * np.float32(1 - rounding_allowance(dimensions))
    norms[rows:] = np.inf
    sums = _half_sums(codes).astype(np.int16).view(np.int32)
    packed = codes.astype(np.int8).view(np.int32)[:, :words]
    columns = []
    for segment, first in enumerate(range(0, words, SEGMENT_WORDS)):
        columns += [sums[:, segment], packed[:, first : first + SEGMENT_WORDS]]
    columns += [norms.view(np.int32)[:, None], scales.view(np.int32)[:, None]]
    tiles = np.hstack(columns).reshape(-1, TILE_ROWS, tile_words(dimensions)).transpose(0, 2, 1)
    return tiles, origin, margins


def _half_sums(values: np.ndarray) -> np.ndarray:
    """`(rows, segments, 2)`: the sums over the first two and over the last two dimensions of each word."""
    by_byte = np.einsum("rswb->rsb", values.reshape(len(values), -1, SEGMENT_WORDS, 4))
    return by_byte[:, :, 0::2] + by_byte[:, :, 1::2]
