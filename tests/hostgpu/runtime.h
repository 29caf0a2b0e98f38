// Enough of CUDA to run the real kernels on the host.
//
// Blocks run one after another. A block's threads are fibers, each of which runs until its next
// barrier. Their order is shuffled after every barrier and shared memory starts as NaN, so a
// missing barrier shows as a wrong result. Threads that disagree about a barrier are an error.

// The C++ library's larger headers would triple the time to compile.
#define _GLIBCXX_INCLUDE_NEXT_C_HEADERS
#include <math.h>
#include <stdlib.h>
#include <string.h>
#include <ucontext.h>

#include <type_traits>
#include <utility>

#define __global__
#define __device__
#define __forceinline__ inline
#define __launch_bounds__(threads, blocks)
#define __shared__ static __attribute__((used, section("block_shared")))
#define __syncthreads() host::barrier(__LINE__)
#define __sincosf sincosf
#define UNCHECKED __attribute__((noipa, no_sanitize("address", "undefined")))

static struct { unsigned x; } threadIdx, blockIdx, gridDim;
inline int min(int a, int b) { return a < b ? a : b; }
inline int max(int a, int b) { return a > b ? a : b; }
inline float rsqrtf(float x) { return 1 / sqrtf(x); }

extern long __start_block_shared[] __attribute__((weak)), __stop_block_shared[] __attribute__((weak));

namespace host {

constexpr int FINISHED = -1, STACK_BYTES = 1 << 17, MOST_THREADS = 1024;

struct Fiber {
    void* resume[5];
    int line;  // of the barrier at which it waits; 0 before it has started
    void* stack;
};

static Fiber fibers[MOST_THREADS];
static void* scheduler[5];
static void (*body)();

UNCHECKED static void jump(void** to) { __builtin_longjmp(to, 1); }

UNCHECKED static void barrier(int line) {
    fibers[threadIdx.x].line = line;
    if (!__builtin_setjmp(fibers[threadIdx.x].resume)) jump(scheduler);
}

// A fiber is made once, and then runs one thread of every block.
UNCHECKED static void live() {
    for (;;) {
        body();
        barrier(FINISHED);
    }
}

UNCHECKED static void resume(Fiber& fiber) {
    if (__builtin_setjmp(scheduler)) return;
    if (fiber.line) jump(fiber.resume);
    static ucontext_t start;
    getcontext(&start);
    // The odd size keeps the stacks from all falling in the same cache sets.
    start.uc_stack = {fiber.stack = malloc(STACK_BYTES), 0, size_t(STACK_BYTES - 64 * threadIdx.x % 4096)};
    makecontext(&start, live, 0);
    setcontext(&start);
}

UNCHECKED static void spoil_shared_memory() {
    for (volatile long* at = __start_block_shared; at + 1 <= __stop_block_shared; ++at) *at = -1;
}

static bool run_grid(int blocks, int threads) {
    static unsigned seed;
    gridDim.x = blocks;
    for (blockIdx.x = blocks; blockIdx.x-- > 0;) {
        spoil_shared_memory();
        do {
            // With a power of two of threads, any odd step visits them all.
            const unsigned first = rand_r(&seed), step = rand_r(&seed) | 1;
            for (int k = 0; k < threads; ++k) resume(fibers[threadIdx.x = (first + k * step) & (threads - 1)]);
            for (int k = 1; k < threads; ++k)
                if (fibers[k].line != fibers[0].line) return memset(fibers, 0, sizeof fibers), false;
        } while (fibers[0].line != FINISHED);
    }
    return true;
}

template <class T>
T argument(void* data) {
    if constexpr (std::is_pointer_v<T>) return static_cast<T>(data);
    else return *static_cast<T*>(data);
}

// `sizes` has an array's bytes, or minus a scalar's. Under AddressSanitizer each array is copied to
// an allocation of its own, so that a step past its end is caught even if it is part of a larger one.
template <class... Ts, size_t... Ks>
int launch(void (*kernel)(Ts...), std::index_sequence<Ks...>, int blocks, int threads, int count,
           void** given, const long* sizes) {
    if (count != sizeof...(Ts) || !((std::is_pointer_v<Ts> ? sizes[Ks] > 0 : -sizes[Ks] == sizeof(Ts)) && ...))
        return 1;
    if (!((!std::is_pointer_v<Ts> || size_t(given[Ks]) % alignof(std::remove_pointer_t<Ts>) == 0) && ...))
        return 3;
    static void (*function)(Ts...);
    static void* data[sizeof...(Ts)];
    function = kernel;
    memcpy(data, given, sizeof data);
#ifdef __SANITIZE_ADDRESS__
    for (int k = 0; k < count; ++k) data[k] = memcpy(malloc(labs(sizes[k])), given[k], labs(sizes[k]));
#endif
    body = [] { function(argument<Ts>(data[Ks])...); };
    const bool agreed = run_grid(blocks, threads);
#ifdef __SANITIZE_ADDRESS__
    for (int k = 0; k < count; ++k) memcpy(given[k], data[k], labs(sizes[k])), free(data[k]);
#endif
    return agreed ? 0 : 2;
}

template <class... Ts, class... Rest>
int launch_any(void (*kernel)(Ts...), Rest... rest) {
    return launch(kernel, std::index_sequence_for<Ts...>{}, rest...);
}

}  // namespace host

#define EXPORT(kernel)                                                                             \
    extern "C" int launch_##kernel(int blocks, int threads, int count, void** given, long* sizes) { \
        return host::launch_any(kernel, blocks, threads, count, given, sizes);                      \
    }
