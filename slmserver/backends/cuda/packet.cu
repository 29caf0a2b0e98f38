// What the host sends for a frame; see packet.py. A graph freezes the arguments of its kernels, so
// whatever may change from frame to frame is here. The inputs come next, then the sweep's tables.

struct alignas(16) Packet {
    int count;                       // the number of spots
    int loose;                       // the first spot that is on no plane
    int planes;                      // the number of planes
    int size;                        // the bytes in the whole packet
    int last, next;                  // where the two frames' slots begin, in bytes
    int first, end;                  // the bytes of the new slot that the host wants
    unsigned long long destination;  // where those go, in the host's pinned memory
};

struct Input {
    Complex seed;
    float amplitudes, parked, moving, share, steer;
    int origin;  // the spot's place in the last frame, or -1
    int place;   // its place in the sweeps' drive and field
    int unused;  // keeps the next input, and the tables, on a multiple of eight bytes
};

INLINE const Input* inputs_of(const Packet* packet) {
    return reinterpret_cast<const Input*>(packet + 1);
}
