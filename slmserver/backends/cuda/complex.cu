// Single-precision complex numbers. The kernels include no headers, so NVRTC alone compiles them.

#define INLINE __device__ __forceinline__

struct alignas(8) Complex {
    float re, im;
};

INLINE Complex operator+(Complex a, Complex b) { return {a.re + b.re, a.im + b.im}; }
INLINE Complex operator-(Complex a, Complex b) { return {a.re - b.re, a.im - b.im}; }
INLINE Complex operator-(Complex a) { return {-a.re, -a.im}; }
INLINE Complex operator*(Complex a, float b) { return {a.re * b, a.im * b}; }
INLINE Complex operator*(float a, Complex b) { return b * a; }
INLINE Complex operator/(Complex a, float b) { return a * (1.0f / b); }

INLINE Complex operator*(Complex a, Complex b) {
    return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}

INLINE Complex conjugate(Complex a) { return {a.re, -a.im}; }
INLINE float magnitude(Complex a) { return sqrtf(a.re * a.re + a.im * a.im); }
