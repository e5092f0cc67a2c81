/* Single passes over the entries of a matrix in double precision. */

KERNEL void scale_entries(const Csr *a, const double *row, const double *col, double *scaled,
                          int64_t begin, int64_t end) {
    const double *values = a->values;
    for (int64_t i = begin; i < end; i++)
        for (int64_t p = a->starts[i]; p < a->starts[i + 1]; p++)
            if (!a->is_complex) scaled[p] = values[p] * row[i] * col[a->columns[p]];
            else EACH(k, 2) scaled[2 * p + k] = values[2 * p + k] * row[i] * col[a->columns[p]];
}

/* y = |A| x for a real matrix. */
KERNEL void multiply_magnitudes(const Csr *a, const double *x, double *y, int64_t begin, int64_t end) {
    const double *values = a->values;
    for (int64_t i = begin; i < end; i++) {
        double sum = 0;
        for (int64_t p = a->starts[i]; p < a->starts[i + 1]; p++)
            sum += fabs(values[p]) * x[a->columns[p]];
        y[i] = sum;
    }
}

/* Each column less its row. Returns 0 if one does not fit. */
KERNEL int find_offsets(const Csr *a, int16_t *offsets) {
    int64_t misfit = 0;
    for (int64_t i = 0; i < a->rows && !misfit; i++)
        for (int64_t p = a->starts[i]; p < a->starts[i + 1]; p++) {
            int32_t offset = a->columns[p] - (int32_t)i;
            offsets[p] = (int16_t)offset, misfit |= offset ^ (int16_t)offset;
        }
    return !misfit;
}

/* Denormal numbers are slow, and far below the rounding of a scaled matrix. */
KERNEL void round_entries(const Csr *a, float *rounded, int64_t begin, int64_t end) {
    const double *values = a->values;
    for (int64_t p = a->starts[begin] << a->is_complex; p < a->starts[end] << a->is_complex; p++)
        rounded[p] = fabs(values[p]) < 1e-20 ? 0 : (float)values[p];
}

/* Whether each entry is below `limit` in size, and has a stored mirror image within `tolerance`.
 * Rows that are not sorted give 0. `unread` holds an integer for each row. */
KERNEL int is_hermitian(const Csr *a, double tolerance, double limit, int64_t *unread) {
    const double *values = a->values;
    memcpy(unread, a->starts, a->rows * sizeof(int64_t));
    for (int64_t i = 0; i < a->rows; i++)
        /* The rows above have read this row's entries left of the diagonal, in their order. */
        for (int64_t p = unread[i]; p < a->starts[i + 1]; p++) {
            int64_t j = a->columns[p], mirror = unread[j]++;
            if (j < i || mirror >= a->starts[j + 1] || a->columns[mirror] != i) return 0;
            EACH(k, 1 + a->is_complex) {
                double entry = values[(p << a->is_complex) + k];
                double image = values[(mirror << a->is_complex) + k];
                if (!(fabs(k ? entry + image : entry - image) <= tolerance && fabs(entry) < limit))
                    return 0;
            }
        }
    return 1;
}
