// A block's in-place FFT of LENGTH cells in shared memory; see row_transform.py.
// `roots` holds exp(2 pi i k / LENGTH). Every pass ends with a barrier.

constexpr int TO_PANEL = 1, TO_TRAPS = -1;  // the sign of the exponent

template <int SIGN>
INLINE Complex times_i(Complex a) {
    return SIGN > 0 ? Complex{-a.im, a.re} : Complex{a.im, -a.re};
}

template <int SIGN>
INLINE void butterfly(Complex (&x)[2]) {
    const Complex sum = x[0] + x[1];
    x[1] = x[0] - x[1];
    x[0] = sum;
}

template <int SIGN>
INLINE void butterfly(Complex (&x)[3]) {
    const Complex sum = x[1] + x[2], even = x[0] - sum * 0.5f;
    const Complex odd = times_i<SIGN>((x[1] - x[2]) * 0.866025404f);
    x[0] = x[0] + sum;
    x[1] = even + odd;
    x[2] = even - odd;
}

template <int SIGN>
INLINE void butterfly(Complex (&x)[4]) {
    const Complex a = x[0] + x[2], b = x[0] - x[2], c = x[1] + x[3], d = times_i<SIGN>(x[1] - x[3]);
    x[0] = a + c;
    x[1] = b + d;
    x[2] = a - c;
    x[3] = b - d;
}

template <int SIGN>
INLINE void butterfly(Complex (&x)[5]) {
    // The cosines and sines of one and two fifths of a turn.
    constexpr float c1 = 0.309016994f, c2 = -0.809016994f, s1 = 0.951056516f, s2 = 0.587785252f;
    const Complex sum1 = x[1] + x[4], sum2 = x[2] + x[3], gap1 = x[1] - x[4], gap2 = x[2] - x[3];
    const Complex even1 = x[0] + sum1 * c1 + sum2 * c2, even2 = x[0] + sum1 * c2 + sum2 * c1;
    const Complex odd1 = times_i<SIGN>(gap1 * s1 + gap2 * s2);
    const Complex odd2 = times_i<SIGN>(gap1 * s2 - gap2 * s1);
    x[0] = x[0] + sum1 + sum2;
    x[1] = even1 + odd1;
    x[2] = even2 + odd2;
    x[3] = even2 - odd2;
    x[4] = even1 - odd1;
}

template <int SIGN, int SPAN, int RADIX>
INLINE void pass(Complex* grid, const Complex* __restrict__ roots) {
    constexpr int STRIDE = SPAN / RADIX;
    for (int b = threadIdx.x; b < LENGTH / RADIX; b += THREADS) {
        const int offset = b % STRIDE, root = offset * (LENGTH / SPAN);
        Complex* cells = grid + b / STRIDE * SPAN + offset;
        Complex x[RADIX];
#pragma unroll
        for (int k = 0; k < RADIX; ++k) x[k] = cells[k * STRIDE];
        if (SIGN == TO_PANEL) butterfly<SIGN>(x);
        if (STRIDE > 1) {
            // One load, then its powers: scattered loads cost more than the products.
            const Complex first = SIGN == TO_PANEL ? roots[root] : conjugate(roots[root]);
            Complex twiddle = first;
#pragma unroll
            for (int k = 1; k < RADIX; ++k, twiddle = twiddle * first) x[k] = x[k] * twiddle;
        }
        if (SIGN == TO_TRAPS) butterfly<SIGN>(x);
#pragma unroll
        for (int k = 0; k < RADIX; ++k) cells[k * STRIDE] = x[k];
    }
    __syncthreads();
}

template <int SIGN, int SPAN, int RADIX, int... INNER>
INLINE void transform(Complex* grid, const Complex* __restrict__ roots) {
    if constexpr (SIGN == TO_PANEL) pass<SIGN, SPAN, RADIX>(grid, roots);
    if constexpr (sizeof...(INNER) > 0) transform<SIGN, SPAN / RADIX, INNER...>(grid, roots);
    if constexpr (SIGN == TO_TRAPS) pass<SIGN, SPAN, RADIX>(grid, roots);
}
