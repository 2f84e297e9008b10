// Running a kernel. Blocks run one after another. A block's threads are fibers, each of which runs until it
// reaches a barrier, an instruction of the whole warp, or its end.
#pragma once
#include <atomic>
#include <vector>

#include "state.h"

// Saves the registers that an x86-64 call must keep, and goes on where the other stack left off.
extern "C" void switch_stack(void** save, void* resume);
asm(R"(
    .text
switch_stack:
    push %rbp; push %rbx; push %r12; push %r13; push %r14; push %r15
    mov %rsp, (%rdi)
    mov %rsi, %rsp
    pop %r15; pop %r14; pop %r13; pop %r12; pop %rbx; pop %rbp
    ret
)");

struct Launch {
    const Kernel* kernel;
    u32 blocks, threads, shared_bytes;
    int device;
    bool reverse;  // the order of blocks, warps and lanes
    std::vector<char> parameters;
};

namespace execution {

constexpr u32 MOST_THREADS = 1024, STACK_BYTES = 1 << 16, SAVED_REGISTERS = 6;

struct Wait {
    enum { BARRIER, EXCHANGE, END } kind;
    int site;
    bool operator==(const Wait&) const = default;
};

struct Fiber {
    void* stack_pointer;
    Wait wait;
    u32 exchanges;
};

inline const Launch* launch;
inline Machine machine;
inline Clock clock;
inline Fiber fibers[MOST_THREADS];
inline void* scheduler;
inline std::atomic<bool> failed;  // or abandoned
inline Allocation recent[64];         // spares most accesses the lock
inline Operands exchanged[2][WARP];   // a lane may give its next operands before the others have read its last
inline History shared_histories[SHARED_BYTES / 4];
alignas(16) inline char shared[SHARED_BYTES], stacks[MOST_THREADS][STACK_BYTES];

inline void fail(const std::string& what) {
    Lock lock(state.mutex);
    failed = true;
    state.fault = what + " in " + launch->kernel->name + ", block " + std::to_string(machine.ctaid) + ", thread " +
                  std::to_string(machine.tid);
}

inline void pause(Wait wait) {
    fibers[machine.tid].wait = wait;
    switch_stack(&fibers[machine.tid].stack_pointer, scheduler);
}

inline void require(bool condition, const char* otherwise) {
    if (!condition) fail(otherwise), pause({Wait::END});
}

inline char* shared_memory(u64 offset, u32 bytes, Access access) {
    require(offset + bytes <= launch->shared_bytes, "an address outside shared memory");
    Clock own = {clock.now, clock.block_began, clock.block_began};  // no other block has this memory
    for (u64 word = offset / 4; word * 4 < offset + bytes; word++) {
        require(!shared_histories[word].races(access, machine.tid, own), "a race on shared memory");
        require(shared_histories[word].written_in_block(own), "a read of unwritten shared memory");
    }
    return shared + offset;
}

inline char* memory(u64 address, u32 bytes, Access access) {
    require(address % bytes == 0, "a misaligned address");
    if (address >= SHARED_WINDOW) return shared_memory(address - SHARED_WINDOW, bytes, access);
    Allocation& allocation = recent[address >> 12 & 63];
    if (!allocation.holds(address, bytes)) {
        Lock lock(state.mutex);
        allocation = state.allocation_at(address);
    }
    require(allocation.device == launch->device && allocation.holds(address, bytes), "an illegal address");
    for (u64 word = (address - allocation.start) / 4; allocation.start + word * 4 < address + bytes; word++)
        require(!allocation.histories[word].races(access, machine.tid, clock), "a race on global memory");
    return (char*)address;
}

inline void barrier(int site) { pause({Wait::BARRIER, site}); }

inline const Operands* exchange(int site, u32 members, Operands operands) {
    require(members == ~0u, "an instruction for part of a warp, which the stand-in lacks");
    Operands* lanes = exchanged[fibers[machine.tid].exchanges++ % 2];
    lanes[machine.tid % WARP] = operands;
    pause({Wait::EXCHANGE, site});
    return lanes;
}

inline void run_thread() {
    launch->kernel->run(machine);
    pause({Wait::END});
}

inline u32 in_order(u32 turn, u32 count) { return launch->reverse ? count - 1 - turn : turn; }

inline void require_same_wait(u32 first, u32 count, const char* otherwise) {
    for (u32 thread = first; thread < first + count && !failed; thread++)
        if (fibers[thread].wait != fibers[first].wait) machine.tid = thread, fail(otherwise);
}

inline void run_warp(u32 first) {
    do {
        for (u32 turn = 0; turn < WARP && !failed; turn++) {
            machine.tid = first + in_order(turn, WARP);
            switch_stack(&scheduler, fibers[machine.tid].stack_pointer);
        }
        require_same_wait(first, WARP, "a warp whose lanes wait at different places");
    } while (!failed && fibers[first].wait.kind == Wait::EXCHANGE);
}

inline void run_block() {
    clock.block_began = ++clock.now;
    for (u32 thread = 0; thread < launch->threads; thread++) {
        // Staggered, so that the stacks do not all compete for the same cache lines.
        void** top = (void**)(stacks[thread] + STACK_BYTES - thread % 64 * 320) - 2;
        *top = (void*)run_thread;
        fibers[thread] = {top - SAVED_REGISTERS};
    }
    do {
        u32 warps = launch->threads / WARP;
        for (u32 turn = 0; turn < warps && !failed; turn++) run_warp(in_order(turn, warps) * WARP);
        require_same_wait(0, launch->threads, "a barrier that only some threads reach");
        clock.now++;
    } while (!failed && fibers[0].wait.kind != Wait::END);
}

inline void run(const Launch& given) {
    launch = &given, failed = false, clock.launch_began = clock.now + 1;
    u32 dynamic_bytes = given.shared_bytes - given.kernel->static_shared_bytes;
    machine = {0, given.threads, 0, given.blocks, dynamic_bytes, given.parameters.data(), memory, barrier, exchange};
    std::fill(std::begin(recent), std::end(recent), Allocation{});
    for (u32 turn = 0; turn < given.blocks && !failed; turn++) {
        machine.ctaid = in_order(turn, given.blocks);
        run_block();
    }
}

}  // namespace execution
