/* A step of the Chebyshev iteration, which `Operator.relax` describes. */

#define LINE (int64_t)(64 / sizeof(SCALAR))

/* `count` vectors of one row of `relax`, from column c on. */
INLINE void NAME(relax_vectors)(const Csr *a, int64_t i, int64_t c, int count, const SCALAR *x,
                                const SCALAR *b, SCALAR *other, REAL weight, REAL step,
                                int64_t width) {
    VECTOR image[8];
    NAME(row_times_vectors)(a, i, x + c, width, count, image);
    EACH(k, count) {
        int64_t at = i * width + c + k * SPAN;
        VECTOR old = AT(other, at);
        AT(other, at) = old + weight * (AT(x, at) - old) + step * (AT(b, at) - image[k]);
    }
}

/* A whole row of that many vectors. */
#define RELAX_ROWS(count) \
    for (int64_t i = begin; i < end; i++) \
        NAME(relax_vectors)(a, i, 0, count, x, b, other, weight, step, count * SPAN)

/* other = weight x + (1 - weight) other + step (b - A x), for one column, a row of one or two cache
 * lines, or a width that LANES divides. */
KERNEL void NAME(relax)(const Csr *a, const SCALAR *x, const SCALAR *b, SCALAR *other, REAL weight,
                        REAL step, int64_t width, int64_t begin, int64_t end) {
    if (width == LANES) RELAX_ROWS(PARTS);
    else if (width == LINE) RELAX_ROWS(2);
    else if (width == 2 * LINE) RELAX_ROWS(4);
    else if (width == 1)
        for (int64_t i = begin; i < end; i++)
            other[i] += weight * (x[i] - other[i]) + step * (b[i] - NAME(row_times_column)(a, i, x, 1));
    else
        for (int64_t i = begin; i < end; i++)
            for (int64_t c = 0; c < width; c += LANES)
                NAME(relax_vectors)(a, i, c, PARTS, x, b, other, weight, step, width);
}

#undef RELAX_ROWS
#undef LINE
