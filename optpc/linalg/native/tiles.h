/* How a block-diagonal matrix is stored, and its products with one vector and with many.
 *
 * All is real here: a complex entry a + ib stands as the 2 x 2 matrix [a -b; b a]. A block is
 * padded with zeros to a multiple of 4 and cut into panels of 4 columns. A panel is a run of
 * 4 x 4 tiles, each stored by columns, and ends at the diagonal if the block is triangular.
 *
 * Compact tiles keep the upper 32 bits of each double, two entries to a word. Unlike floats these
 * have the range of a double, and a mask or a shift widens them faster than a conversion would. */

typedef double Quad __attribute__((vector_size(32), aligned(8), may_alias));
typedef uint64_t Bits __attribute__((vector_size(32), aligned(8), may_alias));
#define UPPER_HALF 0xFFFFFFFF00000000u

#ifdef __clang__
#define SHUFFLE(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define SHUFFLE(a, b, ...) __builtin_shuffle(a, b, (Bits){__VA_ARGS__})
#endif

typedef struct {
    int64_t unknowns, count, largest;
    const int64_t *starts;
    const int32_t *order;
} Groups;

typedef struct {
    Groups groups;
    int parts, triangular, compact;
    Bits *tiles;
    double *lone; /* the real 1 x 1 blocks, which have no tiles */
} Tiled;

/* The unknowns of a group lie anywhere, so their rows are asked for this many places ahead. */
#define AHEAD 24
/* Smaller arrays than this are in the cache anyway. */
#define CACHED_DOUBLES 32768

enum { FORWARD = 1, ADJOINT = 2, GRAM = FORWARD | ADJOINT }; /* B x, B' x, and B B' x */

INLINE int64_t panels_of(int64_t size) { return (size + 3) / 4; }

INLINE int64_t tile_quads(const Tiled *b, int64_t panels) {
    return (b->triangular ? panels * (panels + 1) / 2 : panels * panels) * (b->compact ? 2 : 4);
}

INLINE Quad tile_column(const Bits *tile, int compact, int c) {
    if (!compact) return (Quad)tile[c];
    return c % 2 ? (Quad)(tile[c / 2] << 32) : (Quad)(tile[c / 2] & UPPER_HALF);
}

INLINE void transpose(const Quad *in, Quad *out) {
    Quad a = SHUFFLE(in[0], in[1], 0, 4, 2, 6), b = SHUFFLE(in[0], in[1], 1, 5, 3, 7);
    Quad c = SHUFFLE(in[2], in[3], 0, 4, 2, 6), d = SHUFFLE(in[2], in[3], 1, 5, 3, 7);
    out[0] = SHUFFLE(a, c, 0, 1, 4, 5), out[1] = SHUFFLE(b, d, 0, 1, 4, 5);
    out[2] = SHUFFLE(a, c, 2, 3, 6, 7), out[3] = SHUFFLE(b, d, 2, 3, 6, 7);
}

/* The sums of the lanes of four vectors. */
INLINE Quad lane_sums(const Quad *v) {
    Quad a = SHUFFLE(v[0], v[1], 0, 4, 2, 6) + SHUFFLE(v[0], v[1], 1, 5, 3, 7);
    Quad b = SHUFFLE(v[2], v[3], 0, 4, 2, 6) + SHUFFLE(v[2], v[3], 1, 5, 3, 7);
    return SHUFFLE(a, b, 0, 1, 6, 7) + SHUFFLE(a, b, 2, 3, 4, 5);
}

/* Where row r of a block lies in a row-major array whose rows have `stride` doubles. */
INLINE int64_t row_at(const int32_t *members, int64_t r, int parts, int64_t stride) {
    return parts == 1 ? members[r] * stride : members[r >> 1] * stride + (r & 1);
}

/* One block times one vector. B B' x takes both products from a panel while it is in the cache. */
INLINE void block_times_vector(const Bits *tile, int64_t panels, int triangular, int compact,
                               int mode, const Quad *restrict in, Quad *restrict out) {
    int step = compact ? 2 : 4;
    for (int64_t p = 0; p < panels; p++) out[p] = (Quad){0};
    for (int64_t p = 0; p < panels; p++) {
        int64_t height = triangular ? p + 1 : panels;
        Quad t = in[p];
        /* In large blocks the processor's prefetching falls behind, as each panel is read twice. */
        for (int64_t q = 0; panels > 4 && q < height * step; q += 2) __builtin_prefetch(tile + q + 64);
        if (mode & ADJOINT) {
            Quad sums[4];
            for (int c = 0; c < 4; c++) sums[c] = tile_column(tile, compact, c) * in[0];
            int64_t q = 1;
            if (panels > 4) { /* a second set of sums hides the latency of the additions */
                Quad others[4] = {{0}};
                for (; q + 1 < height; q += 2)
                    for (int c = 0; c < 4; c++) {
                        others[c] += tile_column(tile + q * step, compact, c) * in[q];
                        sums[c] += tile_column(tile + (q + 1) * step, compact, c) * in[q + 1];
                    }
                for (int c = 0; c < 4; c++) sums[c] += others[c];
            }
            for (; q < height; q++)
                for (int c = 0; c < 4; c++)
                    sums[c] += tile_column(tile + q * step, compact, c) * in[q];
            t = lane_sums(sums);
        }
        if (mode & FORWARD)
            for (int64_t q = 0; q < height; q++) {
                Quad sum = out[q];
                for (int c = 0; c < 4; c++) sum += tile_column(tile + q * step, compact, c) * t[c];
                out[q] = sum;
            }
        else out[p] = t;
        tile += height * step;
    }
}

/* The padding repeats the last row, where it meets zeros, and is overwritten by it at the end. */
INLINE void gather_multiply_scatter(const Bits *tile, const int32_t *members, int64_t size,
                                    int64_t panels, int parts, int triangular, int compact, int mode,
                                    double sign, const double *x, double *y, int64_t stride,
                                    Quad *in, Quad *out) {
    /* Arithmetic in place of a branch, which could not be guessed where the sizes vary. */
    int64_t spare = 4 * panels - size;
#define AT(p, k) \
    row_at(members, 4 * p + k - (k && p == panels - 1 ? BEYOND(k + spare - 3) : 0), parts, stride)
#define BEYOND(d) ((d) & ~((d) >> 63))
    for (int64_t p = 0; p < panels; p++)
        in[p] = (Quad){x[AT(p, 0)], x[AT(p, 1)], x[AT(p, 2)], x[AT(p, 3)]};
    block_times_vector(tile, panels, triangular, compact, mode, in, out);
    for (int64_t p = 0; p < panels; p++) {
        Quad image = sign * out[p];
        y[AT(p, 3)] = image[3], y[AT(p, 2)] = image[2], y[AT(p, 1)] = image[1], y[AT(p, 0)] = image[0];
    }
#undef AT
#undef BEYOND
}

INLINE void times_vector_as(const Tiled *b, int parts, int triangular, int compact, int mode,
                            int unrolled, double sign, const double *x, double *y, int64_t stride,
                            Quad *work) {
    const Bits *tile = b->tiles;
    const double *lone = b->lone;
    const int64_t *starts = b->groups.starts, count = b->groups.count;
    const int32_t *order = b->groups.order;
    /* The processor's own prefetching loses track of the tiles among the scattered rows. */
    int64_t prefetched = b->groups.unknowns > 4 * CACHED_DOUBLES ? b->groups.unknowns - 2 * AHEAD : 0;
    for (int64_t g = 0; g < count; g++) {
        const int32_t *members = order + starts[g];
        int64_t size = parts * (starts[g + 1] - starts[g]), panels = panels_of(size);
        if (size == 1) {
            double value = *lone++, image = sign * value * x[*members * stride];
            y[*members * stride] = mode == GRAM ? value * image : image;
            continue;
        }
        if (starts[g + 1] < prefetched) {
            for (int64_t k = starts[g + 1] - 1; k >= starts[g]; k -= 4) {
                int64_t at = order[k + 2 * AHEAD] * stride + 8;
                __builtin_prefetch(x + at), __builtin_prefetch(y + at);
            }
            int64_t quads = panels > 4 ? 0 : tile_quads(b, panels);
            for (int64_t q = 0; q < quads; q += 2) __builtin_prefetch(tile + q + 64);
        }
        /* With a constant number of panels the loops unroll, and the vectors stay in registers. */
        Quad in[4] = {{0}}, out[4];
#define RUN(panels, in, out)                                                                     \
    gather_multiply_scatter(tile, members, size, panels, parts, triangular, compact, mode, sign, \
                            x, y, stride, in, out)
        if (!unrolled || panels > 4) RUN(panels, work, work + panels);
        else if (panels == 4) RUN(4, in, out);
        else if (panels == 3) RUN(3, in, out);
        else if (panels == 2) RUN(2, in, out);
        else RUN(1, in, out);
#undef RUN
        tile += (triangular ? panels * (panels + 1) / 2 : panels * panels) * (compact ? 2 : 4);
    }
}

/* y = sign B x, or as `mode` says. y may be x. The cases that solvers repeat get their own code. */
KERNEL void tiles_times_vector(const Tiled *b, int mode, double sign, const double *x,
                               double *y, int64_t stride, Quad *work) {
    int plain = b->parts == 1 && stride == 1;
    if (plain && b->triangular && b->compact && mode == GRAM)
        times_vector_as(b, 1, 1, 1, GRAM, 1, sign, x, y, 1, work);
    else if (plain && b->triangular && !b->compact && mode == GRAM)
        times_vector_as(b, 1, 1, 0, GRAM, 1, sign, x, y, 1, work);
    else if (plain && !b->triangular && !b->compact && mode == FORWARD)
        times_vector_as(b, 1, 0, 0, FORWARD, 1, sign, x, y, 1, work);
    else if (b->compact)
        times_vector_as(b, b->parts, b->triangular, 1, mode, 0, sign, x, y, stride, work);
    else times_vector_as(b, b->parts, b->triangular, 0, mode, 0, sign, x, y, stride, work);
}

/* Many vectors are taken STRIP at a time, in slices of 8, each with two quads to a row. */
#define STRIP 32

/* One panel, widened and by rows, times one slice. `own` is the panel's first row. */
INLINE void panel_times_slice(const Quad *panel, int64_t rows, int64_t own, int mode,
                              const Quad *restrict in, Quad *restrict out) {
    const double *entries = (const double *)panel;
    Quad t[8] = {{0}};
    if (mode & ADJOINT)
        for (int64_t r = 0; r < rows; r++)
            for (int k = 0; k < 8; k++) t[k] += entries[4 * r + k / 2] * in[2 * r + k % 2];
    else
        for (int k = 0; k < 8; k++) t[k] = in[2 * own + k];
    if (mode & FORWARD)
        for (int64_t r = 0; r < rows; r++) {
            Quad sum[2] = {out[2 * r], out[2 * r + 1]};
            for (int k = 0; k < 8; k++) sum[k % 2] += entries[4 * r + k / 2] * t[k];
            out[2 * r] = sum[0], out[2 * r + 1] = sum[1];
        }
    else
        for (int k = 0; k < 8; k++) out[2 * own + k] = t[k];
}

INLINE void block_times_strip(const Tiled *b, const Bits *tile, const int32_t *members, int64_t size,
                              int mode, double sign, const double *x, double *y, int64_t stride,
                              int64_t width, Quad *work) {
    int parts = b->parts, compact = b->compact;
    int64_t panels = panels_of(size), padded = 4 * panels, slices = (width + 7) / 8;
    Quad *panel = work, *in = panel + padded, *out = in + 2 * padded * slices;
    for (int64_t s = 0; s < slices; s++)
        for (int64_t r = 0; r < padded; r++) {
            Quad *row = in + 2 * (s * padded + r), *image = out + 2 * (s * padded + r);
            row[0] = row[1] = image[0] = image[1] = (Quad){0};
            if (r >= size) continue;
            const double *from = x + row_at(members, r, parts, stride) + 8 * s * parts;
            if (parts == 1 && 8 * s + 8 <= width)
                row[0] = ((const Quad *)from)[0], row[1] = ((const Quad *)from)[1];
            else
                for (int64_t k = 0; k < 8 && 8 * s + k < width; k++) ((double *)row)[k] = from[k * parts];
        }
    for (int64_t p = 0; p < panels; p++) {
        int64_t height = b->triangular ? p + 1 : panels, rows = 4 * height < size ? 4 * height : size;
        for (int64_t q = 0; q < height; q++, tile += compact ? 2 : 4) {
            Quad columns[4];
            for (int c = 0; c < 4; c++) columns[c] = tile_column(tile, compact, c);
            transpose(columns, panel + 4 * q);
        }
        for (int64_t s = 0; s < slices; s++)
            panel_times_slice(panel, rows, 4 * p, mode, in + 2 * s * padded, out + 2 * s * padded);
    }
    for (int64_t r = 0; r < size; r++)
        for (int64_t s = 0; s < slices; s++) {
            const Quad *image = out + 2 * (s * padded + r);
            double *to = y + row_at(members, r, parts, stride) + 8 * s * parts;
            if (parts == 1 && 8 * s + 8 <= width)
                ((Quad *)to)[0] = sign * image[0], ((Quad *)to)[1] = sign * image[1];
            else
                for (int64_t k = 0; k < 8 && 8 * s + k < width; k++)
                    to[k * parts] = sign * ((const double *)image)[k];
        }
}

/* The same for a row-major array of `width` vectors. */
KERNEL void tiles_times_many(const Tiled *b, int mode, double sign, const double *x, double *y,
                             int64_t width, Quad *work) {
    const Bits *tile = b->tiles;
    const double *lone = b->lone;
    int64_t stride = width * b->parts;
    int64_t prefetched = b->groups.unknowns * stride > CACHED_DOUBLES ? b->groups.unknowns : 0;
    for (int64_t g = 0; g < b->groups.count; g++) {
        const int32_t *members = b->groups.order + b->groups.starts[g];
        int64_t size = b->parts * (b->groups.starts[g + 1] - b->groups.starts[g]);
        int64_t end = b->groups.starts[g + 1] + AHEAD;
        for (int64_t k = b->groups.starts[g] + AHEAD; k < end && k < prefetched; k++)
            for (int64_t at = b->groups.order[k] * stride, c = 0; c < stride && c < STRIP; c += 8)
                __builtin_prefetch(x + at + c), __builtin_prefetch(y + at + c);
        if (size == 1) {
            double first = sign * *lone, second = mode == GRAM ? *lone : 1;
            for (int64_t k = *members * stride; k < *members * stride + width; k++)
                y[k] = second * (first * x[k]);
            lone++;
            continue;
        }
        for (int64_t k = 0; k < width; k += STRIP)
            block_times_strip(b, tile, members, size, mode, sign, x + k * b->parts, y + k * b->parts,
                              stride, width - k < STRIP ? width - k : STRIP, work);
        tile += tile_quads(b, panels_of(size));
    }
}

/* Each call has its own scratch, so threads may share a matrix. Returns 0 without memory. */
static int apply_tiles(const Tiled *b, int mode, double sign, const double *x, double *y,
                       int64_t width) {
    Quad nearby[512] __attribute__((aligned(64)));
    int64_t panels = panels_of(b->parts * b->groups.largest), few = width <= 2;
    size_t quads = (size_t)(few ? 2 * panels : 4 * panels * (1 + STRIP / 2));
    Quad *work = quads <= 512 ? nearby : malloc(quads * sizeof(Quad));
    if (!work) return 0;
    if (few)
        for (int64_t k = 0; k < width * b->parts; k += b->parts)
            tiles_times_vector(b, mode, sign, x + k, y + k, width * b->parts, work);
    else tiles_times_many(b, mode, sign, x, y, width, work);
    if (work != nearby) free(work);
    return 1;
}
