/* Chebyshev steps on a panel: a block whose rows are one or two cache lines long.
 * Included once for each precision, after products.h. */

#define LINE (int64_t)(64 / sizeof(REAL))
typedef REAL NAME(line) __attribute__((vector_size(64), aligned(sizeof(REAL)), may_alias));
#define AT(block, offset) (*(NAME(line) *)((block) + (offset)))

/* `lines` is a constant, so that the sums stay in registers. Two entries at a time hide the
 * latency of the additions. */
INLINE void NAME(relax_panel)(const Csr *a, const REAL *x, const REAL *b, REAL *other, REAL weight,
                              REAL step, int lines, int64_t begin, int64_t end) {
    const REAL *values = a->values;
    const int32_t *column = a->columns;
    int64_t width = lines * LINE;
    for (int64_t i = begin; i < end; i++) {
        NAME(line) even[2] = {0}, odd[2] = {0};
        int64_t p = a->starts[i], stop = a->starts[i + 1];
        for (; p + 1 < stop; p += 2)
            for (int c = 0; c < lines; c++) {
                even[c] += values[p] * AT(x, column[p] * width + c * LINE);
                odd[c] += values[p + 1] * AT(x, column[p + 1] * width + c * LINE);
            }
        for (int c = 0; c < lines; c++) {
            int64_t at = i * width + c * LINE;
            if (p < stop) even[c] += values[p] * AT(x, column[p] * width + c * LINE);
            NAME(line) old = AT(other, at), image = even[c] + odd[c];
            AT(other, at) = old + weight * (AT(x, at) - old) + step * (AT(b, at) - image);
        }
    }
}

/* A step of `relax` for each weight, with x and other changing places after each.
 * The width is 1, LINE or 2 LINE. More than one step needs all the rows. */
TUNED static void NAME(chebyshev)(const Csr *a, REAL *x, const REAL *b, REAL *other,
                                  const double *weights, int64_t steps, double centre,
                                  int64_t width, int64_t begin, int64_t end) {
    for (int64_t k = 0; k < steps; k++) {
        REAL weight = (REAL)weights[k], step = (REAL)(weights[k] / centre), *newest = other;
        if (width == 2 * LINE) NAME(relax_panel)(a, x, b, other, weight, step, 2, begin, end);
        else if (width == LINE) NAME(relax_panel)(a, x, b, other, weight, step, 1, begin, end);
        else
            for (int64_t i = begin; i < end; i++)
                other[i] += weight * (x[i] - other[i]) +
                            step * (b[i] - NAME(row_times_column)(a, i, x, 1));
        other = x, x = newest;
    }
}

#undef LINE
#undef AT
