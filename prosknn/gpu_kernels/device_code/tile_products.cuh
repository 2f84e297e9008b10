// The int8 dot products of 32 rows with up to 32 queries, by one warp. NVRTC needs no header for any of this.
//
// Lane 4g + t gets the sums of rows 4g to 4g + 3 with queries 2t and 2t + 1 of each fragment of eight queries.
// That follows from mma.m8n8k16, in which the lane gives word t of row g and of query g, and gets the sums of row g
// with queries 2t and 2t + 1. One vector load brings the same word of four rows, so it feeds four such products.

constexpr int WARP = 32, FRAGMENT = 8, FRAGMENTS = 4, LANE_ROWS = 4;
constexpr int STEP_WORDS = 4;                      // of four codes each
constexpr int SEGMENT_WORDS = 32, CODE_ROWS = 16;  // as in cpu_kernels/codes.py
constexpr int WORD_VECTORS = CODE_ROWS / LANE_ROWS, SEGMENT_STEPS = SEGMENT_WORDS / STEP_WORDS;

using Sums = int[FRAGMENTS][LANE_ROWS][2];

__device__ inline int component(const int4& vector, int i) {
    return i == 0 ? vector.x : i == 1 ? vector.y : i == 2 ? vector.z : vector.w;
}

#if defined(TENSOR_CORES) && __CUDA_ARCH__ >= 750

// Two rows of the lane with one fragment. m16n8k16, which newer devices prefer, is two m8n8k16 one above the other.
__device__ inline void add_fragment(int row, int next_row, int query, int (&sums)[2], int (&next_sums)[2]) {
#if __CUDA_ARCH__ >= 800
    asm volatile("mma.sync.aligned.m16n8k16.row.col.s32.s8.s8.s32 {%0, %1, %2, %3}, {%4, %5}, {%6}, {%0, %1, %2, %3};"
                 : "+r"(sums[0]), "+r"(sums[1]), "+r"(next_sums[0]), "+r"(next_sums[1])
                 : "r"(row), "r"(next_row), "r"(query));
#else
    auto multiply = [query](int row, int (&sums)[2]) {
        asm volatile("mma.sync.aligned.m8n8k16.row.col.s32.s8.s8.s32 {%0, %1}, {%2}, {%3}, {%0, %1};"
                     : "+r"(sums[0]), "+r"(sums[1])
                     : "r"(row), "r"(query));
    };
    multiply(row, sums), multiply(next_row, next_sums);
#endif
}

template <int fragments>
__device__ inline void add_step(const int4* rows, const int4* queries, int lane, Sums& sums) {
    int4 ours = __ldg(rows + lane % STEP_WORDS * WORD_VECTORS), theirs = queries[lane];
#pragma unroll
    for (int f = 0; f < fragments; f++) {
        add_fragment(ours.x, ours.y, component(theirs, f), sums[f][0], sums[f][1]);
        add_fragment(ours.z, ours.w, component(theirs, f), sums[f][2], sums[f][3]);
    }
}

#else

__device__ inline int add_products(int a, int b, int sum) {
#if __CUDA_ARCH__ >= 610
    return __dp4a(a, b, sum);
#else
    for (int shift = 0; shift < 32; shift += 8) sum += (signed char)(a >> shift) * (signed char)(b >> shift);
    return sum;
#endif
}

template <int fragments>
__device__ inline void add_step(const int4* rows, const int4* queries, int lane, Sums& sums) {
#pragma unroll 1
    for (int word = 0; word < STEP_WORDS; word++) {
        int4 ours = __ldg(rows + word * WORD_VECTORS);
#pragma unroll
        for (int side = 0; side < 2; side++) {
            int4 theirs = queries[(lane % 4 * 2 + side) * STEP_WORDS + word];
#pragma unroll
            for (int f = 0; f < fragments; f++)
#pragma unroll
                for (int r = 0; r < LANE_ROWS; r++)
                    sums[f][r][side] = add_products(component(ours, r), component(theirs, f), sums[f][r][side]);
        }
    }
}

#endif

template <int fragments>
__device__ inline void add_steps(const int4* rows, const int4* queries, int steps, int lane, Sums& sums) {
#pragma unroll 1
    for (int first = 0; first < steps; first += SEGMENT_STEPS) {
        rows += WORD_VECTORS;  // a segment's first word serves only the CPU
#pragma unroll 1
        for (int left = min(steps - first, SEGMENT_STEPS); left > 0; left--) {
            add_step<fragments>(rows, queries, lane, sums);
            rows += STEP_WORDS * WORD_VECTORS, queries += WARP;
        }
    }
}

// `rows` points at the lane's four rows in the first word of their codes. `queries[step][4g + t]` holds word t of
// the step for query g of each fragment. A last step may read up to three words past a row's codes, where the
// queries' codes must be zero. Empty fragments cost nothing.
__device__ inline void tile_products(const int4* rows, const int4* queries, int steps, int members, Sums& sums) {
    int lane = threadIdx.x % WARP;
    if (members <= FRAGMENT) add_steps<1>(rows, queries, steps, lane, sums);
    else if (members <= 2 * FRAGMENT) add_steps<2>(rows, queries, steps, lane, sums);
    else if (members <= 3 * FRAGMENT) add_steps<3>(rows, queries, steps, lane, sums);
    else add_steps<4>(rows, queries, steps, lane, sums);
}
