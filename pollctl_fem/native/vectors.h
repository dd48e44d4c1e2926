/* Arithmetic on several nodes at once, in vectors as wide as the processor's. Every file of C,
   generated or not, is compiled after this one. */
#include <math.h>
#include <stdint.h>

#if defined(VECTOR_MATH) && !defined(__clang__)
__attribute__((simd("notinbranch"), const)) double exp(double), log(double), pow(double, double);
#endif

/* x86's masked instructions are called as builtins: immintrin.h takes longer than most files. */
#if defined(__AVX512F__)
#define WIDTH 8
#elif defined(__AVX__)
#define WIDTH 4
#else
#define WIDTH 2
#endif

#define INLINE static inline __attribute__((always_inline))
#define APART static __attribute__((noinline, unused))
#define UNROLL _Pragma("GCC unroll 16")
#define EACH_LANE _Pragma("omp simd") for (int lane = 0; lane < WIDTH; lane++)

typedef double Vector __attribute__((vector_size(8 * WIDTH), aligned(8), may_alias));
typedef int64_t Mask __attribute__((vector_size(8 * WIDTH))); /* what a comparison gives */

/* As in loops.py: an array, and how many doubles lie between its time steps. */
typedef struct { double *first; int64_t stride; } Argument;

INLINE void point_at(double **arrays, const int count, const Argument *at, int64_t step) {
    _Pragma("GCC unroll 256") for (int a = 0; a < count; a++) arrays[a] = at[a].first + step * at[a].stride;
}

INLINE Vector all(double x) { return x - (Vector){0}; }
INLINE Vector choose(Mask which, Vector a, Vector b) {
    return (Vector)(((Mask)a & which) | ((Mask)b & ~which));
}
INLINE Vector v_abs(Vector x) { return (Vector)((Mask)x & INT64_MAX); }
INLINE double sum_of(Vector x) {
    double sum = 0;
    UNROLL for (int lane = 0; lane < WIDTH; lane++) sum += x[lane];
    return sum;
}
INLINE int any_undefined(Vector x) {
#if WIDTH == 8
    return __builtin_ia32_cmppd512_mask(x, x, 3 /* unordered */, 255, 4 /* usual rounding */);
#else
    return isnan(sum_of(x));
#endif
}

/* The last nodes do not fill a vector. Its other lanes repeat the first, and count for nothing. */
APART Vector load_some(const double *from, int count) {
    double lanes[WIDTH];
    for (int lane = 0; lane < WIDTH; lane++) lanes[lane] = from[lane < count ? lane : 0];
    return *(Vector *)lanes;
}
INLINE Vector load(const double *from, int count) {
#if WIDTH == 8
    if (!__builtin_constant_p(count))
        return __builtin_ia32_loadupd512_mask(from, all(*from), (1 << count) - 1);
#elif WIDTH == 4
    const Mask wanted = (Mask){0, 1, 2, 3} < count;
    typedef long long Lanes __attribute__((vector_size(32)));
    if (count < WIDTH)
        return choose(wanted, __builtin_ia32_maskloadpd256((const void *)from, (Lanes)wanted), all(*from));
#endif
    return count == WIDTH ? *(const Vector *)from : load_some(from, count);
}
INLINE void store(double *to, int count, Vector x) {
#if WIDTH == 8
    if (!__builtin_constant_p(count)) return __builtin_ia32_storeupd512_mask(to, x, (1 << count) - 1);
#endif
    if (count == WIDTH) *(Vector *)to = x;
    else UNROLL for (int lane = 0; lane < WIDTH - 1; lane++) if (lane < count) to[lane] = x[lane];
}
INLINE Vector only(int count, Vector x) {
    Mask lanes;
    UNROLL for (int lane = 0; lane < WIDTH; lane++) lanes[lane] = lane;
    return count == WIDTH ? x : choose(lanes < count, x, all(0));
}

/* Undefined if either argument is, in whichever order they come. */
INLINE Vector larger(Vector a, Vector b) { return choose((a > b) | (a != a), a, b); }
INLINE Vector smaller(Vector a, Vector b) { return choose((a < b) | (a != a), a, b); }

/* A state that should be 0 comes out of a solve as round-off of either sign. */
#define ROUND_OFF 1e-12
INLINE Vector rounded_up(Vector x) { return choose((x < 0) & (x > -ROUND_OFF), all(0), x); }
INLINE Vector reflected(Vector x) { return choose(x > -ROUND_OFF, v_abs(x), x); }

#define LANEWISE(kind, f) kind Vector v_##f(Vector x) { \
    double in[WIDTH], out[WIDTH]; \
    *(Vector *)in = x; \
    EACH_LANE out[lane] = f(in[lane]); \
    return *(Vector *)out; \
}
#define LANEWISE_OF_TWO(f) APART Vector v_##f(Vector x, Vector y) { \
    double first[WIDTH], second[WIDTH], out[WIDTH]; \
    *(Vector *)first = x, *(Vector *)second = y; \
    EACH_LANE out[lane] = f(first[lane], second[lane]); \
    return *(Vector *)out; \
}
LANEWISE(INLINE, sqrt) LANEWISE(INLINE, floor) LANEWISE(APART, exp) LANEWISE(APART, log)
LANEWISE(APART, sin) LANEWISE(APART, cos) LANEWISE(APART, tan) LANEWISE(APART, erf)
LANEWISE(APART, sinh) LANEWISE(APART, cosh) LANEWISE(APART, tanh)
LANEWISE(APART, asin) LANEWISE(APART, acos) LANEWISE(APART, atan)
LANEWISE_OF_TWO(pow) LANEWISE_OF_TWO(atan2)

/* The exponent is the same in every lane. A small whole one needs no call to pow. */
INLINE Vector power(Vector x, Vector exponent) {
    const double e = exponent[0];
    if (__builtin_expect(!(e >= 0 && e < 16 && e == (int)e), 0)) return v_pow(rounded_up(x), exponent);
    const int n = e;
    Vector y = n & 1 ? x : all(1);
    x *= x;
    if (n & 2) y *= x;
    if (n & 4) y *= x * x;
    if (n & 8) y *= (x * x) * (x * x);
    return y;
}

/* a b, which is 0 wherever `test` is, in a careful pass. printer.py says why. */
INLINE Vector zero_wins(int careful, Vector test, Vector product) {
    return careful ? choose(test == 0, all(0), product) : product;
}
INLINE Vector zero_beats_infinity(int careful, Vector test, Vector other, Vector product) {
    return careful ? choose((test == 0) & (v_abs(other) == all(INFINITY)), all(0), product) : product;
}
