/* Chebyshev steps on a panel: a block whose rows are one or two cache lines long. */

#define LINE (int64_t)(64 / sizeof(SCALAR))

/* `lines` is a constant, and a line is two vectors. */
INLINE void NAME(relax_panel)(const Csr *a, const SCALAR *x, const SCALAR *b, SCALAR *other,
                              REAL weight, REAL step, int lines, int64_t begin, int64_t end) {
    for (int64_t i = begin; i < end; i++)
        NAME(relax_vectors)(a, i, 0, 2 * lines, x, b, other, weight, step, lines * LINE);
}

/* A step of `relax` for each weight, with x and other changing places after each.
 * The width is 1, LINE or 2 LINE. More than one step needs all the rows. */
KERNEL void NAME(chebyshev)(const Csr *a, SCALAR *x, const SCALAR *b, SCALAR *other,
                            const double *weights, int64_t steps, double centre, int64_t width,
                            int64_t begin, int64_t end) {
    for (int64_t k = 0; k < steps; k++) {
        REAL weight = (REAL)weights[k], step = (REAL)(weights[k] / centre);
        SCALAR *newest = other;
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
