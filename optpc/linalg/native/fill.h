/* The size of the Cholesky factor L, before it is computed. */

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
