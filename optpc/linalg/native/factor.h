/* Solves with P A P' = L D L', and the size of L before it is computed. */

typedef struct {
    Csr upper;            /* L' without its unit diagonal, which is L by columns */
    const double *pivots; /* D */
    const int32_t *place; /* row i of A is row place[i] of P A P' */
    double *work;         /* room for one right-hand block */
} Factor;

#define DEFINE_SOLVE(name, Row, row_product)                                              \
    TUNED static void name(const Factor *f, const double *rhs, double *solution) {        \
        const Csr *u = &f->upper;                                                         \
        const double *values = u->values;                                                 \
        Row *work = (Row *)f->work;                                                       \
        for (int64_t i = 0; i < u->rows; i++) work[f->place[i]] = ((const Row *)rhs)[i];  \
        for (int64_t j = 0; j < u->rows; j++) {                                           \
            Row known = work[j];                                                          \
            for (int64_t p = u->starts[j], end = u->starts[j + 1]; p < end; p++)          \
                work[u->columns[p]] -= values[p] * known;                                 \
            work[j] = known / f->pivots[j];                                               \
        }                                                                                 \
        for (int64_t j = u->rows - 1; j >= 0; j--)                                        \
            work[j] -= row_product(u, j, f->work, sizeof(Row) / sizeof(double));          \
        for (int64_t i = 0; i < u->rows; i++) ((Row *)solution)[i] = work[f->place[i]];   \
    }

DEFINE_SOLVE(solve_column, double, row_times_column_double)
DEFINE_SOLVE(solve_lanes, lanes_double, row_times_lanes_double)

/* The entries of each column of L below the diagonal, by walks up the elimination tree.
 * Gives up, and returns 0, past `limit` entries in all. `work` holds 3 n integers. */
static int count_fill(const Csr *a, const int32_t *place, int64_t limit, int32_t *counts,
                      int32_t *work) {
    int32_t n = (int32_t)a->rows, *source = work, *parent = work + n, *seen = parent + n;
    for (int32_t i = 0; i < n; i++) source[place[i]] = i;
    for (int32_t k = 0; k < n; k++) {
        parent[k] = -1, seen[k] = k, counts[k] = 0;
        for (int64_t p = a->starts[source[k]]; p < a->starts[source[k] + 1]; p++)
            for (int32_t j = place[a->columns[p]]; j < k && seen[j] != k; j = parent[j]) {
                if (parent[j] < 0) parent[j] = k;
                seen[j] = k, counts[j]++, limit--;
            }
        if (limit < 0) return 0;
    }
    return 1;
}
