// What the traced update kernels build on. Each runs as one block, between two sweeps.

// Laid out as SPOT in memory.py.
struct Spot {
    Complex drive, field;
    float amplitudes, unused;
};

INLINE Spot carried(const Spot* last, int origin) { return origin < 0 ? Spot{} : last[origin]; }

constexpr int SLICES = 16;
constexpr int AT_ONCE = THREADS / SLICES;

__shared__ float shares[AT_ONCE][THREADS];
__shared__ float slices[AT_ONCE][SLICES];

// Replace each of every thread's values by its sum over the block, in a fixed order.
template <int COUNT>
INLINE void sum_over_block(float (&values)[COUNT]) {
    const int sum = threadIdx.x / SLICES, slice = threadIdx.x % SLICES;
#pragma unroll
    for (int first = 0; first < COUNT; first += AT_ONCE) {
#pragma unroll
        for (int k = 0; k < AT_ONCE; ++k)
            if (first + k < COUNT) shares[k][threadIdx.x] = values[first + k];
        __syncthreads();
        if (first + sum < COUNT) {
            float total = 0;
            for (int thread = slice; thread < THREADS; thread += SLICES)
                total += shares[sum][thread];
            slices[sum][slice] = total;
        }
        __syncthreads();
#pragma unroll
        for (int k = 0; k < AT_ONCE; ++k) {
            if (first + k >= COUNT) break;
            float total = 0;
            for (int j = 0; j < SLICES; ++j) total += slices[k][j];
            values[first + k] = total;
        }
    }
}
