// The state of the stand-in's devices: settings, counters and memory. Device memory is the host's.
#pragma once
#include <sys/mman.h>

#include <cstring>
#include <map>
#include <mutex>
#include <string>

#include "races.h"

enum Status {  // the driver and the runtime number these alike
    SUCCESS = 0,
    INVALID_VALUE = 1,
    OUT_OF_MEMORY = 2,
    NOT_INITIALIZED = 3,
    DEVICE_UNAVAILABLE = 46,
    NO_DEVICE = 100,
    INVALID_DEVICE = 101,
    INVALID_IMAGE = 200,
    INVALID_HANDLE = 400,
    NOT_FOUND = 500,
    NOT_READY = 600,
    ILLEGAL_ADDRESS = 700,
    NOT_SUPPORTED = 801,
};

constexpr int PINNED = -1, PAGEABLE = -2;  // in place of a device's number

struct Allocation {
    u64 start = 0, bytes = 0;
    int device = PAGEABLE;
    History* histories = nullptr;

    bool holds(u64 address, u64 count) const { return address >= start && address + count <= start + bytes; }
};

struct State {
    std::recursive_mutex mutex;  // guards all of this, and the streams
    std::map<std::string, long> settings, counters;
    std::map<u64, Allocation> allocations;
    std::string fault;  // once set, every call fails, as on a real device

    Status status() const { return fault.empty() ? SUCCESS : ILLEGAL_ADDRESS; }
    long& held(int device) { return counters[device == PINNED ? "held_pinned" : "held_" + std::to_string(device)]; }

    Allocation allocation_at(u64 address) const {
        auto after = allocations.upper_bound(address);
        if (after == allocations.begin() || !(--after)->second.holds(address, 1)) return {};
        return after->second;
    }

    Status allocate(void** address, u64 bytes, int device) {
        if (device != PINNED && held(device) + (long)bytes > settings["memory"]) return OUT_OF_MEMORY;
        *address = zeros(bytes);
        if (!settings["idle"]) memset(*address, 0xff, bytes);  // NaN as a float, -1 as an index
        allocations[(u64)*address] = {(u64)*address, bytes, device, (History*)zeros(history_bytes(bytes))};
        held(device) += bytes;
        return SUCCESS;
    }

    Status release(void* address) {
        Allocation allocation = allocation_at((u64)address);
        if (allocation.start != (u64)address) return INVALID_VALUE;
        munmap(address, allocation.bytes), munmap(allocation.histories, history_bytes(allocation.bytes));
        held(allocation.device) -= allocation.bytes;
        allocations.erase(allocation.start);
        return SUCCESS;
    }

  private:
    static u64 history_bytes(u64 bytes) { return (bytes / 4 + 1) * sizeof(History); }

    static void* zeros(u64 bytes) {  // costs nothing until it is touched
        return mmap(nullptr, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    }
};

inline State& state = *new State;  // never destroyed, as a kernel may still run while the process exits
using Lock = std::unique_lock<std::recursive_mutex>;
