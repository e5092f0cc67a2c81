/* Lanczos steps as Python calls them: see linalg/recurrence.py. */

static int as_recurrence(PyObject *parts, void *target) {
    Recurrence *r = target;
    return PyArg_ParseTuple(parts, "O&O&O&O&O&dd", ARRAY(r->current), ARRAY(r->other),
                            ARRAY(r->weights), ARRAY(r->reciprocals), ARRAY(r->sums), &r->norm,
                            &r->previous_norm);
}

static PyObject *call_lanczos_product(PyObject *self, PyObject *args) {
    Csr a;
    Recurrence r;
    if (!PyArg_ParseTuple(args, "O&O&", as_csr, &a, as_recurrence, &r)) return NULL;
    WITHOUT_GIL(IN_TYPE(a, lanczos_product, &r, 1 / r.norm, r.norm / r.previous_norm, 0, a.rows));
    return PyFloat_FromDouble(sum_of_chunks(r.sums, a.rows));
}

static PyObject *call_lanczos_shift(PyObject *self, PyObject *args) {
    Csr a;
    Recurrence r;
    double alpha;
    if (!PyArg_ParseTuple(args, "O&O&d", as_csr, &a, as_recurrence, &r, &alpha)) return NULL;
    WITHOUT_GIL(IN_TYPE(a, lanczos_shift, &r, alpha / r.norm, 0, a.rows));
    return PyFloat_FromDouble(sum_of_chunks(r.sums, a.rows));
}

/* Whole steps, with the arithmetic of Operator.lanczos. They end at a beta that is not positive. */
typedef struct {
    Recurrence start;
    double *alphas, *betas;
    int64_t rows;
} Steps;

INLINE Recurrence before_step(const Steps *s, int64_t k) {
    Recurrence r = s->start;
    if (k % 2) r.current = s->start.other, r.other = s->start.current;
    if (k > 0) r.previous_norm = k > 1 ? s->betas[k - 2] : r.norm, r.norm = s->betas[k - 1];
    return r;
}

INLINE PyObject *steps_taken(const Steps *s, int64_t most) {
    int64_t k = 0;
    while (k < most && s->betas[k++] > 0) {}
    return PyLong_FromSsize_t(k);
}

static int end_half_step(void *job, int64_t half) {
    const Steps *s = job;
    double sum = sum_of_chunks(s->start.sums, s->rows), norm = before_step(s, half / 2).norm;
    if (half % 2) return (s->betas[half / 2] = sqrt(sum)) > 0;
    s->alphas[half / 2] = sum / (norm * norm);
    return 1;
}

static void lanczos_steps(Team *t, const Csr *a, Steps *s, int64_t steps) {
    while (next_share_after(t, 2 * steps, end_half_step, s)) {
        Recurrence r = before_step(s, t->step / 2);
        if (t->step % 2)
            IN_TYPE(*a, lanczos_shift, &r, s->alphas[t->step / 2] / r.norm, t->begin, t->end);
        else IN_TYPE(*a, lanczos_product, &r, 1 / r.norm, r.norm / r.previous_norm, t->begin, t->end);
    }
}

static PyObject *call_lanczos_steps(PyObject *self, PyObject *args) {
    Team t;
    Csr a;
    Steps s;
    Py_ssize_t steps;
    if (!PyArg_ParseTuple(args, "O&O&O&O&O&n", as_team, &t, as_csr, &a, as_recurrence, &s.start,
                          ARRAY(s.alphas), ARRAY(s.betas), &steps))
        return NULL;
    s.rows = a.rows;
    WITHOUT_GIL(lanczos_steps(&t, &a, &s, steps));
    return steps_taken(&s, steps);
}

/* All of a step but the product and its inner product, for rows of `width` doubles. */
INLINE double combine_rows(const Recurrence *r, const double *restrict image, double alpha,
                           int64_t rows, int width) {
    const double gain = 1 / r->norm, keep = r->norm / r->previous_norm, shift = alpha / r->norm;
    const double *restrict x = r->current, *weights = r->weights, *reciprocals = r->reciprocals;
    double *restrict other = r->other, total = 0;
    for (int64_t first = 0; first < rows; first += CHUNK) {
        double squares[CHUNK * 4], sums[8] = {0};
        int count = rows - first < CHUNK ? (int)(rows - first) : CHUNK;
        EACH(i, count) EACH(c, width) {
            int64_t row = first + i, at = row * width + c;
            double fresh = gain * weights[row] * image[at] - keep * other[at] - shift * x[at];
            other[at] = fresh, squares[i * width + c] = fresh * (reciprocals[row] * fresh);
        }
        for (count *= width; count % 8;) squares[count++] = 0;
        for (int i = 0; i < count; i += 8) EACH(k, 8) sums[k] += squares[i + k];
        EACH(k, 8) total += sums[k];
    }
    return total;
}

static PyObject *call_lanczos_combine(PyObject *self, PyObject *args) {
    Recurrence r;
    double *image, alpha, sum;
    Py_ssize_t rows;
    int width;
    if (!PyArg_ParseTuple(args, "O&O&dni", as_recurrence, &r, ARRAY(image), &alpha, &rows, &width))
        return NULL;
#define COMBINE(width) combine_rows(&r, image, alpha, rows, width)
    WITHOUT_GIL(sum = width == 1 ? COMBINE(1) : width == 2 ? COMBINE(2) : COMBINE(4));
#undef COMBINE
    return PyFloat_FromDouble(sum);
}

/* Steps on the inverse of a real matrix, for four columns. `work` has room for eight. */
KERNEL void lanczos_solves(const Factor *f, Steps *s, four *work, int64_t steps) {
    four *image = work + s->rows;
    for (int64_t k = 0; k < steps && (!k || s->betas[k - 1] > 0); k++) {
        Recurrence r = before_step(s, k);
        four sum = {0};
        solve_columns(f, r.current, image, work, 4);
        for (int64_t i = 0; i < s->rows; i++) sum += ((const four *)r.current)[i] * image[i];
        s->alphas[k] = ((sum[0] + sum[1]) + (sum[2] + sum[3])) / (r.norm * r.norm);
        s->betas[k] = sqrt(combine_rows(&r, (const double *)image, s->alphas[k], s->rows, 4));
    }
}

static PyObject *call_lanczos_solves(PyObject *self, PyObject *args) {
    Factor f;
    Steps s;
    void *work;
    Py_ssize_t steps;
    if (!PyArg_ParseTuple(args, "O&O&O&O&O&n", as_factor, &f, ARRAY(work), as_recurrence, &s.start,
                          ARRAY(s.alphas), ARRAY(s.betas), &steps))
        return NULL;
    s.rows = f.panels.firsts[f.panels.count];
    WITHOUT_GIL(lanczos_solves(&f, &s, work, steps));
    return steps_taken(&s, steps);
}

#define LANCZOS_METHODS                                                \
    {"ritz_value", call_ritz_value, METH_VARARGS, NULL},               \
        {"proven_margin", call_proven_margin, METH_VARARGS, NULL},     \
        {"lanczos_product", call_lanczos_product, METH_VARARGS, NULL}, \
        {"lanczos_shift", call_lanczos_shift, METH_VARARGS, NULL},     \
        {"lanczos_steps", call_lanczos_steps, METH_VARARGS, NULL},     \
        {"lanczos_solves", call_lanczos_solves, METH_VARARGS, NULL},   \
        {"lanczos_combine", call_lanczos_combine, METH_VARARGS, NULL}
