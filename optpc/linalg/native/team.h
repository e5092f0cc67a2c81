/* Threads that work through the steps of a kernel together: see `in_team` in linalg/threads.py.
 *
 * A step is cut into shares, which the threads claim one at a time, and begins once the last step's
 * shares are all done. No thread waits for another to arrive, so one alone finishes the work too. */

#define CACHE_LINE 8 /* in entries of the board */
#define SPINS_BEFORE_YIELD 4000

typedef struct {
    int64_t step, begin, end; /* the share to work on */
    const int64_t *edges;
    int64_t *board; /* a line each for the open step, the shares done, and each share's next step */
    int64_t shares, first, tried;
    int is_working;
} Team;

/* What one thread does between two steps. Returns whether to go on. */
typedef int (*Interlude)(void *job, int64_t step);

/* The number of rows for one thread, or the edges, a board of zeros and this thread's first share. */
static int as_team(PyObject *parts, void *target) {
    Team *t = target;
    Py_buffer edges;
    Py_ssize_t first;
    *t = (Team){0};
    if (!PyTuple_Check(parts)) return (t->end = PyLong_AsSsize_t(parts)) >= 0;
    if (!PyArg_ParseTuple(parts, "O&O&n", view, &edges, ARRAY(t->board), &first)) return 0;
    t->edges = edges.buf, t->shares = edges.len / (Py_ssize_t)sizeof(int64_t) - 1, t->first = first;
    return 1;
}

INLINE int claim_share(Team *t) {
    while (t->tried < t->shares) {
        int64_t share = (t->first + t->tried++) % t->shares, step = t->step;
        int64_t *next = t->board + CACHE_LINE * (2 + share);
        if (__atomic_load_n(next, __ATOMIC_RELAXED) == step &&
            __atomic_compare_exchange_n(next, &step, step + 1, 0, __ATOMIC_RELAXED, __ATOMIC_RELAXED)) {
            t->begin = t->edges[share], t->end = t->edges[share + 1];
            return 1;
        }
    }
    return 0;
}

/* Hand in the last share, and take another. Returns 0 once all threads' work is done and visible. */
static int next_share_after(Team *t, int64_t steps, Interlude interlude, void *job) {
    int64_t *open = t->board, next = t->step + 1;
    if (t->is_working && (!open || __atomic_add_fetch(open + CACHE_LINE, 1, __ATOMIC_ACQ_REL) ==
                                       next * t->shares)) {
        if (interlude && !interlude(job, t->step)) next = steps;
        if (open) __atomic_store_n(open, next, __ATOMIC_RELEASE);
        else t->step = next;
    }
    t->is_working = 1;
    if (!open) return t->step < steps;
    for (int spins = 0;; spins += spins < SPINS_BEFORE_YIELD) {
        int64_t step = __atomic_load_n(open, __ATOMIC_ACQUIRE);
        if (step >= steps) return 0;
        if (step != t->step) t->step = step, t->tried = 0;
        if (claim_share(t)) return 1;
        /* The thread that holds the last share may need this core. */
        if (spins == SPINS_BEFORE_YIELD) sched_yield();
    }
}

INLINE int next_share(Team *t, int64_t steps) { return next_share_after(t, steps, NULL, NULL); }

#undef SPINS_BEFORE_YIELD
#undef CACHE_LINE
