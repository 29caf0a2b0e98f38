// A graph's transfers. A copy node's size and addresses are frozen, so kernels do the copying:
// with unified addressing they reach pinned memory at the host's own addresses.

struct alignas(16) Chunk {
    unsigned words[4];
};

// Both sides have room for the rest of the last chunk.
INLINE void copy_bytes(const void* from, void* to, int first, int end) {
    const int thread = blockIdx.x * THREADS + threadIdx.x;
    for (int at = first / 16 + thread; 16 * at < end; at += gridDim.x * THREADS)
        static_cast<Chunk*>(to)[at] = static_cast<const Chunk*>(from)[at];
}

// The host writes packets round a ring. `ring_index` keeps step, so one graph serves every entry.
extern "C" __global__ void __launch_bounds__(THREADS, 2) fetch(
    unsigned long long ring, int stride, const int* ring_index, Packet* packet) {
    const Packet* sent = reinterpret_cast<const Packet*>(ring + 1ull * *ring_index * stride);
    copy_bytes(sent, packet, 0, sent->size);
}

extern "C" __global__ void __launch_bounds__(THREADS, 2) deliver(
    const Packet* packet, const unsigned char* slots, int entries, int* ring_index) {
    void* destination = reinterpret_cast<void*>(packet->destination);
    copy_bytes(slots + packet->next, destination, packet->first, packet->end);
    if (blockIdx.x == 0 && threadIdx.x == 0) *ring_index = (*ring_index + 1) % entries;
}
