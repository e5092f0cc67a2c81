/* From a matrix's diagonal blocks to tiles: as they are, inverted, or as inverse Cholesky factors.
 *
 * A block is worked on as a square of n = 4 * panels rows, panel after panel, with one quad for
 * each row of a panel. */

#define ENTRY(square, n, r, c) ((double *)(square))[(((c) >> 2) * (n) + (r)) * 4 + ((c) & 3)]

/* The blocks are read from the rows of a matrix, or else from `values`, each in full by rows. */
typedef struct {
    Rows matrix;
    const int32_t *place; /* the inverse of the groups' order */
    const double *values;
} Source;

INLINE void set_entry(Quad *square, int64_t n, int parts, int64_t r, int64_t c, const double *z) {
    if (parts == 1) {
        ENTRY(square, n, r, c) = z[0];
        return;
    }
    ENTRY(square, n, 2 * r, 2 * c) = ENTRY(square, n, 2 * r + 1, 2 * c + 1) = z[0];
    ENTRY(square, n, 2 * r + 1, 2 * c) = z[1], ENTRY(square, n, 2 * r, 2 * c + 1) = -z[1];
}

INLINE void load_block(Source *source, const Groups *groups, int64_t g, int parts, Quad *square) {
    int64_t first = groups->starts[g], members = groups->starts[g + 1] - first;
    int64_t n = 4 * panels_of(parts * members);
    const Rows *a = &source->matrix;
    memset(square, 0, sizeof(double) * (size_t)(n * n));
    for (int64_t r = 0; r < members; r++) {
        if (source->values) {
            for (int64_t c = 0; c < members; c++, source->values += parts)
                set_entry(square, n, parts, r, c, source->values);
            continue;
        }
        int64_t i = groups->order[first + r];
        if (a->columns && first + r + AHEAD < groups->unknowns) {
            int64_t later = a->starts[groups->order[first + r + AHEAD]];
            __builtin_prefetch(a->columns + later), __builtin_prefetch(a->values + parts * later);
        }
        if (!a->columns) {
            for (int64_t c = 0; c < members; c++)
                set_entry(square, n, parts, r, c,
                          a->values + parts * (i * a->width + groups->order[first + c]));
            continue;
        }
        for (int64_t p = a->starts[i], end = a->starts[i + 1]; p < end; p++) {
            uint64_t c = (uint64_t)(source->place[a->columns[p]] - first);
            if (c < (uint64_t)members) set_entry(square, n, parts, r, (int64_t)c, a->values + parts * p);
        }
    }
}

INLINE void store_tiles(const Tiled *b, const Quad *square, int64_t panels, Bits *tile) {
    for (int64_t p = 0; p < panels; p++)
        for (int64_t q = 0; q < (b->triangular ? p + 1 : panels); q++) {
            Quad columns[4];
            transpose(square + 4 * (p * panels + q), columns);
            if (b->compact)
                for (int c = 0; c < 4; c += 2)
                    *tile++ = (((Bits)columns[c] + 0x80000000u) & UPPER_HALF) |
                              (((Bits)columns[c + 1] + 0x80000000u) >> 32);
            else
                for (int c = 0; c < 4; c++) *tile++ = (Bits)columns[c];
        }
}

/* Rounding must not let the two copies of a complex entry differ. */
INLINE void restore_complex(Quad *square, int64_t n, int64_t size, int triangular) {
    for (int64_t c = 0; c < size; c += 2)
        for (int64_t r = 0; r < (triangular ? c + 2 : size); r += 2) {
            ENTRY(square, n, r + 1, c + 1) = ENTRY(square, n, r, c);
            ENTRY(square, n, r, c + 1) = -ENTRY(square, n, r + 1, c);
        }
}

typedef struct {
    double sign;   /* of a definite matrix, or 0 to invert blocks that are not */
    double growth; /* the most by which a block's inverse may exceed Jacobi */
    int same_signs; /* whether the diagonal of an inverse must have Jacobi's signs */
    int64_t split, indefinite;
} Factoring;

/* The last 4 x 4 step of a panel: the Cholesky factor of the Schur complement, the reciprocals of
 * its diagonal, and its inverse. Unknowns in `dropped` get zeros, and those with a bad pivot
 * are added to it. */
INLINE int factor_corner(const Quad *schur, const double *diagonal, int dropped, int parts,
                         Factoring *f, Quad *factor, double *reciprocals, Quad *inverse) {
    static const Bits from[4] = {{~0ull, ~0ull, ~0ull, ~0ull}, {0, ~0ull, ~0ull, ~0ull},
                                 {0, 0, ~0ull, ~0ull}, {0, 0, 0, ~0ull}};
    static const Quad unit[4] = {{1, 0, 0, 0}, {0, 1, 0, 0}, {0, 0, 1, 0}, {0, 0, 0, 1}};
    Quad rows[4] = {schur[0], schur[1], schur[2], schur[3]};
    _Pragma("GCC unroll 4") for (int j = 0; j < 4; j++) {
        double pivot = rows[j][j];
        if (!(dropped >> j & 1) && !(pivot * f->growth > diagonal[j])) {
            dropped |= parts == 1 ? 1 << j : 3 << (j & 2);
            f->indefinite += pivot < -1e-3 * diagonal[j];
        }
        /* The next pivot waits only for the division, and the root is taken meanwhile. */
        double scale = dropped >> j & 1 ? 0 : 1 / pivot;
        for (int i = j + 1; i < 4; i++) rows[i] -= rows[j][i] * scale * rows[j];
        reciprocals[j] = sqrt(scale);
        factor[j] = (Quad)((Bits)(reciprocals[j] * rows[j]) & from[j]);
    }
    _Pragma("GCC unroll 4") for (int j = 3; j >= 0; j--) {
        Quad row = unit[j];
        for (int i = j + 1; i < 4; i++) row -= factor[j][i] * inverse[i];
        inverse[j] = reciprocals[j] * row;
    }
    return dropped;
}

/* W = inv(R), where R' R = sign A, by bordering, four columns at a time. R overwrites A.
 * An unknown that would make the block indefinite or nearly singular is left to Jacobi, and the
 * rest go on without it. `work` holds 2 n quads. */
INLINE void inverse_cholesky(Quad *a, Quad *w, int64_t size, int parts, Factoring *f, Quad *work) {
    int64_t panels = panels_of(size), n = 4 * panels;
    Quad *restrict border = work;
    double *diagonal = (double *)(work + n), *reciprocals = diagonal + n, sign = f->sign;
    for (int64_t p = 0; p < panels; p++) {
        int64_t k = 4 * p, top = 0;
        Quad *column = a + p * n, *result = w + p * n, schur[4], inverse[4];
        int absent = 0;
        for (int j = 0; j < 4; j++) {
            diagonal[k + j] = sign * column[k + j][j];
            absent |= !(diagonal[k + j] >= DBL_MIN) << j;
        }
        /* The zeros at the top of a column of A stay in R. */
        for (; top < p; top++) {
            const Bits *rows = (const Bits *)(column + 4 * top);
            Bits any = rows[0] | rows[1] | rows[2] | rows[3];
            if (any[0] | any[1] | any[2] | any[3]) break;
        }
        for (int64_t q = top; q <= p; q++) {
            const double *known = (const double *)(a + q * n);
            Quad even[4], odd[4] = {{0}};
            for (int j = 0; j < 4; j++) even[j] = sign * column[4 * q + j];
            for (int64_t r = 4 * top; r < 4 * q; r += 2)
                for (int j = 0; j < 4; j++) {
                    even[j] -= known[4 * r + j] * column[r];
                    odd[j] -= known[4 * r + 4 + j] * column[r + 1];
                }
            for (int j = 0; j < 4; j++) schur[j] = even[j] + odd[j];
            if (q == p) break;
            _Pragma("GCC unroll 4") for (int j = 0; j < 4; j++) {
                column[4 * q + j] = schur[j] *= reciprocals[4 * q + j];
                for (int i = j + 1; i < 4; i++) schur[i] -= known[4 * (4 * q + j) + i] * schur[j];
            }
        }
        for (int64_t r = 0; r < k; r++) border[r] = (Quad){0};
        for (int64_t q = top; q < p; q++) {
            const double *known = (const double *)(w + q * n);
            Quad part[4] = {column[4 * q], column[4 * q + 1], column[4 * q + 2], column[4 * q + 3]};
            for (int64_t r = 0; r < 4 * q + 4; r++) {
                Quad sum = border[r];
                for (int j = 0; j < 4; j++) sum -= known[4 * r + j] * part[j];
                border[r] = sum;
            }
        }
        /* A small pivot is not the only sign of a singular block: a long column of W is another. */
        int dropped = absent;
        for (;;) {
            dropped = factor_corner(schur, diagonal + k, dropped, parts, f, column + k,
                                    reciprocals + k, inverse);
            Quad lengths = {0};
            for (int64_t r = 0; r < k; r++) {
                const double *row = (const double *)(border + r);
                result[r] = (row[0] * inverse[0] + row[1] * inverse[1]) +
                            (row[2] * inverse[2] + row[3] * inverse[3]);
                lengths += result[r] * fabs(diagonal[r]) * result[r];
            }
            for (int j = 0; j < 4; j++) {
                result[k + j] = inverse[j];
                lengths += inverse[j] * fabs(diagonal[k + j]) * inverse[j];
            }
            int j = 0;
            while (j < 4 && (dropped >> j & 1 || lengths[j] <= f->growth)) j++;
            if (j == 4) break;
            dropped |= parts == 1 ? 1 << j : 3 << (j & 2);
        }
        for (int j = 0; dropped && j < 4; j++) {
            if (!(dropped >> j & 1)) continue;
            for (int64_t r = 0; r < k + 4; r++) result[r][j] = 0;
            result[k + j] = (Quad){0};
            if (k + j >= size) continue;
            result[k + j][j] = absent >> j & 1 ? 1 : 1 / sqrt(diagonal[k + j]);
            f->split += j % parts == 0 && !(absent >> j & 1);
        }
    }
}

/* Gauss-Jordan elimination in place, with row exchanges. Returns 0 at a pivot of zero. */
INLINE int gauss_jordan(Quad *a, int64_t size, double *multipliers, int64_t *exchanged) {
    int64_t panels = panels_of(size), n = 4 * panels;
    for (int64_t k = 0; k < size; k++) {
        int64_t best = k;
        for (int64_t r = k + 1; r < size; r++)
            if (fabs(ENTRY(a, n, r, k)) > fabs(ENTRY(a, n, best, k))) best = r;
        double pivot = ENTRY(a, n, best, k);
        if (!(fabs(pivot) >= DBL_MIN)) return 0;
        exchanged[k] = best;
        for (int64_t r = 0; r < size; r++) multipliers[r] = ENTRY(a, n, r, k), ENTRY(a, n, r, k) = 0;
        ENTRY(a, n, best, k) = 1;
        multipliers[best] = multipliers[k];
        for (int64_t p = 0; p < panels; p++) {
            Quad *panel = a + p * n, row = panel[best] * (1 / pivot);
            panel[best] = panel[k];
            for (int64_t r = 0; r < size; r++) panel[r] -= multipliers[r] * row;
            panel[k] = row;
        }
    }
    for (int64_t k = size - 1; k >= 0; k--)
        for (int64_t r = 0, c = exchanged[k]; c != k && r < size; r++) {
            double held = ENTRY(a, n, r, k);
            ENTRY(a, n, r, k) = ENTRY(a, n, r, c), ENTRY(a, n, r, c) = held;
        }
    return 1;
}

/* The inverse of any block in place, or Jacobi if it is nearly singular. `work` holds 2 n quads. */
INLINE void invert(Quad *a, int64_t size, int parts, Factoring *f, Quad *work) {
    int64_t panels = panels_of(size), n = 4 * panels;
    double *scale = (double *)work, *real = scale + n, *imaginary = real + n;
    for (int64_t r = 0; r < n; r++) {
        real[r] = ENTRY(a, n, r, r), imaginary[r] = parts == 1 ? 0 : ENTRY(a, n, r | 1, r & ~1);
        double magnitude = parts == 1 ? fabs(real[r]) : hypot(real[r], imaginary[r]);
        if (magnitude >= DBL_MIN) {
            scale[r] = 1 / sqrt(magnitude);
            real[r] *= scale[r] * scale[r], imaginary[r] *= scale[r] * scale[r];
        } else scale[r] = 1, real[r] = imaginary[r] = 0;
    }
    for (int64_t p = 0; p < panels; p++)
        for (int64_t r = 0; r < size; r++) a[p * n + r] = a[p * n + r] * scale[r] * work[p];
    int sound = gauss_jordan(a, size, imaginary + n, (int64_t *)(imaginary + 2 * n));
    /* The diagonal of the inverse, over Jacobi, is the same in all units of rows and columns.
     * The other entries are not, so they are only held to what rounding leaves meaningful. */
    for (int64_t r = 0; sound && r < size; r += parts) {
        double x = ENTRY(a, n, r, r), y = parts == 1 ? 0 : ENTRY(a, n, r + 1, r);
        sound = x * x + y * y <= f->growth * f->growth &&
                !(f->same_signs && x * real[r] - y * imaginary[r] <= 0);
    }
    for (int64_t p = 0; sound && p < panels; p++)
        for (int64_t r = 0; r < size; r++) {
            Quad unit = a[p * n + r], full = a[p * n + r] = unit * scale[r] * work[p];
            Bits fine = (Bits)(unit * unit <= 1e28) & (Bits)(full * 0 == 0);
            sound &= (fine[0] & fine[1] & fine[2] & fine[3]) != 0;
        }
    if (sound) return;
    memset(a, 0, sizeof(double) * (size_t)(n * n));
    for (int64_t r = 0; r < size; r += parts) {
        double square = scale[r] * scale[r], z[2] = {real[r] * square, -imaginary[r] * square};
        if (real[r] == 0 && imaginary[r] == 0) z[0] = 1;
        set_entry(a, n, parts, r / parts, r / parts, z);
    }
    f->split += size > parts ? size / parts : 0;
}

/* Fill the tiles of b with the source's blocks, factored if f is given. Returns 0 without memory. */
KERNEL int fill_tiles(const Tiled *b, Source *source, Factoring *f) {
    int64_t most = 4 * panels_of(b->parts * b->groups.largest), area = most * most / 4;
    void *memory = malloc(sizeof(Quad) * (size_t)(2 * area + 2 * most + 2));
    if (!memory) return 0;
    Quad *square = (Quad *)(((uintptr_t)memory + 63) & ~(uintptr_t)63);
    Quad *factor = square + area, *work = factor + area;
    Bits *tile = b->tiles;
    double *lone = b->lone;
    for (int64_t g = 0; g < b->groups.count; g++) {
        int64_t size = b->parts * (b->groups.starts[g + 1] - b->groups.starts[g]);
        int64_t panels = panels_of(size);
        if (b->parts == 1) load_block(source, &b->groups, g, 1, square);
        else load_block(source, &b->groups, g, 2, square);
        if (size == 1) {
            double value = square[0][0], magnitude = f && f->sign ? f->sign * value : fabs(value);
            if (f) value = !(magnitude >= DBL_MIN) ? 1 : 1 / (f->sign ? sqrt(magnitude) : value);
            *lone++ = value;
            continue;
        }
        Quad *result = f && f->sign ? factor : square;
        if (f && f->sign) inverse_cholesky(square, factor, size, b->parts, f, work);
        else if (f) invert(square, size, b->parts, f, work);
        if (f && b->parts == 2) restore_complex(result, 4 * panels, size, b->triangular);
        store_tiles(b, result, panels, tile);
        tile += tile_quads(b, panels);
    }
    free(memory);
    return 1;
}

/* The blocks of b, each in full by rows, into `values`, which holds zeros. */
static void read_tiles(const Tiled *b, double *values) {
    const Bits *tile = b->tiles;
    const double *lone = b->lone;
    int parts = b->parts;
    for (int64_t g = 0; g < b->groups.count; g++) {
        int64_t members = b->groups.starts[g + 1] - b->groups.starts[g], size = parts * members;
        int64_t panels = size == 1 ? 0 : panels_of(size);
        if (size == 1) *values = *lone++;
        for (int64_t p = 0; p < panels; p++)
            for (int64_t q = 0; q < (b->triangular ? p + 1 : panels); q++, tile += b->compact ? 2 : 4)
                for (int c = 0; c < 4 && 4 * p + c < size; c += parts) {
                    Quad column = tile_column(tile, b->compact, c);
                    for (int64_t r = 4 * q; r < 4 * q + 4 && r < size; r++)
                        values[r / parts * size + 4 * p + c + r % parts] = column[r & 3];
                }
        values += members * size;
    }
}

/* Add the diagonal blocks of A' A to `values`. The entries of a row that share a group are chained,
 * so a dense row costs its length times the size of a block. Returns 0 without memory. */
static int add_gram_blocks(const Rows *a, const Groups *groups, const int32_t *labels,
                           const int32_t *place, const int64_t *offsets, double *values) {
    int64_t longest = 0;
    for (int64_t i = 0; i < a->rows; i++)
        if (a->starts[i + 1] - a->starts[i] > longest) longest = a->starts[i + 1] - a->starts[i];
    int64_t *last = malloc(sizeof(int64_t) * (size_t)(groups->count + 2 * longest + 1));
    if (!last) return 0;
    int64_t *previous = last + groups->count, *within = previous + longest;
    memset(last, -1, sizeof(int64_t) * (size_t)groups->count);
    for (int64_t i = 0; i < a->rows; i++)
        for (int64_t begin = a->starts[i], p = begin; p < a->starts[i + 1]; p++) {
            int64_t j = column_of(a, i, p), g = labels[j];
            int64_t size = groups->starts[g + 1] - groups->starts[g];
            int64_t r = within[p - begin] = place[j] - groups->starts[g];
            double *row = values + a->parts * (offsets[g] + r * size);
            const double *x = a->values + a->parts * p;
            previous[p - begin] = last[g], last[g] = p;
            for (int64_t q = p; q >= begin; q = previous[q - begin]) {
                const double *y = a->values + a->parts * q;
                double *sum = row + a->parts * within[q - begin];
                sum[0] += x[0] * y[0];
                if (a->parts == 2) sum[0] += x[1] * y[1], sum[1] += x[0] * y[1] - x[1] * y[0];
            }
        }
    /* Each pair was added once, on either side of the diagonal. */
    for (int64_t g = 0; g < groups->count; g++) {
        int64_t size = groups->starts[g + 1] - groups->starts[g];
        double *block = values + a->parts * offsets[g];
        for (int64_t r = 0; r < size; r++) {
            if (a->parts == 2) block[2 * (r * size + r) + 1] = 0;
            for (int64_t c = 0; c < r; c++) {
                double *x = block + a->parts * (r * size + c), *y = block + a->parts * (c * size + r);
                y[0] = x[0] += y[0];
                if (a->parts == 2) x[1] -= y[1], y[1] = -x[1];
            }
        }
    }
    free(last);
    return 1;
}

#undef ENTRY
