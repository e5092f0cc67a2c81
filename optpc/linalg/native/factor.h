/* Solves with a Factor, for one column and for LANES of them. */

/* A row of the right-hand side is `parts` values of the type Part. */
#define DEFINE_SOLVE(name, Part, parts, times_i, row_product)                                 \
    KERNEL void NAME(name)(const Factor *f, const SCALAR *rhs, SCALAR *solution) {            \
        const Csr *u = &f->upper;                                                             \
        const REAL *values = u->values;                                                       \
        const int32_t *column = u->columns, *place = f->place;                                \
        Part(*work)[parts] = f->work, (*x)[parts] = (void *)solution;                         \
        const Part(*b)[parts] = (const void *)rhs;                                            \
        for (int64_t i = 0; i < u->rows; i++) EACH(k, parts) work[place[i]][k] = b[i][k];     \
        for (int64_t j = 0; j < u->rows; j++) {                                               \
            Part known[parts], turned[parts];                                                 \
            EACH(k, parts) known[k] = work[j][k], turned[k] = NAME(times_i)(known[k]);        \
            for (int64_t p = u->starts[j], end = u->starts[j + 1]; p < end; p++) {            \
                Part *row = work[column[p]];                                                  \
                REAL re = values[REALS * p], im = values[REALS * p + REALS - 1];              \
                EACH(k, parts) {                                                              \
                    Part rest = row[k] - re * known[k];                                       \
                    if (REALS == 2) rest += im * turned[k];                                   \
                    row[k] = rest;                                                            \
                }                                                                             \
            }                                                                                 \
            EACH(k, parts) work[j][k] = known[k] / f->pivots[j];                              \
        }                                                                                     \
        for (int64_t j = u->rows - 1; j >= 0; j--) {                                          \
            Part image[parts];                                                                \
            row_product;                                                                      \
            EACH(k, parts) work[j][k] -= image[k];                                            \
        }                                                                                     \
        for (int64_t i = 0; i < u->rows; i++) EACH(k, parts) x[i][k] = work[place[i]][k];     \
    }

DEFINE_SOLVE(solve_column, SCALAR, 1, scalar_times_i,
             *image = NAME(row_times_column)(u, j, f->work, 1))
DEFINE_SOLVE(solve_lanes, VECTOR, PARTS, vector_times_i,
             NAME(row_times_vectors)(u, j, f->work, LANES, PARTS, image))
#undef DEFINE_SOLVE
