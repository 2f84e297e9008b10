"""Small kernels with known results. On a real GPU, those that need no stand-in confirm its reading of the manual."""

from functools import cache

import numpy as np
import pytest

from prosknn.errors import FatalDeviceError
from prosknn.search import devices
from tests.gpu_kernels.standin.translation import translate

SOURCE = r"""
#define KERNEL(name) extern "C" __global__ void name(const int* in, int* out)
#define T threadIdx.x
#if __CUDA_ARCH__ >= 750
KERNEL(mma_8) {
    in += 4 * T, out += 2 * T;
    asm volatile("mma.sync.aligned.m8n8k16.row.col.s32.s8.s8.s32 {%0, %1}, {%2}, {%3}, {%4, %5};"
                 : "=r"(out[0]), "=r"(out[1]) : "r"(in[0]), "r"(in[1]), "r"(in[2]), "r"(in[3]));
}
#endif
#if __CUDA_ARCH__ >= 800
KERNEL(mma_16) {
    in += 7 * T, out += 4 * T;
    asm volatile("mma.sync.aligned.m16n8k16.row.col.s32.s8.s8.s32 {%0, %1, %2, %3}, {%4, %5}, {%6}, {%7, %8, %9, %10};"
                 : "=r"(out[0]), "=r"(out[1]), "=r"(out[2]), "=r"(out[3])
                 : "r"(in[0]), "r"(in[1]), "r"(in[2]), "r"(in[3]), "r"(in[4]), "r"(in[5]), "r"(in[6]));
}
#endif
KERNEL(integers) {
    int4 v = __ldg((const int4*)in + T);
    ((int4*)out)[2 * T] = {__dp4a(v.x, v.y, v.z), __shfl_xor_sync(~0u, v.w, 5), __mulhi(v.x, v.y), v.x >> (v.y & 31)};
    int picked, field, inserted;
    asm("prmt.b32 %0, %1, %2, 0xB614;" : "=r"(picked) : "r"(v.x), "r"(v.y));
    asm("bfe.s32 %0, %1, 5, 9;" : "=r"(field) : "r"(v.x));
    asm("bfi.b32 %0, %1, %2, 8, 12;" : "=r"(inserted) : "r"(v.x), "r"(v.y));
    ((int4*)out)[2 * T + 1] = {picked, field, inserted, __shfl_xor_sync(~0u, v.w, 8, 8)};
}
KERNEL(floats) {
    float x = __int_as_float(in[T]), kept;
    asm("fma.rn.f32 %0, %1, 0f3F000000, 0f80000000;" : "=f"(kept) : "f"(x));
    ((int4*)out)[T] = {__float2int_rn(x), __float_as_int(x * 0.5f), __float_as_int(kept), __float_as_int(fminf(x, 1))};
}
KERNEL(shared_race) { __shared__ int cells[64]; cells[T] = T; __syncthreads(); cells[in[T]] = 0; out[T] = cells[1]; }
KERNEL(global_race) { out[T] = T; }
KERNEL(unwritten) { __shared__ int cells[64]; if (in[T]) cells[T] = T; __syncthreads(); out[T] = cells[63 - T]; }
KERNEL(past_the_end) { out[T + (1 << 28)] = 0; }
KERNEL(misaligned) { ((int4*)(out + in[1]))[T] = {}; }
KERNEL(partial_barrier) { if (in[T] < 32) __syncthreads(); out[T] = 0; }
"""


@cache
def module():
    import cupy

    return cupy.RawModule(code=SOURCE)


def run(device, name, given, outputs, blocks=1, threads=32):
    from prosknn.gpu_kernels.device import download, upload

    (source, up), (target, down) = device.allocate((given.nbytes,) * 2, (4 * outputs,) * 2)
    up[:] = given.reshape(-1).view(np.uint8)
    device.run([upload(source.ptr, up)], None)
    device.feeder.run(lambda: module().get_function(name)((blocks,), (threads,), (source.ptr, target.ptr)))
    device.run([download(down, target.ptr)], None)
    return down.view(np.int32).copy()


def fragments(matrix, lane_strides, value_offsets):
    """By CuTe's description of a layout: lanes have the shape (4, 8), and offsets count down the columns."""
    lanes = np.arange(32)[:, None]
    return matrix.ravel("F")[lanes % 4 * lane_strides[0] + lanes // 4 * lane_strides[1] + value_offsets]


# From CUTLASS's MMA_Traits for SM75_8x8x16_S32S8S8S32_TN and SM80_16x8x16_S32S8S8S32_TN, not from our reading of the
# manual: the strides of the lanes and the offsets of a lane's values, for A and for C. B is laid out as the first A.
CUTLASS = {
    8: (((32, 1), [0, 8, 16, 24]), ((16, 1), [0, 8])),
    16: (((64, 1), [0, 16, 32, 48, 8, 24, 40, 56]), ((32, 1), [0, 16, 8, 24])),
}


@pytest.mark.gpu
@pytest.mark.parametrize(("rows", "capability"), [(8, 75), (16, 80)])
def test_mma_has_the_layout_that_cutlass_uses(gpu, rows, capability):
    every = map(devices.GPUS.open, range(devices.GPUS.count()))
    if not (device := next((one for one in every if one.capability >= capability), None)):
        pytest.skip("no GPU here has this instruction")
    rng, (a_layout, c_layout) = np.random.default_rng(0), CUTLASS[rows]
    a, b = (rng.integers(-128, 128, (count, 16), np.int8) for count in (rows, 8))
    c = rng.integers(-999, 999, (rows, 8), np.int32)
    parts = fragments(a, *a_layout).view(np.int32), fragments(b, *CUTLASS[8][0]).view(np.int32), fragments(c, *c_layout)
    found = run(device, f"mma_{rows}", np.hstack(parts), c.size)
    np.testing.assert_array_equal(found.reshape(32, -1), fragments(a.astype(int) @ b.T + c, *c_layout))


@pytest.mark.gpu
def test_integer_instructions(gpu):
    given = np.random.default_rng(0).integers(-(2**31), 2**31, (32, 4), np.int32)
    (x, y, z, w), lanes, signed = given.T.astype(np.int64), np.arange(32), given.view(np.int8).astype(np.int64)
    picked = np.column_stack([signed[:, 4], signed[:, 1], signed[:, 6], signed[:, 3] >> 7]).astype(np.int8)
    expected = {
        "dp4a": (signed[:, :4] * signed[:, 4:8]).sum(1) + z,
        "shfl": w[lanes ^ 5],
        "mul.hi": x * y >> 32,
        "shr": x >> (y & 31),
        "prmt": picked.view(np.int32)[:, 0],
        "bfe": ((x >> 5 & 511) ^ 256) - 256,
        "bfi": y & ~0xFFF00 | (x & 0xFFF) << 8,
        "shfl in segments": w[np.minimum(lanes ^ 8, lanes)],  # a lane may read an earlier segment, but no later one
    }
    for found, (name, values) in zip(run(gpu, "integers", given, 256).reshape(32, 8).T, expected.items(), strict=True):
        np.testing.assert_array_equal(found, values.astype(np.int32), err_msg=name)


@pytest.mark.gpu
def test_float_instructions_round_to_even_saturate_and_flush_only_when_told(gpu):
    given = np.resize(np.float32([2.5, -3.5, 1e20, np.nan, 2**-126]), 32)
    found = run(gpu, "floats", given, 128).reshape(32, 4)[:5]
    assert found[:, 0].tolist() == [2, -4, 2**31 - 1, 0, 0]
    assert found[4, 1:3].view(np.float32).tolist() == [0, 2**-127]
    assert found[:4, 3].view(np.float32).tolist() == [1, -3.5, 1, 1]


@pytest.mark.gpu
@pytest.mark.parametrize("reverse", [0, 1])
@pytest.mark.parametrize(
    ("name", "blocks", "fault"),
    [
        ("shared_race", 1, "race on shared"),
        ("global_race", 2, "race on global"),
        ("unwritten", 1, "unwritten shared"),
        ("past_the_end", 1, "illegal address"),
        ("misaligned", 1, "misaligned"),
        ("partial_barrier", 1, "only some threads"),
    ],
)
def test_faults_are_found_in_either_order(standin, gpu, name, blocks, fault, reverse):
    standin.set(reverse=reverse)
    with pytest.raises(FatalDeviceError):
        run(gpu, name, np.arange(64, dtype=np.int32), 512, blocks, threads=64)
    gpu.feeder.fatal = None
    assert fault in standin.take_fault()


@pytest.mark.parametrize(
    "instruction", ["add.rz.f32 %f1, %f1, %f1", "div.approx.f32 %f1, %f1, %f1", "popc.b32 %r1, %r1"]
)
def test_an_unknown_instruction_is_refused(instruction):
    with pytest.raises(NotImplementedError, match=instruction):
        translate(f".visible .entry k()\n{{\n{instruction};\n}}\n")
