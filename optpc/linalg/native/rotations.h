/* One-sided Jacobi rotations on the rows of each block: see methods/block_low_rank/rotations.py.
 * A complex number is two doubles. Rows are counted in quads, which fit a register of AVX2. */

typedef double quad __attribute__((vector_size(4 * sizeof(double)), aligned(sizeof(double)),
                                   may_alias));
#define MOST_PASSES 30

typedef struct {
    const int64_t *starts, *offsets; /* where each group's members and its block begin */
    const int32_t *members;
    double *basis, *dual, *norms;
    const quad *source;
    quad *polar, *extrapolated; /* both NULL if only the bases are wanted */
    double momentum, tolerance, floor;
} Rotation;

INLINE quad times_i(quad x) { return (quad){-x[1], x[0], -x[3], x[2]}; }

/* The real part of the inner product of x with y, or with i y. */
INLINE double quads_dot(const quad *x, const quad *y, int64_t quads, int turned) {
    quad sum = {0};
    for (int64_t c = 0; c < quads; c++) sum += x[c] * (turned ? times_i(y[c]) : y[c]);
    return (sum[0] + sum[2]) + (sum[1] + sum[3]);
}

/* Rotate `size` rows of `stride` quads until their first `quads` quads are orthogonal.
 * `squares` gets the squared norms, and has room for 2 * size more numbers. */
INLINE void rotate_rows(const Rotation *r, quad *rows, int64_t size, int64_t quads, int64_t stride,
                        int is_complex, double *squares) {
    double *cosines = squares + size, *sines = cosines + size;
    /* Convergence is quadratic, so a pass that meets only small cosines is the last. */
    double negligible = r->tolerance * r->tolerance, small = 10 * r->tolerance;
    for (int pass = 0, again = 1;; pass++) {
        for (int64_t i = 0; i < size; i++)
            squares[i] = quads_dot(rows + i * stride, rows + i * stride, quads, 0);
        if (!again || pass == MOST_PASSES) return;
        again = 0;
        /* Pairs with the same sum share no row, so their square roots overlap in time. */
        for (int64_t sum = 1; sum < 2 * size - 2; sum++) {
            int64_t first = sum < size ? 0 : sum - size + 1;
            for (int64_t i = first, j = sum - i; i < j; i++, j--) {
                quad *x = rows + i * stride, *y = rows + j * stride;
                double dot = quads_dot(x, y, quads, 0);
                double imaginary = is_complex ? quads_dot(x, y, quads, 1) : 0;
                double square = dot * dot + imaginary * imaginary;
                double unit = (squares[i] + r->floor) * (squares[j] + r->floor);
                sines[i] = 0;
                if (!(square > negligible * unit)) continue;
                again |= square > small * unit;
                if (is_complex) { /* a phase on y makes the inner product real */
                    double modulus = sqrt(square), re = dot / modulus, im = imaginary / modulus;
                    for (int64_t c = 0; c < stride; c++) y[c] = re * y[c] + im * times_i(y[c]);
                    dot = modulus;
                }
                double half = (squares[j] - squares[i]) / 2;
                double tangent = dot / (half + copysign(sqrt(half * half + square), half));
                cosines[i] = 1 / sqrt(1 + tangent * tangent), sines[i] = tangent * cosines[i];
                squares[i] -= tangent * dot, squares[j] += tangent * dot;
            }
            for (int64_t i = first, j = sum - i; i < j; i++, j--) {
                quad *x = rows + i * stride, *y = rows + j * stride;
                double cosine = cosines[i], sine = sines[i];
                if (sine == 0) continue;
                for (int64_t c = 0; c < stride; c++) {
                    quad old = x[c];
                    x[c] = cosine * old - sine * y[c], y[c] = sine * old + cosine * y[c];
                }
            }
        }
    }
}

/* A row of `work` holds a row of basis @ source, then those of basis and dual in `padded` quads. */
INLINE void rotate_block(const Rotation *r, int64_t group, int64_t quads, int64_t padded,
                         int is_complex, quad *work) {
    const int32_t *members = r->members + r->starts[group];
    int64_t size = r->starts[group + 1] - r->starts[group], stride = quads + 2 * padded;
    int64_t parts = 1 + is_complex, length = parts * size;
    double *basis = r->basis + parts * r->offsets[group], *dual = r->dual + parts * r->offsets[group];
    double *squares = (double *)(work + size * stride);
    for (int64_t i = 0; i < size; i++) {
        quad *restrict row = work + i * stride;
        for (int64_t c = 0; c < stride; c++) row[c] = (quad){0};
        memcpy(row + quads, basis + i * length, length * sizeof(double));
        memcpy(row + quads + padded, dual + i * length, length * sizeof(double));
        for (int64_t j = 0; j < size; j++) {
            const quad *x = r->source + members[j] * quads;
            double re = basis[i * length + j * parts], im = basis[i * length + j * parts + is_complex];
            for (int64_t c = 0; c < quads; c++)
                row[c] += is_complex ? re * x[c] + im * times_i(x[c]) : re * x[c];
        }
    }
    rotate_rows(r, work, size, quads, stride, is_complex, squares);
    for (int64_t i = 0; i < size; i++) {
        quad *row = work + i * stride;
        memcpy(basis + i * length, row + quads, length * sizeof(double));
        memcpy(dual + i * length, row + quads + padded, length * sizeof(double));
        double norm = r->norms[members[i]] = sqrt(squares[i]), shrink = norm > 0 ? 1 / norm : 0;
        for (int64_t c = 0; c < quads; c++) row[c] *= shrink;
    }
    for (int64_t i = 0; r->polar && i < size; i++) {
        quad *old = r->polar + members[i] * quads;
        quad *restrict fresh = r->extrapolated + members[i] * quads;
        for (int64_t c = 0; c < quads; c++) fresh[c] = (quad){0};
        for (int64_t j = 0; j < size; j++) {
            const quad *x = work + j * stride;
            double re = basis[j * length + i * parts], im = basis[j * length + i * parts + is_complex];
            for (int64_t c = 0; c < quads; c++)
                fresh[c] += is_complex ? re * x[c] - im * times_i(x[c]) : re * x[c];
        }
        for (int64_t c = 0; c < quads; c++) {
            quad change = fresh[c] - old[c];
            old[c] = fresh[c], fresh[c] += r->momentum * change;
        }
    }
}

KERNEL void rotate_blocks(const Rotation *r, int64_t quads, int is_complex, quad *work,
                          int64_t begin, int64_t end) {
    for (int64_t group = begin; group < end; group++) {
        int64_t size = r->starts[group + 1] - r->starts[group];
        /* Constant lengths let the compiler unroll the commonest case. */
        if (is_complex) rotate_block(r, group, quads, (size + 1) / 2, 1, work);
        else if (quads == 6 && size <= 8) rotate_block(r, group, 6, 2, 0, work);
        else rotate_block(r, group, quads, (size + 3) / 4, 0, work);
    }
}

static PyObject *call_rotate_blocks(PyObject *self, PyObject *args) {
    Team t;
    Rotation r;
    Py_ssize_t largest, quads;
    int is_complex;
    if (!PyArg_ParseTuple(args, "O&(O&O&O&n)O&O&O&O&O&O&dddnp", as_team, &t, ARRAY(r.starts),
                          ARRAY(r.offsets), ARRAY(r.members), &largest, ARRAY(r.basis), ARRAY(r.dual),
                          ARRAY(r.source), ARRAY(r.norms), as_optional_pointer, &r.polar,
                          as_optional_pointer, &r.extrapolated, &r.momentum, &r.tolerance, &r.floor,
                          &quads, &is_complex))
        return NULL;
    char *raw = malloc((largest * (quads + largest + 3) + 1) * sizeof(quad));
    if (!raw) return PyErr_NoMemory();
    quad *work = (quad *)(raw + -(uintptr_t)raw % sizeof(quad));
    WITHOUT_GIL(while (next_share(&t, 1)) rotate_blocks(&r, quads, is_complex, work, t.begin, t.end));
    free(raw);
    RETURN_NONE;
}
