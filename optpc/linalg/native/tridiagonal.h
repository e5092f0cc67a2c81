/* The end of the spectrum of a Lanczos matrix, and how far beyond it an eigenvalue of the operator
 * can lie: see linalg/lanczos.py. Both are found by multisection, at eight points at a time. */

typedef int64_t four_flags __attribute__((vector_size(32)));

typedef struct {
    const double *alphas, *betas;
    int64_t steps;
    double sign; /* -1 turns the lowest eigenvalue into the highest */
} Tridiagonal;

/* The first of eight rising points that is above the spectrum, or 8. With `evidence`, the squares
 * of the Lanczos polynomials must also sum to that much there. */
INLINE int first_beyond(const Tridiagonal *t, const double *points, double evidence) {
    four ratio[2] = {0}, square[2] = {{1, 1, 1, 1}, {1, 1, 1, 1}}, sum[2] = {0};
    four_flags inside[2] = {0};
    for (int64_t j = 0; j < t->steps; j++) {
        double beta = t->betas[j], alpha = t->sign * t->alphas[j];
        EACH(c, 2) {
            four pivot = FOUR(points + 4 * c) - alpha - ratio[c];
            inside[c] |= pivot <= 0;
            ratio[c] = beta * beta / pivot;
            if (evidence > 0) sum[c] += square[c] *= pivot * pivot * (1 / (beta * beta));
        }
    }
    EACH(k, 8) if (!inside[k / 4][k % 4] && sum[k / 4][k % 4] >= evidence) return k;
    return 8;
}

/* To within `accuracy` times its size, or as closely as rounding allows. `known` is not above it. */
KERNEL double ritz_value(const Tridiagonal *t, double known, double accuracy) {
    double below = known, above = -INFINITY, points[8];
    for (int64_t j = 0; j < t->steps; j++) {
        double alpha = t->sign * t->alphas[j], reach = alpha + t->betas[j] + (j ? t->betas[j - 1] : 0);
        below = alpha > below ? alpha : below, above = reach > above ? reach : above;
    }
    double finest = DBL_EPSILON * DBL_EPSILON * (above - below);
    while (above - below > finest + fmax(accuracy, 2 * DBL_EPSILON) * fabs(below)) {
        EACH(k, 8) points[k] = below + (above - below) * (k + 1) / 9;
        int first = first_beyond(t, points, 0);
        if (first > 0) below = points[first - 1];
        if (first < 8) above = points[first];
    }
    return below;
}

/* The least margin between `least` and `most`, to 4%, with that evidence at value + margin. */
KERNEL double proven_margin(const Tridiagonal *t, double value, double least, double most,
                            double evidence) {
    double margins[9], points[8], proven = INFINITY;
    EACH(round, 3) {
        double growth = pow(most / least, 1.0 / 9);
        margins[0] = least;
        EACH(k, 8) points[k] = value + (margins[k + 1] = margins[k] * growth);
        int first = first_beyond(t, points, evidence);
        if (first < 8) proven = most = margins[first + 1];
        least = margins[first];
    }
    return proven;
}

static int as_tridiagonal(PyObject *parts, void *target) {
    Tridiagonal *t = target;
    Py_ssize_t steps;
    if (!PyArg_ParseTuple(parts, "O&O&nd", ARRAY(t->alphas), ARRAY(t->betas), &steps, &t->sign))
        return 0;
    t->steps = steps;
    return 1;
}

static PyObject *call_ritz_value(PyObject *self, PyObject *args) {
    Tridiagonal t;
    double known, accuracy;
    if (!PyArg_ParseTuple(args, "O&dd", as_tridiagonal, &t, &known, &accuracy)) return NULL;
    return PyFloat_FromDouble(t.sign * ritz_value(&t, t.sign * known, accuracy));
}

static PyObject *call_proven_margin(PyObject *self, PyObject *args) {
    Tridiagonal t;
    double value, least, most, evidence;
    if (!PyArg_ParseTuple(args, "O&dddd", as_tridiagonal, &t, &value, &least, &most, &evidence))
        return NULL;
    return PyFloat_FromDouble(proven_margin(&t, t.sign * value, least, most, evidence));
}
