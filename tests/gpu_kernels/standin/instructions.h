// The PTX instructions that are more than a C++ operator, after NVIDIA's "Parallel Thread Execution ISA".
// Every register is kept as 64 raw bits.
#pragma once
#include "kernel.h"

template <class T> inline T as(u64 bits) { return (T)bits; }
template <> inline f32 as<f32>(u64 bits) { return __builtin_bit_cast(f32, (u32)bits); }
template <> inline f64 as<f64>(u64 bits) { return __builtin_bit_cast(f64, bits); }

template <class T> inline u64 raw(T value) { return (u64)value; }
inline u64 raw(f32 value) { return __builtin_bit_cast(u32, value); }
inline u64 raw(f64 value) { return __builtin_bit_cast(u64, value); }

// .ftz: a subnormal becomes a zero of the same sign.
inline f32 flushed(f32 value) { return raw(value) & 0x7f800000 ? value : as<f32>(raw(value) & 0x80000000); }

// Of a NaN and a number, both give the number.
template <class T> inline T ptx_min(T a, T b) { return a != a || b < a ? b : a; }
template <class T> inline T ptx_max(T a, T b) { return a != a || b > a ? b : a; }

// A shift by more than the width acts as one by the width.
template <class T> inline T ptx_shl(T a, u32 by) { return by < 8 * sizeof(T) ? (u64)a << by : 0; }
template <class T> inline T ptx_shr(T a, u32 by) { return by < 8 * sizeof(T) ? a >> by : a < 0 ? -1 : 0; }

inline u64 low_bits(u32 count) { return ptx_shl(1ull, count) - 1; }

template <class T> inline T ptx_bfe(T a, u32 position, u32 length) {
    u32 spare = 64 - (length & 255);
    u64 field = ptx_shl((u64)ptx_shr(a, position & 255), spare);
    return T(-1) < 0 ? ptx_shr((s64)field, spare) : ptx_shr(field, spare);
}

template <class T> inline T ptx_bfi(T field, T base, u32 position, u32 length) {
    T mask = ptx_shl(low_bits(length & 255), position & 255);
    return (base & ~mask) | (ptx_shl(field, position & 255) & mask);
}

// Each nibble of `selector` picks one of the eight bytes; its top bit asks for that byte's sign instead.
inline u32 ptx_prmt(u32 a, u32 b, u32 selector) {
    u32 result = 0;
    for (int i = 0; i < 4; i++, selector >>= 4) {
        s8 byte = ((u64)b << 32 | a) >> 8 * (selector & 7);
        result |= (u32)(u8)(selector & 8 ? byte >> 7 : byte) << 8 * i;
    }
    return result;
}

// cvt.rni.s32.f32: to the nearest, ties to even, saturating; NaN gives 0.
inline s32 nearest_s32(f32 value) {
    return value != value ? 0 : (s32)ptx_min(ptx_max(__builtin_rint(value), -2147483648.0), 2147483647.0);
}

inline s32 ptx_dp4a(u32 a, u32 b, s32 sum) {
    for (int shift = 0; shift < 32; shift += 8) sum += (s8)(a >> shift) * (s8)(b >> shift);
    return sum;
}

// shfl.sync.bfly: `control` packs a clamp and a segment mask. A source past the clamp means the lane itself.
inline u32 shuffle_butterfly(const Machine& m, int site, u32 value, u32 flip, u32 control, u32 members, u64& in_range) {
    u32 lane = m.tid % WARP, segment = control >> 8 & 31, source = lane ^ (flip & 31);
    in_range = source <= ((lane & segment) | (control & 31 & ~segment));
    return m.exchange(site, members, {value, 0})[in_range ? source : lane].first;
}

// mma.m8n8k16.row.col on s8. Lane 4g + t holds A[g][4t..4t+3], B[4t..4t+3][g], and C[g][2t] and C[g][2t+1].
inline void mma_m8n8k16(const Machine& m, int site, u64& d0, u64& d1, u32 a, u32 b, s32 c0, s32 c1) {
    const Operands* lanes = m.exchange(site, ~0u, {a, b});
    u32 row = m.tid % WARP / 4, column = m.tid % 4 * 2;
    for (u32 t = 0; t < 4; t++) {
        c0 = ptx_dp4a(lanes[4 * row + t].first, lanes[4 * column + t].second, c0);
        c1 = ptx_dp4a(lanes[4 * row + t].first, lanes[4 * (column + 1) + t].second, c1);
    }
    d0 = raw(c0), d1 = raw(c1);
}

// mma.m16n8k16: a lane's second word of A, and its third and fourth sums, belong to row g + 8.
inline void mma_m16n8k16(const Machine& m, int site, u64& d0, u64& d1, u64& d2, u64& d3, u32 a0, u32 a1, u32 b, s32 c0,
                         s32 c1, s32 c2, s32 c3) {
    mma_m8n8k16(m, site, d0, d1, a0, b, c0, c1);
    mma_m8n8k16(m, site, d2, d3, a1, b, c2, c3);
}
