/* All the kernels, compiled once for each set of instructions, as the table METHODS.
 * TARGET names the instructions that the compiler may use beyond its default ones.
 *
 * Each kernel has a NumPy twin, and the Python classes that call them guarantee shapes, types
 * and valid indices: nothing is checked again here. Needs the vector extensions of GCC or Clang. */

#include <float.h>
#include <math.h>
#include <sched.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#define PRAGMA(text) _Pragma(#text)
#define EXPANDED_PRAGMA(text) PRAGMA(text)
#if defined(TARGET) && defined(__clang__)
EXPANDED_PRAGMA(clang attribute push(__attribute__((target(TARGET))), apply_to = function))
#elif defined(TARGET)
EXPANDED_PRAGMA(GCC target(TARGET))
#endif

#define LANES 8
#define INLINE static inline __attribute__((always_inline))
/* On its own, a kernel has all the registers for its loops. */
#define KERNEL static __attribute__((noinline))
/* A loop whose length is a small constant, to be unrolled. */
#define EACH(k, count) for (int k = 0; k < (count); k++)

typedef struct {
    int64_t rows;
    const int64_t *starts;
    const int32_t *columns;
    const void *values;
    const int16_t *offsets; /* NULL, or each column less its row, which is less to read */
    int single, is_complex;
} Csr;

typedef double four __attribute__((vector_size(32), aligned(sizeof(double)), may_alias));
#define FOUR(pointer) (*(four *)(pointer))

/* Sums are kept for so many rows at a time, and threads share the rows in multiples of it. */
#define CHUNK 128
#define EACH_CHUNK(first, last)                                                         \
    for (int64_t first = begin, last; last = first + CHUNK < end ? first + CHUNK : end, \
                 first < end; first = last)

INLINE double sum_of_chunks(const double *sums, int64_t rows) {
    double sum = 0;
    for (int64_t k = 0; k * CHUNK < rows; k++) sum += sums[k];
    return sum;
}

typedef struct {
    void *current, *other;
    const void *weights, *reciprocals;
    double *sums; /* one for each CHUNK rows */
    double norm, previous_norm;
} Recurrence;

/* Group g has the rows from starts[g] on, and its block, in full and by rows, from offsets[g] on.
 * `outside` says that the matrix has only the entries outside the blocks, which these invert. */
typedef struct {
    const int64_t *starts, *offsets;
    const void *values;
    void *work; /* room for the rows of the largest group */
    int outside;
} Inverses;

#define NAME(x) x##_single_real
#define SINGLE 1
#define REALS 1
#include "for_each_type.h"

#define NAME(x) x##_single_complex
#define SINGLE 1
#define REALS 2
#include "for_each_type.h"

#define NAME(x) x##_double_real
#define SINGLE 0
#define REALS 1
#include "for_each_type.h"

#define NAME(x) x##_double_complex
#define SINGLE 0
#define REALS 2
#include "for_each_type.h"

#include "arguments.h"
#include "team.h"
#include "entries.h"
#include "fill.h"
#include "sparse_calls.h"

#include "ordering.h"
#include "factor.h"
#include "factor_calls.h"
#include "tridiagonal.h"
#include "lanczos_calls.h"
#include "rows.h"

#include "grouping.h"
#include "tiles.h"
#include "block_inverse.h"
#include "block_calls.h"
#include "rotations.h"
#include "line_syntax.h"

#if defined(TARGET) && defined(__clang__)
#pragma clang attribute pop
#endif

PyMethodDef METHODS[] = {
    SPARSE_METHODS,
    {"finish_relaxing", call_finish_relaxing, METH_VARARGS, NULL},
    {"mix_rows", call_mix_rows, METH_VARARGS, NULL},
    LANCZOS_METHODS,
    FACTOR_METHODS,
    BLOCK_METHODS,
    {"rotate_blocks", call_rotate_blocks, METH_VARARGS, NULL},
    {"count_plain_lines", call_count_plain_lines, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};
