// The row-fused sweep: a block of threads takes a row from the traps to the panel and back.
//
// Traps come plane by plane, sorted by their first cell, and then the loose ones, which are on no
// plane and take a direct product with the row. There are no atomics, so results repeat to the bit.
// Each helper that uses shared memory leaves it free for the next.

constexpr int PROJECT = 0, RENDER = 1, MEASURE = 2, RENDER_LOW_FLICKER = 3, TRIAL_RENDER = 4;
constexpr int OWNED = (LENGTH + THREADS - 1) / THREADS;  // pixels that a thread keeps in registers
constexpr int LANES = 32, GROUP = THREADS / LANES;
constexpr float TURN = 6.283185307f;

__shared__ Complex grid[LENGTH];
__shared__ Complex staged[STAGED];
__shared__ unsigned char greys[WIDTH];

// Phases are fractions of a turn in fixed point, which wrap exactly however large they get.
// Coordinates are in half pixels from the panel's centre, so they are whole numbers.
struct Traps {
    int count;
    const unsigned* __restrict__ tilt_x;
    const unsigned* __restrict__ tilt_y;
    const unsigned* __restrict__ piston;
    const unsigned long long* __restrict__ curvature;
    const int* __restrict__ first_cell;
    const float* __restrict__ taps;  // TAPS x count
};

INLINE Complex phasor(unsigned constant, unsigned tilt, unsigned long long curvature, int at) {
    const unsigned lens = unsigned((curvature * unsigned(at * at)) >> 32);
    const int phase = int(constant + tilt * unsigned(at) + lens);
    Complex result;
    __sincosf(phase * (TURN / 4294967296.0f), &result.im, &result.re);
    return result;
}

INLINE Complex row_factor(const Traps& traps, int trap, int row) {
    const int at = 2 * row - (HEIGHT - 1);
    return phasor(traps.piston[trap], traps.tilt_y[trap], traps.curvature[trap], at);
}

INLINE Complex column_factor(unsigned tilt, unsigned long long curvature, int column) {
    return phasor(0, tilt, curvature, 2 * column - (WIDTH - 1));
}

// Put these traps' drives, times their factors for this row, in shared memory.
INLINE void stage(
    const Traps& traps, const Complex* __restrict__ drive, int first, int end, int row) {
    for (int trap = first + threadIdx.x; trap < end; trap += THREADS)
        staged[trap - first] = drive[trap] * row_factor(traps, trap, row);
    __syncthreads();
}

// Each cell collects from the traps that reach it. starts[c] is the first trap from cell c on.
INLINE void spread(
    const Traps& traps, const int* __restrict__ starts, const Complex* __restrict__ drive,
    int row) {
    for (int first = starts[0]; first < starts[LENGTH]; first += STAGED) {
        const int end = min(first + STAGED, starts[LENGTH]);
        stage(traps, drive, first, end, row);
        for (int cell = threadIdx.x; cell < LENGTH; cell += THREADS) {
            Complex total = first == starts[0] ? Complex{} : grid[cell];
            // The first few cells are also reached by footprints that run over the end.
            for (int alias = cell; alias < LENGTH + TAPS - 1; alias += LENGTH) {
                const int from = max(starts[max(alias - (TAPS - 1), 0)], first);
                const int to = min(starts[min(alias + 1, LENGTH)], end);
                for (int trap = from; trap < to; ++trap) {
                    const int tap = alias - traps.first_cell[trap];
                    total = total + staged[trap - first] * traps.taps[tap * traps.count + trap];
                }
            }
            grid[cell] = total;
        }
        __syncthreads();
    }
}

// A trap belongs to the same thread in every row that a block takes, so its sum needs no lock.
INLINE void add_to_sum(const Traps& traps, Complex* sums, int trap, int row, Complex along_row) {
    const Complex part = along_row * conjugate(row_factor(traps, trap, row));
    sums[trap] = row == blockIdx.x ? part : sums[trap] + part;
}

INLINE void gather(const Traps& traps, const int* __restrict__ starts, Complex* sums, int row) {
    for (int trap = starts[0] + threadIdx.x; trap < starts[LENGTH]; trap += THREADS) {
        Complex total{};
#pragma unroll
        for (int tap = 0; tap < TAPS; ++tap) {
            const int cell = traps.first_cell[trap] + tap;
            const Complex light = grid[cell < LENGTH ? cell : cell - LENGTH];
            total = total + light * traps.taps[tap * traps.count + trap];
        }
        add_to_sum(traps, sums, trap, row, total);
    }
    __syncthreads();
}

// With the row's light in `grid`, LANES threads share each loose trap's sum along it.
INLINE void gather_loose(
    const Traps& traps, int loose, const int* __restrict__ columns, Complex* sums, int row) {
    const int member = threadIdx.x / LANES, lane = threadIdx.x % LANES;
    for (int first = loose; first < traps.count; first += GROUP) {
        const int trap = first + member;
        Complex total{};
        if (trap < traps.count)
            for (int at = lane; at < LENGTH; at += LANES) {
                const Complex grating =
                    column_factor(traps.tilt_x[trap], traps.curvature[trap], columns[at]);
                total = total + grid[at] * conjugate(grating);
            }
        staged[threadIdx.x] = total;
        __syncthreads();
        if (trap < traps.count && lane == 0) {
            for (int other = 1; other < LANES; ++other) total = total + staged[threadIdx.x + other];
            add_to_sum(traps, sums, trap, row, total);
        }
        __syncthreads();
    }
}

// As `Ramp` in optics/response.py; `low` and `high` are its centres.
struct Ramp {
    float per_wave, per_level, origin_waves, top, low, high;
    unsigned char greys[256], levels[256];
};

// See `Light.render_low_flicker`.
INLINE unsigned char render_low_flicker(
    const Ramp* __restrict__ ramp, float turns, unsigned char last_grey) {
    const float last_level = TABULATED ? ramp->levels[last_grey] : last_grey;
    const float old = fminf(fmaxf(last_level, ramp->low), ramp->high);
    const float step = turns - (old * ramp->per_level + ramp->origin_waves);
    const float nearest = old + (step - rintf(step)) * ramp->per_wave;
    const int level = int(rintf(fminf(fmaxf(nearest, 0.0f), ramp->top)));
    return TABULATED ? ramp->greys[level] : level;
}

// A thread's pixels: the k-th is at position `at` of the transformed grid.
#define FOR_OWN_PIXELS \
    _Pragma("unroll") for (int k = 0, at = threadIdx.x; k < OWNED; ++k, at += THREADS) \
        if (at < LENGTH)

// Asking for only two blocks a multiprocessor keeps the assembler from spilling registers.
// `columns`, `beam_x` and `unwindow` have an entry for each position in the transformed grid. Off
// the panel the column is -1 and the other two are 0.
// With BEAM_MAPPED, `beam_y` is the whole beam and `beam_x` is one.
// With STOPPED, the pixels `outside` the aperture get the chequers of `CalibratedOptics.stop_down`.
extern "C" __global__ void __launch_bounds__(THREADS, 2) sweep(
    int mode, const Packet* __restrict__ packet,
    const Complex* __restrict__ roots, const int* __restrict__ columns,
    const float* __restrict__ beam_x, const float* __restrict__ unwindow,
    const float* __restrict__ beam_y, const float* __restrict__ correction_waves,
    const unsigned char* __restrict__ level_greys, const float* __restrict__ grey_waves,
    const bool* __restrict__ outside, const Ramp* __restrict__ ramp,
    const Complex* __restrict__ drive, unsigned char* slots, Complex* block_sums) {
    const int count = packet->count, loose = packet->loose, planes = packet->planes;
    const auto* curvature = reinterpret_cast<const unsigned long long*>(inputs_of(packet) + count);
    const auto* linear = reinterpret_cast<const unsigned*>(curvature + count);
    const auto* first_cell = reinterpret_cast<const int*>(linear + 3 * count);
    const auto* taps = reinterpret_cast<const float*>(first_cell + count);
    const auto* starts = reinterpret_cast<const int*>(taps + TAPS * count);
    const Traps traps{
        count, linear, linear + count, linear + 2 * count, curvature, first_cell, taps};
    const unsigned char* last_mask = slots + packet->last;
    unsigned char* mask = slots + packet->next;
    Complex* sums = block_sums + blockIdx.x * count;

    for (int row = blockIdx.x; row < HEIGHT; row += gridDim.x) {
        Complex pixels[OWNED] = {};

        if (mode == MEASURE || mode == RENDER_LOW_FLICKER || mode == TRIAL_RENDER) {
            for (int column = threadIdx.x; column < WIDTH; column += THREADS)
                greys[column] = last_mask[row * WIDTH + column];
            __syncthreads();
        }
        if (mode != MEASURE) {
            for (int plane = 0; plane < planes; ++plane) {
                const int* own_starts = starts + plane * (LENGTH + 1);
                const unsigned long long lens = curvature[own_starts[0]];
                spread(traps, own_starts, drive, row);
                transform<TO_PANEL, LENGTH, RADICES>(grid, roots);
                FOR_OWN_PIXELS {
                    const Complex light = grid[at] * unwindow[at];
                    pixels[k] =
                        pixels[k] + (lens ? light * column_factor(0, lens, columns[at]) : light);
                }
            }
            for (int first = loose; first < count; first += STAGED) {
                const int end = min(first + STAGED, count);
                stage(traps, drive, first, end, row);
                for (int trap = first; trap < end; ++trap) FOR_OWN_PIXELS {
                    const Complex grating =
                        column_factor(traps.tilt_x[trap], curvature[trap], columns[at]);
                    pixels[k] = pixels[k] + staged[trap - first] * grating;
                }
                __syncthreads();
            }
        }

        FOR_OWN_PIXELS {
            const int column = columns[at];
            const float intensity = pixels[k].re * pixels[k].re + pixels[k].im * pixels[k].im;
            Complex unit = pixels[k] * rsqrtf(intensity + 1e-30f);
            if (mode != PROJECT && column >= 0) {
                const float correction = CORRECTED ? correction_waves[row * WIDTH + column] : 0.0f;
                if (mode != MEASURE) {
                    const float turns = atan2f(pixels[k].im, pixels[k].re) / TURN + correction;
                    int level = int(rintf((turns - floorf(turns)) * LEVELS)) % LEVELS;
                    const bool stopped = STOPPED && outside[row * WIDTH + column];
                    if (stopped) level = (row + column) % 2 * (LEVELS / 2);
                    if (mode == RENDER || stopped)
                        greys[column] = TABULATED ? level_greys[level] : level;
                    else
                        greys[column] = render_low_flicker(ramp, turns, greys[column]);
                }
                const unsigned char grey = greys[column];
                const float waves = TABULATED ? grey_waves[grey] : grey * (1.0f / LEVELS);
                const float turns = waves - correction;
                __sincosf(TURN * (turns - rintf(turns)), &unit.im, &unit.re);
            }
            const int in_beam = BEAM_MAPPED ? row * WIDTH + max(column, 0) : row;
            pixels[k] = unit * (beam_x[at] * beam_y[in_beam]);
        }

        for (int plane = 0; plane < planes; ++plane) {
            const int* own_starts = starts + plane * (LENGTH + 1);
            const unsigned long long lens = curvature[own_starts[0]];
            FOR_OWN_PIXELS {
                const Complex light = pixels[k] * unwindow[at];
                grid[at] = lens ? light * conjugate(column_factor(0, lens, columns[at])) : light;
            }
            __syncthreads();
            transform<TO_TRAPS, LENGTH, RADICES>(grid, roots);
            gather(traps, own_starts, sums, row);
        }
        if (loose < count) {
            FOR_OWN_PIXELS grid[at] = pixels[k];
            __syncthreads();
            gather_loose(traps, loose, columns, sums, row);
        }

        // There is at least one trap, so barriers lie between this and any other use of `greys`.
        if (mode == RENDER || mode == RENDER_LOW_FLICKER)
            for (int column = threadIdx.x; column < WIDTH; column += THREADS)
                mask[row * WIDTH + column] = greys[column];
    }
}

// Add up the blocks' sums. A block takes GROUP traps at a time, with LANES threads for each.
extern "C" __global__ void __launch_bounds__(THREADS, 2) sum_blocks(
    const Packet* __restrict__ packet, int blocks, const Complex* __restrict__ block_sums,
    Complex* __restrict__ field) {
    const int count = packet->count, lane = threadIdx.x / GROUP;
    for (int first = blockIdx.x * GROUP; first < count; first += gridDim.x * GROUP) {
        const int trap = first + threadIdx.x % GROUP;
        Complex total{};
        if (trap < count)
            for (int block = lane; block < blocks; block += LANES)
                total = total + block_sums[block * count + trap];
        staged[threadIdx.x] = total;
        __syncthreads();
        if (trap < count && lane == 0) {
            for (int other = 1; other < LANES; ++other)
                total = total + staged[threadIdx.x + other * GROUP];
            field[trap] = total;
        }
        __syncthreads();
    }
}
