/* Vectors of floats, as wide as the instruction set that this file is compiled for.

   The build turns off the contraction of a * b + c, so only `fused` rounds once. Corners then round
   as in torch, but for its square root, and ties between them fall the same way. */
#pragma once
#include "../internal.h"

#ifdef LANES /* tests choose a width that their processor lacks */
#elif defined __AVX512F__
#define LANES 16
#define X86(operation) _mm512_##operation##_ps
#elif defined __AVX__
#define LANES 8
#define X86(operation) _mm256_##operation##_ps
#elif defined __SSE2__
#define LANES 4
#define X86(operation) _mm_##operation##_ps
#else
#define LANES 4
#endif

#ifdef X86
#include <immintrin.h>
#elif defined __aarch64__ && LANES == 4
#include <arm_neon.h>
#endif

#define INLINE static inline __attribute__((always_inline))
#ifdef __clang__ /* it unrolls by itself, and would apply a pragma before it knows the count */
#define UNROLLED_FOR for
#else
#define UNROLLED_FOR _Pragma("GCC unroll 16") for
#endif

typedef float Vector __attribute__((vector_size(4 * LANES)));
typedef int32_t Integers __attribute__((vector_size(4 * LANES))); /* comparisons give 0 or -1 */

INLINE Vector load(const float *from) {
  Vector x;
  memcpy(&x, from, sizeof x);
  return x;
}

INLINE void store(float *to, Vector x) { memcpy(to, &x, sizeof x); }
INLINE Vector broadcast(float x) { return x - (Vector){0}; }

INLINE Vector choose(Integers condition, Vector a, Vector b) {
  return (Vector)((condition & (Integers)a) | (~condition & (Integers)b));
}

INLINE Vector fused(Vector a, Vector b, Vector c) {
#if defined X86 && defined __FMA__
  return X86(fmadd)(a, b, c);
#elif defined __aarch64__ && LANES == 4
  return vfmaq_f32(c, a, b);
#else
  return a * b + c;
#endif
}

#ifdef X86
INLINE Vector larger(Vector a, Vector b) { return X86(max)(a, b); }
INLINE Vector smaller(Vector a, Vector b) { return X86(min)(a, b); }
INLINE Vector root(Vector x) { return X86(sqrt)(x); }
#else
INLINE Vector larger(Vector a, Vector b) { return choose(a > b, a, b); }
INLINE Vector smaller(Vector a, Vector b) { return choose(a < b, a, b); }
INLINE Vector root(Vector x) {
  UNROLLED_FOR (int i = 0; i < LANES; i++) x[i] = sqrtf(x[i]);
  return x;
}
#endif

/* NaN gives `low`. */
INLINE Vector clamped(Vector x, float low, float high) {
  return smaller(larger(x, broadcast(low)), broadcast(high));
}

/* Bit i tells whether a comparison holds in lane i. */
INLINE unsigned bits(Integers holds) {
#if defined X86 && LANES == 16
  return _mm512_test_epi32_mask((__m512i)holds, (__m512i)holds);
#elif defined X86
  return X86(movemask)((Vector)holds);
#else
  unsigned all = 0;
  UNROLLED_FOR (int i = 0; i < LANES; i++) all |= holds[i] & 1 << i;
  return all;
#endif
}

INLINE float total(Vector x) {
  typedef float Four __attribute__((vector_size(16)));
  union {
    Vector whole;
    Four parts[LANES / 4];
  } split = {x};
  Four sum = split.parts[0];
  UNROLLED_FOR (int i = 1; i < LANES / 4; i++) sum += split.parts[i];
  return (sum[0] + sum[2]) + (sum[1] + sum[3]);
}

/* Copies whole vectors, so up to LANES - 1 floats beyond `count` too. */
INLINE void copy_floats(float *to, const float *from, int count) {
  for (int i = 0; i < count; i += LANES) store(to + i, load(from + i));
}
