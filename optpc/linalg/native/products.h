/* Sparse matrix times a row-major block of the same type. See for_each_type.h for the macros.
 *
 * A complex row is summed twice, with the real parts of its entries and with the imaginary ones.
 * The second sum is multiplied by i once, at the end, so that the inner loops shuffle nothing. */

#if REALS == 1
typedef REAL SCALAR;
#else
typedef REAL SCALAR __attribute__((vector_size(2 * sizeof(REAL)), aligned(sizeof(REAL)), may_alias));
#endif
/* A vector is one register of AVX2. GCC would keep a wider one in memory, at a fifth of the speed.
 * So LANES columns are one, two or four vectors. */
typedef REAL VECTOR __attribute__((vector_size(32), aligned(sizeof(REAL)), may_alias));

/* Only a complex matrix asks for these. */
INLINE SCALAR NAME(scalar_times_i)(SCALAR x) {
#if REALS == 2
    x = (SCALAR){x[1], x[0]} * (SCALAR){-1, 1};
#endif
    return x;
}

INLINE VECTOR NAME(vector_times_i)(VECTOR x) {
#if SINGLE
    return (VECTOR){x[1], x[0], x[3], x[2], x[5], x[4], x[7], x[6]} *
           (VECTOR){-1, 1, -1, 1, -1, 1, -1, 1};
#else
    return (VECTOR){x[1], x[0], x[3], x[2]} * (VECTOR){-1, 1, -1, 1};
#endif
}

/* Add row i of `a` times x to the caller's four `sums`, which hide the latency of the additions. */
#define SUM_ROW_BY(column, x, stride)                                                          \
    do {                                                                                       \
        const REAL *values = a->values;                                                        \
        int64_t p = a->starts[i], end = a->starts[i + 1];                                      \
        for (; p + (4 / REALS - 1) < end; p += 4 / REALS)                                      \
            EACH(k, 4) sums[k] += values[REALS * p + k] * (x)[column[p + k / REALS] * stride]; \
        for (; p < end; p++)                                                                   \
            EACH(k, REALS) sums[k] += values[REALS * p + k] * (x)[column[p] * stride];         \
    } while (0)
#define SUM_ROW(x, stride)                                                     \
    if (SINGLE && a->offsets) SUM_ROW_BY(a->offsets, x + i * stride, stride); \
    else SUM_ROW_BY(a->columns, x, stride)

/* One row of the product, for one column. */
INLINE SCALAR NAME(row_times_column)(const Csr *a, int64_t i, const SCALAR *x, int64_t stride) {
    SCALAR sums[4] = {0};
    SUM_ROW(x, stride);
    if (REALS == 1) return (sums[0] + sums[1]) + (sums[2] + sums[3]);
    return (sums[0] + sums[2]) + NAME(scalar_times_i)(sums[1] + sums[3]);
}

/* The same for `count` vectors of columns, at most 8 / REALS. `count` is a constant, so that the
 * sums stay in registers. The fewer they are, the more entries are taken at a time. */
INLINE void NAME(row_times_vectors)(const Csr *a, int64_t i, const SCALAR *x, int64_t stride,
                                    int count, VECTOR *image) {
    const REAL *values = a->values;
    const int32_t *column = a->columns;
    const int held = REALS * count, ways = held <= 2 ? 4 : held <= 4 ? 2 : 1;
    VECTOR sums[8] = {0};
    int64_t p = a->starts[i], end = a->starts[i + 1];
#define TERM(p, k) values[REALS * (p) + k / count] * AT(x, column[p] * stride + k % count * SPAN)
    for (; p + (ways - 1) < end; p += ways)
        EACH(w, ways) EACH(k, held) sums[w * held + k] += TERM(p + w, k);
    for (; ways > 1 && p < end; p++) EACH(k, held) sums[k] += TERM(p, k);
#undef TERM
    EACH(k, held) {
        VECTOR sum = sums[k];
        if (ways > 1) sum += sums[held + k];
        if (ways > 2) sum += sums[2 * held + k] + sums[3 * held + k];
        if (k < count) image[k] = sum;
        else image[k - count] += NAME(vector_times_i)(sum);
    }
}

#define MULTIPLY_LANES(c, times, stride) \
    NAME(row_times_vectors)(a, i, x + (c), stride, (times) * PARTS, &AT(y, i * (stride) + (c)))

/* y = A x on rows begin..end. */
KERNEL void NAME(multiply)(const Csr *a, const SCALAR *x, SCALAR *y, int64_t width, int64_t begin,
                           int64_t end) {
    const int most = REALS == 1 ? 4 : 4 / PARTS; /* times LANES columns fit the registers */
    if (width == 1) {
        for (int64_t i = begin; i < end; i++) y[i] = NAME(row_times_column)(a, i, x, 1);
        return;
    }
    if (PARTS > 1 && width == SPAN) {
        for (int64_t i = begin; i < end; i++)
            NAME(row_times_vectors)(a, i, x, SPAN, 1, &AT(y, i * SPAN));
        return;
    }
    if (width == LANES) {
        for (int64_t i = begin; i < end; i++) MULTIPLY_LANES(0, 1, LANES);
        return;
    }
    for (int64_t i = begin; i < end; i++) {
        int64_t c = 0;
        for (; c + most * LANES <= width; c += most * LANES) MULTIPLY_LANES(c, most, width);
        if (most > 3 && width - c >= 3 * LANES) MULTIPLY_LANES(c, 3, width);
        else if (most > 2 && width - c >= 2 * LANES) MULTIPLY_LANES(c, 2, width);
        else if (most > 1 && width - c >= LANES) MULTIPLY_LANES(c, 1, width);
        c = width - width % LANES;
        if (c < width && width > LANES) /* the last lanes overlap those already done */
            MULTIPLY_LANES(width - LANES, 1, width);
        else
            for (; c < width; c++) y[i * width + c] = NAME(row_times_column)(a, i, x + c, width);
    }
}

#undef MULTIPLY_LANES

/* Multiply by A, give row i the norm radii[i], and extrapolate: see Operator.sweep. */
KERNEL void NAME(sweep)(const Csr *a, const SCALAR *x, const REAL *radii, SCALAR *block,
                        SCALAR *ahead, REAL *norms, REAL momentum, int64_t begin, int64_t end) {
    /* Row by row, the next product would wait behind each square root and division. */
    enum { BATCH = 32 };
    const Csr matrix = *a;
    for (int64_t first = begin; first < end; first += BATCH) {
        const int count = end - first < BATCH ? (int)(end - first) : BATCH;
        VECTOR images[BATCH][PARTS];
        REAL squares[BATCH][4], stretch[BATCH];
        EACH(r, count) {
            VECTOR square = {0};
            NAME(row_times_vectors)(&matrix, first + r, x, LANES, PARTS, images[r]);
            EACH(k, PARTS) square += images[r][k] * images[r][k];
            EACH(k, 4) squares[r][k] = SINGLE ? square[k] + square[4 * SINGLE + k] : square[k];
        }
        EACH(r, count) {
            const REAL *s = squares[r], norm = (REAL)sqrt((s[0] + s[1]) + (s[2] + s[3]));
            norms[first + r] = norm, stretch[r] = radii[first + r] / norm;
        }
        EACH(r, count) EACH(k, PARTS) {
            int64_t at = (first + r) * LANES + k * SPAN;
            VECTOR old = AT(block, at), fresh = old;
            if (norms[first + r] > 0) fresh = images[r][k] * stretch[r];
            AT(block, at) = fresh, AT(ahead, at) = fresh + momentum * (fresh - old);
        }
    }
}

/* The terms of tr(x' A x) for LANES columns, summed over each CHUNK rows. */
KERNEL void NAME(energies)(const Csr *a, const SCALAR *x, double *sums, int64_t begin, int64_t end) {
    EACH_CHUNK(first, last) {
        VECTOR image[PARTS], sum = {0};
        for (int64_t i = first; i < last; i++) {
            NAME(row_times_vectors)(a, i, x, LANES, PARTS, image);
            EACH(k, PARTS) sum += AT(x, i * LANES + k * SPAN) * image[k];
        }
        double total = 0;
        EACH(k, REALS * SPAN) total += sum[k];
        sums[first / CHUNK] = total;
    }
}
