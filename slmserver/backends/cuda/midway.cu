// The first slot's mask becomes the mean of both slots' masks, rounded down, four greys at a time.
// Each slot has room for the rest of its mask's last word.
extern "C" __global__ void __launch_bounds__(THREADS, 2) mean_of_masks(
    unsigned* slots, int slot_bytes, int pixels) {
    for (int at = blockIdx.x * THREADS + threadIdx.x; 4 * at < pixels; at += gridDim.x * THREADS) {
        const unsigned a = slots[at], b = slots[slot_bytes / 4 + at];
        slots[at] = (a & b) + ((a ^ b) >> 1 & 0x7f7f7f7fu);
    }
}
