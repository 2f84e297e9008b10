// The entry points of CUDA's driver (cu...) and runtime (standin_cuda...) that CuPy and numba-cuda call.
#include <dlfcn.h>

#include <ctime>
#include <utility>

#include "execution.h"
#include "streams.h"

#define API extern "C" int
#define ENTER Lock lock(state.mutex); if (Status status = enter(__func__)) return status
#define ENTER_CONTEXT ENTER; if (Status status = open_context()) return status

namespace {

enum Attribute { MULTIPROCESSORS = 16, CAPABILITY_MAJOR = 75, CAPABILITY_MINOR = 76 };
enum Direction { HOST_TO_DEVICE = 1, DEVICE_TO_HOST = 2 };

thread_local int device = 0;  // as in CUDA, each thread starts on the first
thread_local bool has_context = false;
std::map<long, int> stream_devices;
const char* (*translate)(const char* ptx);  // to the path of a library, or null

Status enter(const char* function) {
    static const int process = getpid();
    state.counters[function]++;
    return process == getpid() ? SUCCESS : NOT_INITIALIZED;
}

// Most of the runtime's calls make a context on the thread's device, which takes memory there.
Status open_context() {
    state.counters["touched_" + std::to_string(device)]++;
    has_context = !state.settings["busy_" + std::to_string(device)];
    return has_context ? state.status() : DEVICE_UNAVAILABLE;
}

int capability(int number) { return state.settings["capability_" + std::to_string(number)]; }

int device_of(const void* address, size_t bytes) {
    Allocation allocation = state.allocation_at((u64)address);
    return allocation.holds((u64)address, bytes) ? allocation.device : PAGEABLE;
}

Status add_work(long stream, Streams::Work work) {
    if (stream && stream_devices[stream] != device) return INVALID_HANDLE;
    streams.add(stream, std::move(work));
    return SUCCESS;
}

long thread_nanoseconds() {
    timespec now;
    return clock_gettime(CLOCK_THREAD_CPUTIME_ID, &now), now.tv_sec * 1'000'000'000 + now.tv_nsec;
}

}  // namespace

// Devices

API cuDriverGetVersion(int* version) { return *version = 13000, SUCCESS; }
API standin_cudaDriverGetVersion(int* version) { return cuDriverGetVersion(version); }
API standin_cudaGetLastError() { return SUCCESS; }
API cuGetErrorName(int, const char** name) { return *name = "CUDA_ERROR", SUCCESS; }

API cuGetErrorString(int status, const char** text) {
    return *text = status == OUT_OF_MEMORY ? "out of memory" : "refused by the stand-in", SUCCESS;
}

API standin_cudaGetDeviceCount(int* count) {
    ENTER;
    return (*count = state.settings["devices"]) ? SUCCESS : NO_DEVICE;
}

API standin_cudaGetDevice(int* number) {
    ENTER;
    return *number = device, SUCCESS;
}

API standin_cudaSetDevice(int number) {
    ENTER;
    if (number >= state.settings["devices"]) return INVALID_DEVICE;
    return device = number, open_context();
}

API standin_cudaDeviceGetAttribute(int* value, int attribute, int number) {
    ENTER;
    if (attribute == CAPABILITY_MAJOR) return *value = capability(number) / 10, SUCCESS;
    if (attribute == CAPABILITY_MINOR) return *value = capability(number) % 10, SUCCESS;
    return *value = attribute == MULTIPROCESSORS, SUCCESS;  // one of those, and none of anything else
}

// Of the properties only the first, the name, is filled in.
API standin_cudaGetDeviceProperties(char* name, int) { return strcpy(name, "Stand-in"), SUCCESS; }
API standin_cudaGetDeviceProperties_v2(char* name, int number) { return standin_cudaGetDeviceProperties(name, number); }

// What numba-cuda asks before it compiles. A context's handle is its device's number plus 1.

API cuInit(unsigned) { return SUCCESS; }
API cuDeviceGetCount(int* count) { return standin_cudaGetDeviceCount(count); }
API cuDeviceGet(int* handle, int number) { return *handle = number, SUCCESS; }
API cuDeviceGetName(char* name, int, int) { return strcpy(name, "Stand-in"), SUCCESS; }
API cuDeviceGetUuid(char* uuid, int number) { return memset(uuid, number + 1, 16), SUCCESS; }
API cuDeviceGetAttribute(int* value, int key, int number) { return standin_cudaDeviceGetAttribute(value, key, number); }
API cuCtxGetCurrent(long* context) { return *context = has_context ? 1 + device : 0, SUCCESS; }
API cuCtxGetDevice(int* number) { return *number = device, SUCCESS; }
API cuCtxSetCurrent(long context) { return standin_cudaSetDevice(context - 1); }
API cuDevicePrimaryCtxRelease(int) { return SUCCESS; }

API cuDevicePrimaryCtxRetain(long* context, int number) {
    ENTER;
    state.counters["touched_" + std::to_string(number)]++;
    return *context = 1 + number, SUCCESS;
}

static int not_supported() { return NOT_SUPPORTED; }

// NVIDIA's compilers ask for a private table, and do without it.
API cuGetExportTable() { return NOT_SUPPORTED; }

API cuGetProcAddress_v2(const char* name, void** function, int, u64, int* status) {
    static void* self = dlopen("libcuda.so.1", RTLD_NOW);
    if (!(*function = dlsym(self, name))) *function = (void*)not_supported;
    if (status) *status = SUCCESS;
    return SUCCESS;
}

// Memory

API standin_cudaMemGetInfo(size_t* free, size_t* total) {
    ENTER_CONTEXT;
    *total = state.settings["memory"];
    *free = std::max(0l, (long)*total - state.held(device)) + state.settings["overstated"];
    return SUCCESS;
}

API cuMemGetInfo(size_t* free, size_t* total) { return standin_cudaMemGetInfo(free, total); }

API standin_cudaMalloc(void** address, size_t bytes) {
    ENTER_CONTEXT;
    return state.allocate(address, bytes, device);
}

API standin_cudaHostAlloc(void** address, size_t bytes, unsigned) {
    ENTER_CONTEXT;
    return state.allocate(address, bytes, PINNED);
}

API standin_cudaFree(void* address) {
    ENTER_CONTEXT;
    streams.wait_for_all(lock);
    return address ? state.release(address) : SUCCESS;
}

API standin_cudaFreeHost(void* address) { return standin_cudaFree(address); }

// Only between the device and pinned memory. An idle device moves nothing, and sends back zeros.
API standin_cudaMemcpyAsync(void* to, const void* from, size_t bytes, int direction, long stream) {
    ENTER_CONTEXT;
    bool up = direction == HOST_TO_DEVICE;
    if (device_of(up ? to : from, bytes) != device || device_of(up ? from : to, bytes) != PINNED) return INVALID_VALUE;
    state.counters[up ? "uploads" : "downloads"]++;
    state.counters[up ? "bytes_up" : "bytes_down"] += bytes;
    if (!state.settings["idle"]) return add_work(stream, [=] { memcpy(to, from, bytes); });
    long began = thread_nanoseconds();
    if (!up) memset(to, 0, bytes);
    state.counters["zeroing_nanoseconds"] += thread_nanoseconds() - began;  // which a real device would not cost
    return SUCCESS;
}

API standin_cudaMemsetAsync(void* address, int value, size_t bytes, long stream) {
    ENTER_CONTEXT;
    if (device_of(address, bytes) != device) return INVALID_VALUE;
    return state.settings["idle"] ? SUCCESS : add_work(stream, [=] { memset(address, value, bytes); });
}

// Streams

API standin_cudaStreamCreateWithFlags(long* stream, unsigned) {
    ENTER_CONTEXT;
    *stream = 16 + stream_devices.size();  // the lowest handles name the default streams
    return stream_devices[*stream] = device, SUCCESS;
}

API standin_cudaStreamCreateWithPriority(long* stream, int, int) { return standin_cudaStreamCreateWithFlags(stream, 0); }
API standin_cudaStreamDestroy(long) { return SUCCESS; }

API standin_cudaStreamQuery(long stream) {
    ENTER_CONTEXT;
    return streams.done(stream) ? SUCCESS : NOT_READY;
}

API standin_cudaStreamSynchronize(long stream) {
    ENTER_CONTEXT;
    return streams.wait(stream, lock), state.status();
}

API standin_cudaDeviceSynchronize() {
    ENTER_CONTEXT;
    return streams.wait_for_all(lock), state.status();
}

// Kernels

API cuModuleLoadData(void** module, const char* ptx) {
    const char* library = translate(ptx);
    ENTER_CONTEXT;
    return library && (*module = dlopen(library, RTLD_NOW)) ? SUCCESS : INVALID_IMAGE;
}

API cuModuleLoad(void** module, const char* path) { return cuModuleLoadData(module, path); }
API cuModuleUnload(void*) { return SUCCESS; }

API cuModuleGetFunction(void** kernel, void* module, const char* name) {
    return (*kernel = dlsym(module, name)) ? SUCCESS : NOT_FOUND;
}

API cuLaunchKernel(const Kernel* kernel, u32 blocks, u32 grid_y, u32 grid_z, u32 threads, u32 block_y, u32 block_z,
                   u32 dynamic_shared_bytes, long stream, void** arguments, void**) {
    ENTER_CONTEXT;
    u32 shared_bytes = kernel->static_shared_bytes + dynamic_shared_bytes;
    if (!blocks || blocks >> 31 || !threads || threads > execution::MOST_THREADS) return INVALID_VALUE;
    if (shared_bytes > SHARED_BYTES) return INVALID_VALUE;
    if (grid_y * grid_z * block_y * block_z != 1 || threads % WARP) return NOT_SUPPORTED;
    if (int failure = std::exchange(state.settings["next_launch_fails"], 0)) {
        if (failure == ILLEGAL_ADDRESS) state.fault = "a fault that was asked for";
        return failure;
    }
    state.counters["launches"]++;
    Launch launch = {kernel, blocks, threads, shared_bytes, device, state.settings["reverse"] != 0};
    for (u32 i = 0; i < kernel->parameter_count; i++) {
        auto [offset, bytes] = kernel->parameters[i];
        launch.parameters.resize(offset + bytes);
        memcpy(&launch.parameters[offset], arguments[i], bytes);
    }
    return state.settings["idle"] ? SUCCESS : add_work(stream, [launch] { execution::run(launch); });
}

// For tests

extern "C" void standin_translate_with(decltype(translate) function) { translate = function; }

extern "C" void standin_set(const char* name, long value) {
    Lock lock(state.mutex);
    state.settings[name] = value;
}

extern "C" long standin_count(const char* name, bool reset) {
    Lock lock(state.mutex);
    return reset ? std::exchange(state.counters[name], 0) : state.counters[name];
}

// Unlike a real device, the stand-in can recover, so that one process can test many faults.
extern "C" const char* standin_take_fault() {
    static std::string taken;
    Lock lock(state.mutex);
    streams.wait_for_all(lock);
    return (taken = std::exchange(state.fault, "")).c_str();
}

extern "C" void standin_abandon_work() {
    Lock lock(state.mutex);
    streams.skipping = execution::failed = true;
    streams.wait_for_all(lock);
    streams.skipping = false;
}
