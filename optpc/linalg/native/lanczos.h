/* The two halves of a Lanczos step, for rows of four real numbers: see linalg/recurrence.py.
 * Each leaves a sum for every CHUNK rows, so that the total is the same on any number of threads. */

#define QUAD NAME(quad)
typedef REAL QUAD __attribute__((vector_size(4 * sizeof(REAL)), aligned(sizeof(REAL)), may_alias));

INLINE double NAME(quad_sum)(QUAD x) { return (double)x[0] + x[1] + x[2] + x[3]; }

/* As `row_times_column`. */
INLINE QUAD NAME(row_times_quad)(const Csr *a, int64_t i, const QUAD *x) {
    QUAD sums[4] = {0};
    SUM_ROW(x, 1);
    QUAD even = sums[0] + sums[2], odd = sums[1] + sums[3];
    if (REALS == 2) odd = (QUAD){odd[1], odd[0], odd[3], odd[2]} * (QUAD){-1, 1, -1, 1};
    return even + odd;
}

/* other = gain weights A x - keep other, with the sums of x' A x. */
KERNEL void NAME(lanczos_product)(const Csr *a, const Recurrence *r, REAL gain, REAL keep,
                                  int64_t begin, int64_t end) {
    const QUAD *restrict x = r->current;
    QUAD *restrict other = r->other;
    const REAL *weights = r->weights;
    const Csr matrix = *a;
    EACH_CHUNK(first, last) {
        QUAD sum = {0};
        for (int64_t i = first; i < last; i++) {
            QUAD image = NAME(row_times_quad)(&matrix, i, x);
            sum += x[i] * image;
            other[i] = gain * weights[i] * image - keep * other[i];
        }
        r->sums[first / CHUNK] = NAME(quad_sum)(sum);
    }
}

/* other -= shift x, with the sums of its squares over the weights. A gives only the type. */
KERNEL void NAME(lanczos_shift)(const Csr *a, const Recurrence *r, REAL shift, int64_t begin,
                                int64_t end) {
    const QUAD *restrict x = r->current;
    QUAD *restrict other = r->other;
    const REAL *reciprocals = r->reciprocals;
    EACH_CHUNK(first, last) {
        QUAD sum = {0};
        for (int64_t i = first; i < last; i++) {
            QUAD fresh = other[i] -= shift * x[i];
            sum += fresh * (reciprocals[i] * fresh);
        }
        r->sums[first / CHUNK] = NAME(quad_sum)(sum);
    }
}

#undef QUAD
