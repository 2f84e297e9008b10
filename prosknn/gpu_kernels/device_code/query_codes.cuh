// Coding queries relative to a leaf's centre, with the float32 operations of cpu_kernels/code_filter.py in their order.
// So a bound with no margins, which a coarse look takes as an estimate, is the CPU's to the bit.

constexpr int MEMBERS = FRAGMENTS * FRAGMENT;                                  // the queries of a tile
constexpr float HALF_LENGTH = 176, QUERY_LIMIT = 63, SMALLEST_SCALE = 0x1p-60f;  // as in cpu_kernels/codes.py

struct Codes {  // as `DeviceCodes` in layout.py
    const int4* tiles;
    const float4* origins;
    const float* margins;  // null: none
    const float4* points;
    long long dimensions;
    double allowance;
};

// A coded query's |u|^2, 2t and twice its margin, and its search radius.
struct alignas(16) Terms {
    float norm, scale, margin, radius;
};

// Written in PTX, since the compiler would otherwise fuse operations and, under CuPy, flush subnormals to zero.
__device__ inline float fused(float a, float b, float c) {
#ifdef HOST_FUSES
    asm("fma.rn.f32 %0, %1, %2, %0;" : "+f"(c) : "f"(a), "f"(b));
#else
    asm("mul.rn.f32 %1, %1, %2; add.rn.f32 %0, %1, %0;" : "+f"(c), "+f"(a) : "f"(b));
#endif
    return c;
}
__device__ inline float plus(float a, float b) { return fused(a, 1, b); }
__device__ inline float times(float a, float b) { return fused(a, b, -0.0f); }

__device__ inline int steps_of(const Codes& codes) { return ((int)codes.dimensions + 15) / 16; }

template <class Combine> __device__ inline float over_four_lanes(float value, Combine combine) {
    value = combine(value, __shfl_xor_sync(~0u, value, 2));
    return combine(value, __shfl_xor_sync(~0u, value, 1));
}

// Called by a whole warp, four lanes to a query, each of which takes one word of every step. `coded` is laid out
// as `tile_products` reads it. The radius is left unset.
__device__ inline Terms encode_query(const Codes& codes, long long query, long long leaf, int fragment, int4* coded) {
    int lane = threadIdx.x % WARP, steps = steps_of(codes);
    const float4* point = codes.points + query * steps * STEP_WORDS + lane % STEP_WORDS;
    const float4* origin = codes.origins + leaf * steps * STEP_WORDS + lane % STEP_WORDS;
    auto for_residuals = [&](int step, auto use) {
        float4 p = __ldg(point + step * STEP_WORDS), o = __ldg(origin + step * STEP_WORDS);
        use(p.x - o.x, 0), use(p.y - o.y, 1), use(p.z - o.z, 2), use(p.w - o.w, 3);
    };
    auto sum = [](float a, float b) { return plus(a, b); };

    float norms[4] = {}, largest = 0, longest = 0;
#pragma unroll 1
    for (int first = 0; first < steps; first += SEGMENT_STEPS) {
        float squares[4] = {};
#pragma unroll 2
        for (int step = first; step < min(steps, first + SEGMENT_STEPS); step++)
            for_residuals(step, [&](float value, int byte) {
                squares[byte] = fused(value, value, squares[byte]), largest = fmaxf(largest, fabsf(value));
            });
#pragma unroll
        for (int byte = 0; byte < 4; byte++)
            squares[byte] = over_four_lanes(squares[byte], sum), norms[byte] = plus(norms[byte], squares[byte]);
        longest = fmaxf(longest, fmaxf(plus(squares[0], squares[1]), plus(squares[2], squares[3])));
    }
    largest = over_four_lanes(largest, [](float a, float b) { return fmaxf(a, b); });
    float scale = fmaxf(fmaxf(sqrtf(longest) * (1 / HALF_LENGTH), largest * (1 / QUERY_LIMIT)), SMALLEST_SCALE);

    float inverse = 1 / scale, errors = 0;
#pragma unroll 2
    for (int step = 0; step < steps; step++) {
        unsigned word = 0;
        for_residuals(step, [&](float value, int byte) {
            float scaled = times(value, inverse);
            int code = __float2int_rn(scaled);
            errors += (scaled - code) * (scaled - code), word |= (code & 255u) << 8 * byte;
        });
        ((unsigned*)(coded + step * WARP + lane))[fragment] = word;
    }
    float norm = plus(plus(norms[0], norms[2]), plus(norms[1], norms[3]));
    float error = sqrtf(over_four_lanes(errors, sum)) * scale;
    float margin = codes.margins ? sqrtf(norm) * codes.margins[2 * leaf] + error * codes.margins[2 * leaf + 1] : 0;
    return {fused(norm, -(float)codes.allowance, norm), 2 * scale, 2 * margin};
}
