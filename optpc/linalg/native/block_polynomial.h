/* Chebyshev steps with a block-diagonal preconditioner, on a vector or a panel. */

#define LINE (int64_t)(64 / sizeof(SCALAR))

/* One group of a panel whose rows have `count` vectors. Two real rows of the block are taken at a
 * time, or the two parts of a complex one, so that each vector that is loaded serves twice. */
INLINE void NAME(relax_group)(const Csr *a, const Inverses *m, int64_t g, int count, int from_zero,
                              const SCALAR *x, const SCALAR *b, SCALAR *other, REAL weight,
                              REAL own, REAL step) {
    const int64_t first = m->starts[g], size = m->starts[g + 1] - first, width = count * SPAN;
    const REAL *block = (const REAL *)m->values + REALS * m->offsets[g];
    VECTOR *residual = m->work;
    for (int64_t r = 0; r < size; r++) {
        VECTOR image[8] = {0};
        if (!from_zero) NAME(row_times_vectors)(a, first + r, x, width, count, image);
        EACH(k, count) residual[r * count + k] = AT(b, (first + r) * width + k * SPAN) - image[k];
    }
    for (int64_t r = 0; r < size; r += 2 / REALS) {
        const int pair = REALS == 1 && r + 1 < size;
        const REAL *upper = block + REALS * r * size, *lower = upper + (REALS == 2 ? 1 : pair * size);
        VECTOR sums[2][4] = {0};
        for (int64_t c = 0; c < size; c++)
            EACH(k, count) {
                sums[0][k] += upper[REALS * c] * residual[c * count + k];
                sums[1][k] += lower[REALS * c] * residual[c * count + k];
            }
        if (REALS == 2) EACH(k, count) sums[0][k] += NAME(vector_times_i)(sums[1][k]);
        EACH(h, 2) EACH(k, count) {
            if (h > pair) break;
            int64_t at = (first + r + h) * width + k * SPAN;
            AT(other, at) = (1 - weight) * AT(other, at) + own * AT(x, at) + step * sums[h][k];
        }
    }
}

/* The same for one column. */
INLINE void NAME(relax_group_column)(const Csr *a, const Inverses *m, int64_t g, int from_zero,
                                     const SCALAR *x, const SCALAR *b, SCALAR *other, REAL weight,
                                     REAL own, REAL step) {
    const int64_t first = m->starts[g], size = m->starts[g + 1] - first;
    SCALAR *residual = m->work;
    for (int64_t r = 0; r < size; r++) {
        residual[r] = b[first + r];
        if (!from_zero) residual[r] -= NAME(row_times_column)(a, first + r, x, 1);
    }
    for (int64_t r = 0; r < size; r++) {
        const REAL *row = (const REAL *)m->values + REALS * (m->offsets[g] + r * size);
        SCALAR sums[2] = {0};
        int64_t c = 0;
#if REALS == 1
        VECTOR lanes = {0};
        for (; c + SPAN <= size; c += SPAN) lanes += AT(row, c) * AT(residual, c);
        EACH(k, SPAN) sums[k % 2] += lanes[k];
#endif
        for (; c < size; c++) EACH(k, REALS) sums[k] += row[REALS * c + k] * residual[c];
        SCALAR sum = sums[0] + NAME(scalar_times_i)(sums[1]);
        other[first + r] = (1 - weight) * other[first + r] + own * x[first + r] + step * sum;
    }
}

/* `relax` with the residual multiplied by the inverses, on the groups from begin to end.
 * `from_zero` promises that x is zero. */
KERNEL void NAME(block_relax)(const Csr *a, const Inverses *m, const SCALAR *x, const SCALAR *b,
                              SCALAR *other, REAL weight, REAL step, int from_zero, int64_t width,
                              int64_t begin, int64_t end) {
    /* inv(D) (b - A x) is inv(D) (b - (A - D) x) - x. */
    REAL own = m->outside ? weight - step : weight;
    for (int64_t g = begin; g < end; g++)
        if (width == 2 * LINE)
            NAME(relax_group)(a, m, g, 4, from_zero, x, b, other, weight, own, step);
        else if (width == LINE)
            NAME(relax_group)(a, m, g, 2, from_zero, x, b, other, weight, own, step);
        else NAME(relax_group_column)(a, m, g, from_zero, x, b, other, weight, own, step);
}

#undef LINE
