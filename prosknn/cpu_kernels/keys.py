"""Visiting things smallest first without sorting them.

A key is a non-negative float32 whose low bits are replaced by its position. Keys are distinct and compare as int32,
so "the next after this one" is a single vector pass, and only as much order is worked out as is used.
"""

from numba import types

from prosknn.cpu_kernels.vector_ir import F32, I32, I64, Emitter, Pointer, Value, Variable, vector_code

LANES = 16  # rows of keys are padded to a multiple of this
END = 2**31 - 1  # above every key


@vector_code(types.int64)
def pack(emit: Emitter, keys: Pointer, row: Value, count: Value, position_mask: Value, minima: Pointer) -> Value:
    """Turn the first `count` floats of a row into keys, rounded down, and the rest of their last vector into END.

    `minima` gets the smallest key at every 16th position. Returns the smallest of all the other keys.
    """
    smallest, second = (Variable(emit.constant(I32, END, LANES)) for _ in range(2))
    with emit.loop(0, count, LANES) as at:
        positions = emit.lane_numbers(LANES) + at.to(I32)
        key = (keys.row(row).view(I32) + at).load(LANES).maximum(0) & (-position_mask - 1).to(I32) | positions
        key = key.where(positions < count.to(I32), END)
        (keys.row(row) + at).store(key)
        second.value = second.value.minimum(smallest.value.maximum(key))
        smallest.value = smallest.value.minimum(key)
    minima.row(row).store(smallest.value)
    return second.value.reduce(Value.minimum).to(I64)


def sorted_lanes(keys: Value) -> Value:
    """A bitonic sorting network over a power of two of lanes."""
    lanes = range(keys.lanes)
    for stage in range(keys.lanes.bit_length() - 1):
        for partner in ((2 << stage) - 1, *(1 << bit for bit in reversed(range(stage)))):
            other = keys[[lane ^ partner for lane in lanes]]
            picks = [lane if lane < lane ^ partner else lane + keys.lanes for lane in lanes]
            keys = keys.minimum(other).shuffle(keys.maximum(other), picks)
    return keys


@vector_code(types.int64)
def following(emit: Emitter, keys: Pointer, row: Value, count: Value, key: Value) -> Value:
    """The smallest key above `key`, or END. The first key follows -1."""
    # As unsigned distances from key + 1, the keys already passed wrap around to the far end.
    origin = (key + 1).to(I32)
    nearest = Variable((-origin + END).spread(LANES))
    with emit.loop(0, count, LANES) as at:
        nearest.value = nearest.value.apply("llvm.umin", (keys.row(row).view(I32) + at).load(LANES) - origin)
    return (nearest.value.reduce(lambda left, right: left.apply("llvm.umin", right)) + origin).to(I64)


@vector_code(types.int64)
def count_below(emit: Emitter, keys: Pointer, row: Value, count: Value, key: Value) -> Value:
    total = Variable(emit.constant(I32, 0, LANES))
    with emit.loop(0, count, LANES) as at:
        total.value += ((keys.row(row).view(I32) + at).load(LANES) < key.to(I32)).to(I32)
    return total.value.sum().to(I64)


@vector_code(types.int64)
def float_bits(emit: Emitter, number: Value) -> Value:
    return number.view(I32).to(I64)


@vector_code(types.float32)
def key_value(emit: Emitter, key: Value) -> Value:
    return key.to(I32).view(F32)
