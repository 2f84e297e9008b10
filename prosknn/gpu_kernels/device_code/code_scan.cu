// The filter for Euclidean and cosine distance. It reads the CPU's int8 codes as they lie, with the bound that
// cpu_kernels/codes.py derives, and writes only the rows within a query's radius. The .cuh files come before it.

constexpr int THREADS = FRAGMENTS * WARP;
constexpr int RESIDENT_BLOCKS = 5;  // on a multiprocessor; aiming for more makes the compiler spill registers
constexpr int FEW = 4;  // survivors of a sketch that are cheaper to rank than to bound again

// As in layout.py.
struct Tile { int leaf, first_code, first_row, rows, first_pair, pairs; };
struct Work { const Tile* tiles; long long tile_count; const int* pair_slots; const int* queries; const float* radii; };
struct Survivors { const long long* offsets; int* counts; float* bounds; int* rows; };

struct Shared {
    int members, slots[MEMBERS];
    Terms terms[MEMBERS];
    int found[MEMBERS], few_rows[MEMBERS][FEW];
    float few_bounds[MEMBERS][FEW];
};

// A fragment to a warp. `places` leads from a slot to its point, and is null if the points are in the slots' order.
__device__ inline void encode(const Codes& codes, const int* places, const float* radii, int leaf, int members,
                              Shared& shared, int4* coded) {
    int fragment = threadIdx.x / WARP, member = threadIdx.x / STEP_WORDS;
    if (fragment * FRAGMENT >= members) return;
    int slot = shared.slots[min(member, members - 1)];
    Terms terms = encode_query(codes, places ? places[slot] : slot, leaf, fragment, coded);
    terms.radius = radii[slot];
    if (threadIdx.x % STEP_WORDS == 0) shared.terms[member] = terms;
}

// Bounds each row of the tile for each member. `reserve(member, count)` gives the place of the first of `count`
// survivors, and `keep(member, place, row, bound)` stores one.
template <class Reserve, class Keep>
__device__ inline void sweep(const Codes& codes, const Tile& tile, int members, const Shared& shared,
                             const int4* coded, Reserve reserve, Keep keep) {
    int lane = threadIdx.x % WARP, words = ((int)codes.dimensions + 3) / 4;
    int norms_word = words + (words + SEGMENT_WORDS - 1) / SEGMENT_WORDS;
    for (int strip = threadIdx.x - lane; strip < tile.rows; strip += THREADS) {
        // Past a ragged end the last codes are read again, and their sums are dropped.
        int row = strip + lane / 4 * LANE_ROWS;
        long long code = tile.first_code + min(row, tile.rows - 1) / CODE_ROWS;
        const int4* rows = codes.tiles + code * (norms_word + 2) * WORD_VECTORS + lane / 4 % WORD_VECTORS;
        Sums sums = {};
        tile_products(rows, coded, steps_of(codes), members, sums);

        int4 norms = __ldg(rows + norms_word * WORD_VECTORS), scales = __ldg(rows + (norms_word + 1) * WORD_VECTORS);
#pragma unroll
        for (int column = 0; column < 2 * FRAGMENTS; column++) {
            int member = column / 2 * FRAGMENT + lane % 4 * 2 + column % 2;
            if (member >= members) continue;
            Terms terms = shared.terms[member];
            float bounds[LANE_ROWS];
            int count = 0;
            auto survives = [&](int r) { return bounds[r] <= terms.radius && row + r < tile.rows; };
#pragma unroll
            for (int r = 0; r < LANE_ROWS; r++) {
                float product = fused(sums[column / 2][r][column % 2], terms.scale, terms.margin);
                float lengths = plus(__int_as_float(component(norms, r)), terms.norm);
                bounds[r] = fused(product, -__int_as_float(component(scales, r)), lengths);
                count += survives(r);
            }
            if (!count) continue;
            int place = reserve(member, count);
#pragma unroll
            for (int r = 0; r < LANE_ROWS; r++)
                if (survives(r)) keep(member, place++, tile.first_row + row + r, bounds[r]);
        }
    }
}

__device__ inline void store(const Survivors& survivors, int slot, int place, int row, float bound) {
    long long at = survivors.offsets[slot] + place;
    if (at < survivors.offsets[slot + 1]) survivors.rows[at] = row, survivors.bounds[at] = bound;
}

// Settles the members that the sketch leaves few rows. The others stay in `shared.slots`, and are counted.
__device__ inline int try_sketch(const Codes& sketch, const Work& work, const Tile& tile, const Survivors& survivors,
                                 Shared& shared, int4* coded) {
    int member = threadIdx.x, slot = member < tile.pairs ? shared.slots[member] : 0;
    if (member < MEMBERS) shared.found[member] = 0;
    if (member == 0) shared.members = 0;
    encode(sketch, nullptr, work.radii, tile.leaf, tile.pairs, shared, coded);
    __syncthreads();
    sweep(sketch, tile, tile.pairs, shared, coded,
          [&](int member, int count) { return atomicAdd(&shared.found[member], count); },
          [&](int member, int place, int row, float bound) {
              if (place < FEW) shared.few_rows[member][place] = row, shared.few_bounds[member][place] = bound;
          });
    __syncthreads();
    int found = member < tile.pairs ? shared.found[member] : 0;
    if (found > FEW) {
        shared.slots[atomicAdd(&shared.members, 1)] = slot;
    } else if (found) {
        int first = atomicAdd(&survivors.counts[slot], found);
#pragma unroll 1
        for (int i = 0; i < found; i++)
            store(survivors, slot, first + i, shared.few_rows[member][i], shared.few_bounds[member][i]);
    }
    __syncthreads();
    return shared.members;
}

// `scratch` has room for the coded queries of each block. At any width they would not fit in shared memory.
extern "C" __global__ void __launch_bounds__(THREADS, RESIDENT_BLOCKS)
scan_codes(Codes sketch, Codes full, Work work, Survivors survivors, int4* scratch) {
    __shared__ Shared shared;
    int4* coded = scratch + (long long)blockIdx.x * steps_of(full) * WARP;
    for (long long number = blockIdx.x; number < work.tile_count; number += gridDim.x) {
        Tile tile = work.tiles[number];
        if (threadIdx.x < tile.pairs) shared.slots[threadIdx.x] = work.pair_slots[tile.first_pair + threadIdx.x];
        __syncthreads();
        int members = sketch.dimensions ? try_sketch(sketch, work, tile, survivors, shared, coded) : tile.pairs;
        if (members) {
            encode(full, work.queries, work.radii, tile.leaf, members, shared, coded);
            __syncthreads();  // every warp reads every fragment
            sweep(full, tile, members, shared, coded,
                  [&](int member, int count) { return atomicAdd(&survivors.counts[shared.slots[member]], count); },
                  [&](int member, int place, int row, float bound) {
                      store(survivors, shared.slots[member], place, row, bound);
                  });
        }
        __syncthreads();
    }
}
