/* The two halves of a Lanczos step, for rows of one vector: see linalg/recurrence.py.
 * Each leaves a sum for every CHUNK rows, so that the total is the same on any number of threads. */

#define EACH_CHUNK(first, last)                                                        \
    for (int64_t first = begin, last; last = first + CHUNK < end ? first + CHUNK : end, \
                 first < end; first = last)

INLINE double NAME(lane_sum)(VECTOR x) {
    double sum = 0;
    EACH(k, REALS * SPAN) sum += x[k];
    return sum;
}

/* other = gain weights A x - keep other, with the sums of x' A x. */
KERNEL void NAME(lanczos_product)(const Csr *a, const Recurrence *r, REAL gain, REAL keep,
                                  int64_t begin, int64_t end) {
    const VECTOR *restrict x = r->current;
    VECTOR *restrict other = r->other;
    const REAL *weights = r->weights;
    const Csr matrix = *a;
    EACH_CHUNK(first, last) {
        VECTOR sum = {0}, image;
        for (int64_t i = first; i < last; i++) {
            NAME(row_times_vectors)(&matrix, i, (const SCALAR *)x, SPAN, 1, &image);
            sum += x[i] * image;
            other[i] = gain * weights[i] * image - keep * other[i];
        }
        r->sums[first / CHUNK] = NAME(lane_sum)(sum);
    }
}

/* other -= shift x, with the sums of its squares over the weights. */
KERNEL void NAME(lanczos_shift)(const Recurrence *r, REAL shift, int64_t begin, int64_t end) {
    const VECTOR *restrict x = r->current;
    VECTOR *restrict other = r->other;
    const REAL *reciprocals = r->reciprocals;
    EACH_CHUNK(first, last) {
        VECTOR sum = {0};
        for (int64_t i = first; i < last; i++) {
            VECTOR fresh = other[i] -= shift * x[i];
            sum += fresh * (reciprocals[i] * fresh);
        }
        r->sums[first / CHUNK] = NAME(lane_sum)(sum);
    }
}

#undef EACH_CHUNK
