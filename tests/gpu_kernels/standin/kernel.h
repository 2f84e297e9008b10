// What the stand-in and a kernel that was translated from PTX know of each other.
#pragma once

using u8 = unsigned char;
using u16 = unsigned short;
using u32 = unsigned;
using u64 = unsigned long long;
using s8 = signed char;
using s16 = short;
using s32 = int;
using s64 = long long;
using f32 = float;
using f64 = double;

constexpr u32 WARP = 32;
constexpr u32 SHARED_BYTES = 48 * 1024;    // what a block may have without asking for more
constexpr u64 SHARED_WINDOW = 1ull << 62;  // where shared memory lies among generic addresses

enum Access { READ, WRITE, ATOMIC };

struct Operands {
    u32 first, second;
};

// The running thread's view of the device. A `site` tells one instruction of a kernel from the others.
struct Machine {
    u32 tid, ntid, ctaid, nctaid, dynamic_smem_size;
    const char* parameters;
    char* (*memory)(u64 generic_address, u32 bytes, Access);
    void (*barrier)(int site);
    // Waits for the whole warp, and returns what each of its lanes gave.
    const Operands* (*exchange)(int site, u32 member_mask, Operands);
};

struct Parameter {
    u32 offset, bytes;
};

struct Kernel {
    const char* name;
    void (*run)(const Machine&);
    u32 static_shared_bytes;
    u32 parameter_count;
    Parameter parameters[128];
};
