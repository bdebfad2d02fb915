/* A `vec` holds one number of each member of a tile. In plain C and in CUDA a tile is one member.
 * Members never mix: each decision is a mask, or is taken lane by lane. */

#if SINGLE
typedef float real;
#define MATH(name) name##f
#else
typedef double real;
#define MATH(name) name
#endif

/* PANEL is the number of sums that a product keeps in registers. */
#if defined(ONE_LANE) || defined(__CUDACC__)
#define PANEL 10
#elif defined(__AVX512F__)
#define VECTOR_BYTES 64
#define PANEL 30
#elif defined(__AVX2__)
#define VECTOR_BYTES 32
#define PANEL 13
#elif defined(__aarch64__)
#define VECTOR_BYTES 16
#define PANEL 20
#elif defined(__SSE2__)
#define VECTOR_BYTES 16
#define PANEL 13
#else
#define PANEL 10
#endif

#ifdef __CUDACC__
/* Left to itself, NVRTC inlines everything, and takes minutes. */
#define FUNCTION static __device__ __noinline__
#define INLINE static __device__ __forceinline__
#define TABLE static __device__ const
#define UNROLL _Pragma("unroll")
#define UNROLL_SOME _Pragma("unroll 4")
#define INFINITE __longlong_as_double(0x7ff0000000000000LL)
#define NO_NUMBER __longlong_as_double(0x7ff8000000000000LL)
/* The matrices of a block's threads are interleaved, so that their loads coalesce. */
#define SPACING THREADS
#else
#include <math.h>
#define TABLE static const
#define INFINITE ((double)INFINITY)
#define NO_NUMBER ((double)NAN)
#define SPACING 1
#ifdef __GNUC__
#define FUNCTION static __attribute__((unused))
#else
#define FUNCTION static
#endif
#ifdef __OPTIMIZE__
#define INLINE FUNCTION inline __attribute__((always_inline))
#else
#define INLINE FUNCTION inline
#endif
#ifndef VECTOR_BYTES
#define UNROLL
#define UNROLL_SOME
#elif defined(__clang__)
#define UNROLL _Pragma("clang loop unroll(full)")
#define UNROLL_SOME _Pragma("clang loop unroll_count(4)")
#else
#define UNROLL _Pragma("GCC unroll 32")
#define UNROLL_SOME _Pragma("GCC unroll 4")
#endif
#endif

/* A constant of a module of the array solver, from which source.py takes its value. */
#define TUNED(module, name) module##_##name

#define EACH(i, count) for (int i = 0; i < (count); i++)
#define EACH_LANE EACH(l, LANES)
#define NOT(condition) ((condition) == 0)
#define ALL_LANES (splat(0) == 0)
#define NO_LANES (splat(0) != 0)

#ifdef VECTOR_BYTES
#define LANES (VECTOR_BYTES / (SINGLE ? 4 : 8))
#define LANE(v) (v)[l]
typedef real vec __attribute__((vector_size(VECTOR_BYTES)));
typedef __typeof__((vec){0} < (vec){0}) mask;
INLINE vec splat(real x) { return x - (vec){0}; }
INLINE vec pick(mask c, vec a, vec b) { return (vec)((c & (mask)a) | (~c & (mask)b)); }
INLINE vec v_fabs(vec a) { return (vec)((mask)a & ~(mask)splat(-0.0)); }
#else
#define LANES 1
#define LANE(v) (v)
typedef real vec;
typedef int mask;
INLINE vec splat(real x) { return x; }
INLINE vec pick(mask c, vec a, vec b) { return c ? a : b; }
INLINE vec v_fabs(vec a) { return MATH(fabs)(a); }
#endif

INLINE int any_lane(mask c) {
    int found = 0;
    EACH_LANE found |= (int)LANE(c);
    return found;
}

INLINE vec truth(mask c) { return pick(c, splat(1), splat(0)); }
INLINE mask is_finite(vec a) { return v_fabs(a) < splat(INFINITE); }
/* Like NumPy's, these pass NaN on. */
INLINE vec larger(vec a, vec b) { return pick((a > b) | (a != a), a, b); }
INLINE vec smaller(vec a, vec b) { return pick((a < b) | (a != a), a, b); }

/* A product that is rounded, as NumPy's is. Were it fused with a sum that follows, a user's
 * r * r - x * x could be negative at x = r. The solver's own products are left to be fused. */
#ifdef __CUDA_ARCH__
INLINE double multiply(double a, double b) { return __dmul_rn(a, b); }
INLINE vec v_multiply(vec a, vec b) { return SINGLE ? __fmul_rn(a, b) : __dmul_rn(a, b); }
#else
#if defined(__GNUC__) && defined(__x86_64__)
#define ROUNDED(type, value) type x = value; __asm__("" : "+v"(x)); return x
#elif defined(__GNUC__) && defined(__aarch64__)
#define ROUNDED(type, value) type x = value; __asm__("" : "+w"(x)); return x
#else
#define ROUNDED(type, value) volatile type x = value; return x
#endif
INLINE double multiply(double a, double b) { ROUNDED(double, a * b); }
INLINE vec v_multiply(vec a, vec b) { ROUNDED(vec, a * b); }
#endif

/* A link of the chain rule; see `slopes` in tape.py. */
INLINE double chain(double a, double b) { return fabs(a * b) < INFINITE ? a * b : 0; }
INLINE vec v_chain(vec a, vec b) { return pick(is_finite(a * b), a * b, splat(0)); }

/* Set the status of the lanes that meet the condition, unless they have failed before. */
INLINE vec flag(vec status, mask condition, int cause) {
    return pick(condition & (status == 0), splat(cause), status);
}

#define LANEWISE1(f) \
    INLINE vec v_##f(vec a) { EACH_LANE LANE(a) = MATH(f)(LANE(a)); return a; }
#define LANEWISE2(f) \
    INLINE vec v_##f(vec a, vec b) { EACH_LANE LANE(a) = MATH(f)(LANE(a), LANE(b)); return a; }

/* The vector functions of glibc, by the names that the x86-64 vector ABI gives them. */
#if defined(GLIBC_VECTORS) && defined(VECTOR_BYTES)
#if VECTOR_BYTES == 64 && SINGLE
#define ABI "_ZGVeN16"
#elif VECTOR_BYTES == 64
#define ABI "_ZGVeN8"
#elif VECTOR_BYTES == 32 && SINGLE
#define ABI "_ZGVdN8"
#elif VECTOR_BYTES == 32
#define ABI "_ZGVdN4"
#endif
#endif
#ifdef ABI
#if SINGLE
#define SUFFIX "f"
#else
#define SUFFIX ""
#endif
#define VECTOR1(f) vec v_##f(vec) __asm__(ABI "v_" #f SUFFIX) __attribute__((const));
#define VECTOR2(f) vec v_##f(vec, vec) __asm__(ABI "vv_" #f SUFFIX) __attribute__((const));
#else
#define VECTOR1 LANEWISE1
#define VECTOR2 LANEWISE2
#endif

LANEWISE1(sqrt) LANEWISE1(floor) LANEWISE1(rint) LANEWISE2(fmod) LANEWISE2(copysign)
VECTOR1(exp) VECTOR1(expm1) VECTOR1(log) VECTOR1(log1p) VECTOR1(cbrt) VECTOR1(erf) VECTOR1(erfc)
VECTOR1(sin) VECTOR1(cos) VECTOR1(tan) VECTOR1(asin) VECTOR1(acos) VECTOR1(atan)
VECTOR1(sinh) VECTOR1(cosh) VECTOR1(tanh) VECTOR1(asinh) VECTOR1(acosh) VECTOR1(atanh)
VECTOR2(pow) VECTOR2(atan2) VECTOR2(hypot)

/* A table has `count` increasing positions, and then as many values. Outside it is constant. */
FUNCTION double interp(const double *table, int count, int slope, double x) {
    const double *values = table + count;
    int low = 0, high = count - 1;
    if (x != x) return x;
    if (x < table[0] || x >= table[high]) return slope ? 0 : values[x < table[0] ? 0 : high];
    while (high - low > 1) {
        int middle = (low + high) / 2;
        if (table[middle] <= x) low = middle;
        else high = middle;
    }
    double rise = (values[high] - values[low]) / (table[high] - table[low]);
    return slope ? rise : values[low] + multiply(rise, x - table[low]);
}

FUNCTION vec v_interp(const double *table, int count, int slope, vec x) {
    EACH_LANE LANE(x) = (real)interp(table, count, slope, LANE(x));
    return x;
}
