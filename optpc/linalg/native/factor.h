/* The Cholesky factorisation P A P' = L L' of a real matrix, and solves with it.
 *
 * L is cut into panels of neighbouring columns. A panel stores, row by row, its square on the
 * diagonal and each later row that has an entry in it. The diagonal holds reciprocals.
 * E. G. Ng and B. W. Peyton, Block sparse Cholesky algorithms on advanced uniprocessor computers,
 * 1993, for the left-looking scheme. */

#define WIDEST_PANEL 48

typedef struct {
    int32_t count;
    const int32_t *order, *place; /* row k of P A P' is row order[k] of A, and place is the inverse */
    const int32_t *firsts;        /* each panel's first column, and then n */
    const int32_t *owner;         /* each column's panel */
} Panels;

typedef struct {
    Panels panels;
    const int64_t *row_starts, *value_starts;
    int32_t *rows; /* of each panel, below its square */
    double *values;
} Factor;

/* Row k of L has entries in the panels on the paths from those of A up the elimination tree.
 * Counts them in `heights`, which starts at zero. With a factor, whose values are zero, it also
 * lists them and copies A in. `work` holds two integers a panel. */
INLINE void trace_rows(const Csr *a, const Panels *panels, Factor *f, int32_t *heights,
                       int32_t *work) {
    int32_t *parent = work, *seen = work + panels->count;
    memset(work, -1, 2 * (size_t)panels->count * sizeof(int32_t));
    for (int32_t k = 0; k < a->rows; k++) {
        int32_t own = panels->owner[k], i = panels->order[k];
        seen[own] = k;
        for (int64_t p = a->starts[i]; p < a->starts[i + 1]; p++) {
            int32_t j = panels->place[a->columns[p]];
            if (j > k) continue;
            int32_t home = panels->owner[j];
            for (int32_t s = home; seen[s] != k; s = parent[s]) {
                if (parent[s] < 0) parent[s] = own;
                if (f) f->rows[f->row_starts[s] + heights[s]] = k;
                seen[s] = k, heights[s]++;
            }
            if (!f) continue;
            int64_t first = panels->firsts[home], width = panels->firsts[home + 1] - first;
            int64_t row = home == own ? k - first : width + heights[home] - 1;
            f->values[f->value_starts[home] + row * width + j - first] += ((double *)a->values)[p];
        }
    }
}

KERNEL void count_rows(const Csr *a, const Panels *panels, int32_t *heights, int32_t *work) {
    trace_rows(a, panels, NULL, heights, work);
}

KERNEL void fill_rows(const Csr *a, Factor *f, int32_t *heights, int32_t *work) {
    trace_rows(a, &f->panels, f, heights, work);
}

/* What an earlier panel takes from a later one: the product of `height` rows of the source with
 * the first `columns` of them, which are columns of the target. */
typedef struct {
    const double *source;
    double *target;
    const int32_t *rows, *position; /* `position` is where a row lies in the target */
    int32_t depth, height, columns, first, width;
} Update;

/* Four rows from i on, times `parts` vectors of columns from j on. */
INLINE void update_tile(const Update *u, const four *packed, int32_t i, int32_t j, int parts) {
    const double *left[4];
    four sums[4][2] = {0};
    EACH(r, 4) left[r] = u->source + (int64_t)(i + r < u->height ? i + r : i) * u->depth;
    for (int32_t k = 0; k < u->depth; k++)
        EACH(r, 4) EACH(c, parts) sums[r][c] += left[r][k] * packed[2 * k + c];
    const int32_t *columns = u->rows + j, count = u->columns - j, span = 4 * parts;
    int contiguous = count >= span && columns[span - 1] - columns[0] == span - 1;
    EACH(r, 4) {
        if (i + r >= u->height) break;
        int64_t at = (int64_t)u->position[u->rows[i + r]] * u->width - u->first;
        if (contiguous) EACH(c, parts) FOUR(u->target + (at + columns[0] + 4 * c)) -= sums[r][c];
        else EACH(c, span) if (c < count) u->target[at + columns[c]] -= sums[r][c / 4][c % 4];
    }
}

INLINE void apply_update(const Update *u) {
    if (u->depth == 1 || u->columns == 1) {
        for (int32_t i = 0; i < u->height; i++) {
            int64_t at = (int64_t)u->position[u->rows[i]] * u->width - u->first;
            const double *left = u->source + (int64_t)i * u->depth;
            for (int32_t j = 0; j < u->columns && j <= i; j++) {
                double sum = left[0] * u->source[j * u->depth];
                for (int32_t k = 1; k < u->depth; k++) sum += left[k] * u->source[k];
                u->target[at + u->rows[j]] -= sum;
            }
        }
        return;
    }
    four packed[WIDEST_PANEL / 8][2 * WIDEST_PANEL];
    for (int32_t j = 0; j < (u->columns + 3) / 4 * 4; j++)
        for (int32_t k = 0; k < u->depth; k++)
            ((double *)packed[j / 8])[8 * k + j % 8] =
                j < u->columns ? u->source[j * u->depth + k] : 0;
    for (int32_t i = 0; i < u->height; i += 4)
        for (int32_t j = 0; j < u->columns && j <= i + 3; j += 8)
            if (u->columns - j > 4) update_tile(u, packed[j / 8], i, j, 2);
            else update_tile(u, packed[j / 8], i, j, 1);
}

/* Returns 0 at a pivot that is not positive. */
INLINE int factor_panel(double *square, int32_t width, int32_t height) {
    for (int32_t j = 0; j < width; j++) {
        double column[WIDEST_PANEL], pivot = square[j * width + j];
        if (!(pivot > 0)) return 0;
        double shrink = square[j * width + j] = 1 / sqrt(pivot);
        for (int32_t i = j + 1; i < width; i++) {
            double *row = square + i * width, entry = column[i] = row[j] *= shrink;
            for (int32_t k = j + 1; k <= i; k++) row[k] -= entry * column[k];
        }
    }
    double *rows = square + width * width;
    if (width == 1)
        for (int32_t i = 0; i < height; i++) rows[i] *= square[0];
    /* Eight rows at a time, transposed, so that the substitution works on vectors. */
    for (int32_t i = 0; width > 1 && i < height; i += 8, rows += 8 * width) {
        four tile[WIDEST_PANEL][2];
        int32_t count = height - i < 8 ? height - i : 8;
        EACH(r, 8) EACH(k, width) ((double *)tile[k])[r] = r < count ? rows[r * width + k] : 0;
        for (int32_t j = 0; j < width; j++) {
            four known[2];
            EACH(c, 2) known[c] = tile[j][c] *= square[j * width + j];
            for (int32_t k = j + 1; k < width; k++)
                EACH(c, 2) tile[k][c] -= square[k * width + j] * known[c];
        }
        EACH(r, count) EACH(k, width) rows[r * width + k] = ((double *)tile[k])[r];
    }
    return 1;
}

/* Panels begin..end, after all before them. `work` holds three integers a panel and one a row,
 * and starts at -1. Returns 0 if A is not positive definite. */
KERNEL int factor_panels(Factor *f, int32_t *work, int32_t begin, int32_t end) {
    const Panels *panels = &f->panels;
    /* A panel waits in the list of the next one that it updates, with so many rows used up. */
    int32_t *waiting = work, *next = waiting + panels->count, *used = next + panels->count;
    int32_t *position = used + panels->count;
    for (int32_t s = begin; s < end; s++) {
        int32_t first = panels->firsts[s], width = panels->firsts[s + 1] - first;
        int32_t height = (int32_t)(f->row_starts[s + 1] - f->row_starts[s]);
        double *target = f->values + f->value_starts[s];
        EACH(k, width) position[first + k] = k;
        EACH(k, height) position[f->rows[f->row_starts[s] + k]] = width + k;
        used[s] = 0;
        for (int32_t d = waiting[s], after;; d = after) {
            if (d < 0) d = s;
            const int32_t *rows = f->rows + f->row_starts[d] + used[d];
            int32_t left = (int32_t)(f->row_starts[d + 1] - f->row_starts[d]) - used[d], columns = 0;
            while (columns < left && rows[columns] < first + width) columns++;
            if (d != s) {
                int32_t depth = panels->firsts[d + 1] - panels->firsts[d];
                const double *source =
                    f->values + f->value_starts[d] + (int64_t)(depth + used[d]) * depth;
                apply_update(
                    &(Update){source, target, rows, position, depth, left, columns, first, width});
            }
            after = next[d], used[d] += columns;
            if (columns < left) {
                int32_t *list = waiting + panels->owner[rows[columns]];
                next[d] = *list, *list = d;
            }
            if (d == s) break;
        }
        if (!factor_panel(target, width, height)) return 0;
    }
    return 1;
}

/* `count` rows of a panel, in the substitution with L or with its transpose. */
INLINE void substitute_rows(const double *values, const int32_t *rows, int count, int32_t width,
                            four *own, four *x, int parts, int forward) {
    four held[4][2];
    for (int32_t k = 0; k < count * width; k += 8)
        __builtin_prefetch((const void *)((uintptr_t)(values + k) + (forward ? 4096 : -4096)));
    EACH(r, count) EACH(c, parts) held[r][c] = x[(int64_t)rows[r] * parts + c];
    for (int32_t k = 0; k < width; k++)
        EACH(c, parts) {
            four known = own[k * parts + c];
            EACH(r, count) {
                if (forward) held[r][c] -= values[r * width + k] * known;
                else known -= values[r * width + k] * held[r][c];
            }
            if (!forward) own[k * parts + c] = known;
        }
    if (forward) EACH(r, count) EACH(c, parts) x[(int64_t)rows[r] * parts + c] = held[r][c];
}

INLINE void substitute_panel(const Factor *f, int32_t s, int32_t width, four *x, int parts,
                             int forward) {
    const double *square = f->values + f->value_starts[s], *values = square + width * width;
    const int32_t *rows = f->rows + f->row_starts[s];
    int64_t height = f->row_starts[s + 1] - f->row_starts[s];
    four *own = x + (int64_t)f->panels.firsts[s] * parts, known[2];
    for (int32_t j = 0; forward && j < width; j++) {
        EACH(c, parts) known[c] = own[j * parts + c] *= square[j * width + j];
        for (int32_t k = j + 1; k < width; k++)
            EACH(c, parts) own[k * parts + c] -= square[k * width + j] * known[c];
    }
    /* Going back, the rows too are taken in reverse, so that memory is read in one stream. */
    for (int64_t done = 0, count; done < height; done += count) {
        count = height - done >= 4 ? 4 : 1;
        int64_t i = forward ? done : height - done - count;
        const double *from = values + i * width;
        if (count == 4) substitute_rows(from, rows + i, 4, width, own, x, parts, forward);
        else substitute_rows(from, rows + i, 1, width, own, x, parts, forward);
    }
    for (int32_t j = width - 1; !forward && j >= 0; j--) {
        EACH(c, parts) known[c] = own[j * parts + c] *= square[j * width + j];
        EACH(k, j) EACH(c, parts) own[k * parts + c] -= square[j * width + k] * known[c];
    }
}

INLINE void substitute(const Factor *f, four *x, int parts, int forward) {
    for (int32_t k = 0, count = f->panels.count; k < count; k++) {
        int32_t s = forward ? k : count - 1 - k;
        int32_t width = f->panels.firsts[s + 1] - f->panels.firsts[s];
        if (width == 1) substitute_panel(f, s, 1, x, parts, forward);
        else substitute_panel(f, s, width, x, parts, forward);
    }
}

INLINE void solve_parts(const Factor *f, const four *rhs, four *solution, four *x, int parts) {
    const int32_t *place = f->panels.place;
    int64_t n = f->panels.firsts[f->panels.count];
    for (int64_t i = 0; i < n; i++) EACH(c, parts) x[(int64_t)place[i] * parts + c] = *rhs++;
    substitute(f, x, parts, 1);
    substitute(f, x, parts, 0);
    for (int64_t i = 0; i < n; i++) EACH(c, parts) *solution++ = x[(int64_t)place[i] * parts + c];
}

/* For four columns or eight. `work` is as large as `rhs`. */
KERNEL void solve_columns(const Factor *f, const four *rhs, four *solution, four *work, int width) {
    if (width == 4) solve_parts(f, rhs, solution, work, 1);
    else solve_parts(f, rhs, solution, work, 2);
}
