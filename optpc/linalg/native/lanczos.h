/* The two halves of a Lanczos step, in double precision: see linalg/recurrence.py.
 * A row has four real numbers, or two if the entries of A are in single precision.
 * Each leaves a sum for every CHUNK rows, so that the total is the same on any number of threads. */

#define ROW NAME(lanczos_row)
#define WIDTH (SINGLE ? 2 : 4)
typedef double ROW __attribute__((vector_size(8 * WIDTH), aligned(8), may_alias));

INLINE double NAME(lane_sum)(ROW x) {
    double sum = 0;
    EACH(k, WIDTH) sum += x[k];
    return sum;
}

/* As `row_times_column`. */
INLINE ROW NAME(row_times_rows)(const Csr *a, int64_t i, const ROW *x) {
    ROW sums[4] = {0};
    SUM_ROW(x, 1);
    ROW even = sums[0] + sums[2], odd = sums[1] + sums[3], turned = odd;
    if (REALS == 2) EACH(k, WIDTH) turned[k] = k % 2 ? odd[k ^ 1] : -odd[k ^ 1];
    return even + turned;
}

/* other = gain weights A x - keep other, with the sums of x' A x. */
KERNEL void NAME(lanczos_product)(const Csr *a, const Recurrence *r, double gain, double keep,
                                  int64_t begin, int64_t end) {
    const ROW *restrict x = r->current;
    ROW *restrict other = r->other;
    const double *weights = r->weights;
    const Csr matrix = *a;
    EACH_CHUNK(first, last) {
        ROW sum = {0};
        for (int64_t i = first; i < last; i++) {
            ROW image = NAME(row_times_rows)(&matrix, i, x);
            sum += x[i] * image;
            other[i] = gain * weights[i] * image - keep * other[i];
        }
        r->sums[first / CHUNK] = NAME(lane_sum)(sum);
    }
}

/* other -= shift x, with the sums of its squares over the weights. A gives only the type. */
KERNEL void NAME(lanczos_shift)(const Csr *a, const Recurrence *r, double shift, int64_t begin,
                                int64_t end) {
    const ROW *restrict x = r->current;
    ROW *restrict other = r->other;
    const double *reciprocals = r->reciprocals;
    EACH_CHUNK(first, last) {
        ROW sum = {0};
        for (int64_t i = first; i < last; i++) {
            ROW fresh = other[i] -= shift * x[i];
            sum += fresh * (reciprocals[i] * fresh);
        }
        r->sums[first / CHUNK] = NAME(lane_sum)(sum);
    }
}

#undef WIDTH
#undef ROW
