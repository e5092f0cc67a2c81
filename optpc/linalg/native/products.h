/* Sparse matrix times a row-major block. Included once for each precision, with
 * REAL the scalar type and NAME(x) the name of x in that precision. */

/* A vector is one register of AVX2. GCC would keep a wider one in memory, at a fifth of the speed.
 * So LANES columns are one vector in single precision, and two in double. */
typedef REAL NAME(vector) __attribute__((vector_size(32), aligned(sizeof(REAL)), may_alias));
#define VECTOR NAME(vector)
#define SPAN (int)(sizeof(VECTOR) / sizeof(REAL))
#define PARTS (LANES / SPAN)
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

/* The same for `count` vectors of columns, at most 8. `count` is a constant, so that the sums
 * stay in registers. The fewer they are, the more entries are taken at a time. */
INLINE void NAME(row_times_vectors)(const Csr *a, int64_t i, const REAL *x, int64_t stride,
                                    int count, VECTOR *image) {
    const REAL *values = a->values;
    const int32_t *column = a->columns;
    const int ways = count <= 2 ? 4 : count <= 4 ? 2 : 1;
    VECTOR sums[8] = {0};
    int64_t p = a->starts[i], end = a->starts[i + 1];
    for (; p + (ways - 1) < end; p += ways)
        for (int w = 0; w < ways; w++)
            for (int c = 0; c < count; c++)
                sums[w * count + c] += values[p + w] * AT(x, column[p + w] * stride + c * SPAN);
    for (; ways > 1 && p < end; p++)
        for (int c = 0; c < count; c++) sums[c] += values[p] * AT(x, column[p] * stride + c * SPAN);
    for (int c = 0; c < count; c++) {
        if (ways > 1) sums[c] += sums[count + c];
        if (ways > 2) sums[c] += sums[2 * count + c] + sums[3 * count + c];
        image[c] = sums[c];
    }
}

/* `count` vectors of one row of `relax`, from column c on. */
INLINE void NAME(relax_vectors)(const Csr *a, int64_t i, int64_t c, int count, const REAL *x,
                                const REAL *b, REAL *other, REAL weight, REAL step, int64_t width) {
    VECTOR image[8];
    NAME(row_times_vectors)(a, i, x + c, width, count, image);
    for (int k = 0; k < count; k++) {
        int64_t at = i * width + c + k * SPAN;
        VECTOR old = AT(other, at);
        AT(other, at) = old + weight * (AT(x, at) - old) + step * (AT(b, at) - image[k]);
    }
}

#define MULTIPLY_LANES(c, times, stride) \
    NAME(row_times_vectors)(a, i, x + (c), stride, (times) * PARTS, &AT(y, i * (stride) + (c)))

/* y = A x on rows begin..end. */
TUNED static void NAME(multiply)(const Csr *a, const REAL *x, REAL *y, int64_t width, int64_t begin,
                                 int64_t end) {
    if (width == 1) {
        for (int64_t i = begin; i < end; i++) y[i] = NAME(row_times_column)(a, i, x, 1);
        return;
    }
    if (width == LANES) {
        for (int64_t i = begin; i < end; i++) MULTIPLY_LANES(0, 1, LANES);
        return;
    }
    for (int64_t i = begin; i < end; i++) {
        int64_t c = 0;
        for (; c + 4 * LANES <= width; c += 4 * LANES) MULTIPLY_LANES(c, 4, width);
        if (width - c >= 3 * LANES) MULTIPLY_LANES(c, 3, width);
        else if (width - c >= 2 * LANES) MULTIPLY_LANES(c, 2, width);
        else if (width - c >= LANES) MULTIPLY_LANES(c, 1, width);
        c = width - width % LANES;
        if (c < width && width > LANES) /* the last lanes overlap those already done */
            MULTIPLY_LANES(width - LANES, 1, width);
        else
            for (; c < width; c++) y[i * width + c] = NAME(row_times_column)(a, i, x + c, width);
    }
}

/* Multiply by A, give row i the norm radii[i], and extrapolate: see Operator.sweep. */
TUNED static void NAME(sweep)(const Csr *a, const REAL *x, const REAL *radii, REAL *block,
                              REAL *ahead, REAL *norms, REAL momentum, int64_t begin, int64_t end) {
    for (int64_t i = begin; i < end; i++) {
        VECTOR image[PARTS], square = {0};
        NAME(row_times_vectors)(a, i, x, LANES, PARTS, image);
        for (int k = 0; k < PARTS; k++) square += image[k] * image[k];
        REAL s[4];
        for (int k = 0; k < 4; k++) s[k] = SPAN > 4 ? square[k] + square[SPAN - 4 + k] : square[k];
        REAL norm = norms[i] = (REAL)sqrt((s[0] + s[1]) + (s[2] + s[3]));
        for (int k = 0; k < PARTS; k++) {
            VECTOR old = AT(block, i * LANES + k * SPAN), fresh = old;
            if (norm > 0) fresh = image[k] * (radii[i] / norm);
            AT(block, i * LANES + k * SPAN) = fresh;
            AT(ahead, i * LANES + k * SPAN) = fresh + momentum * (fresh - old);
        }
    }
}

/* other = weight x + (1 - weight) other + step (b - A x), for widths that LANES divides. */
TUNED static void NAME(relax)(const Csr *a, const REAL *x, const REAL *b, REAL *other, REAL weight,
                              REAL step, int64_t width, int64_t begin, int64_t end) {
    for (int64_t i = begin; i < end; i++)
        if (width == LANES) NAME(relax_vectors)(a, i, 0, PARTS, x, b, other, weight, step, LANES);
        else
            for (int64_t c = 0; c < width; c += LANES)
                NAME(relax_vectors)(a, i, c, PARTS, x, b, other, weight, step, width);
}

#undef MULTIPLY_LANES
#undef VECTOR
#undef SPAN
#undef PARTS
#undef AT
