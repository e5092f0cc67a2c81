/* Sparse matrix times a row-major block. Included once for each precision, with
 * REAL the scalar type and NAME(x) the name of x in that precision. */

typedef REAL NAME(lanes) __attribute__((vector_size(LANES * sizeof(REAL)), aligned(sizeof(REAL)),
                                        may_alias));
#define VECTOR NAME(lanes)
#define AT(block, offset) (*(VECTOR *)((block) + (offset)))

/* One row of the product, for one column. Four sums hide the latency of the additions. */
INLINE REAL NAME(row_times_column)(const Csr *a, int64_t i, const REAL *x, int64_t stride) {
    const REAL *values = a->values;
    const int32_t *column = a->columns;
    REAL s0 = 0, s1 = 0, s2 = 0, s3 = 0;
    int64_t p = a->starts[i], end = a->starts[i + 1];
    for (; p + 3 < end; p += 4) {
        s0 += values[p] * x[column[p] * stride];
        s1 += values[p + 1] * x[column[p + 1] * stride];
        s2 += values[p + 2] * x[column[p + 2] * stride];
        s3 += values[p + 3] * x[column[p + 3] * stride];
    }
    for (; p < end; p++) s0 += values[p] * x[column[p] * stride];
    return (s0 + s1) + (s2 + s3);
}

/* The same for LANES columns at once. */
INLINE VECTOR NAME(row_times_lanes)(const Csr *a, int64_t i, const REAL *x, int64_t stride) {
    const REAL *values = a->values;
    const int32_t *column = a->columns;
    VECTOR s0 = {0}, s1 = {0}, s2 = {0}, s3 = {0};
    int64_t p = a->starts[i], end = a->starts[i + 1];
    for (; p + 3 < end; p += 4) {
        s0 += values[p] * AT(x, column[p] * stride);
        s1 += values[p + 1] * AT(x, column[p + 1] * stride);
        s2 += values[p + 2] * AT(x, column[p + 2] * stride);
        s3 += values[p + 3] * AT(x, column[p + 3] * stride);
    }
    for (; p < end; p++) s0 += values[p] * AT(x, column[p] * stride);
    return (s0 + s1) + (s2 + s3);
}

/* The same for 4 * LANES columns, written to y. */
INLINE void NAME(row_times_panel)(const Csr *a, int64_t i, const REAL *x, int64_t stride, REAL *y) {
    const REAL *values = a->values;
    VECTOR s0 = {0}, s1 = {0}, s2 = {0}, s3 = {0};
    for (int64_t p = a->starts[i]; p < a->starts[i + 1]; p++) {
        const REAL *row = x + a->columns[p] * stride;
        s0 += values[p] * AT(row, 0);
        s1 += values[p] * AT(row, LANES);
        s2 += values[p] * AT(row, 2 * LANES);
        s3 += values[p] * AT(row, 3 * LANES);
    }
    AT(y, 0) = s0, AT(y, LANES) = s1, AT(y, 2 * LANES) = s2, AT(y, 3 * LANES) = s3;
}

/* y = A x on rows begin..end. */
TUNED static void NAME(multiply)(const Csr *a, const REAL *x, REAL *y, int64_t width, int64_t begin,
                                 int64_t end) {
    if (width == 1) {
        for (int64_t i = begin; i < end; i++) y[i] = NAME(row_times_column)(a, i, x, 1);
        return;
    }
    if (width == LANES) {
        for (int64_t i = begin; i < end; i++)
            AT(y, i * LANES) = NAME(row_times_lanes)(a, i, x, LANES);
        return;
    }
    for (int64_t i = begin; i < end; i++) {
        REAL *out = y + i * width;
        int64_t c = 0;
        for (; c + 4 * LANES <= width; c += 4 * LANES)
            NAME(row_times_panel)(a, i, x + c, width, out + c);
        for (; c + LANES <= width; c += LANES)
            AT(out, c) = NAME(row_times_lanes)(a, i, x + c, width);
        if (c < width && width > LANES) /* the last lanes overlap those already done */
            AT(out, width - LANES) = NAME(row_times_lanes)(a, i, x + width - LANES, width);
        else
            for (; c < width; c++) out[c] = NAME(row_times_column)(a, i, x + c, width);
    }
}

/* Multiply by A, give row i the norm radii[i], and extrapolate: see Operator.sweep. */
TUNED static void NAME(sweep)(const Csr *a, const REAL *x, const REAL *radii, REAL *block,
                              REAL *ahead, REAL *norms, REAL momentum, int64_t begin, int64_t end) {
    for (int64_t i = begin; i < end; i++) {
        VECTOR image = NAME(row_times_lanes)(a, i, x, LANES), square = image * image;
        VECTOR old = AT(block, i * LANES);
        REAL norm = (REAL)sqrt(((square[0] + square[4]) + (square[1] + square[5])) +
                               ((square[2] + square[6]) + (square[3] + square[7])));
        VECTOR fresh = old;
        if (norm > 0) fresh = image * (radii[i] / norm);
        norms[i] = norm;
        AT(block, i * LANES) = fresh;
        AT(ahead, i * LANES) = fresh + momentum * (fresh - old);
    }
}

/* other = weight x + (1 - weight) other + step (b - A x), for widths that LANES divides. */
TUNED static void NAME(relax)(const Csr *a, const REAL *x, const REAL *b, REAL *other, REAL weight,
                              REAL step, int64_t width, int64_t begin, int64_t end) {
    for (int64_t i = begin; i < end; i++)
        for (int64_t c = 0, at = i * width; c < width; c += LANES, at += LANES) {
            VECTOR image = width == LANES ? NAME(row_times_lanes)(a, i, x, LANES)
                                          : NAME(row_times_lanes)(a, i, x + c, width);
            VECTOR old = AT(other, at);
            AT(other, at) = old + weight * (AT(x, at) - old) + step * (AT(b, at) - image);
        }
}

#undef VECTOR
#undef AT
