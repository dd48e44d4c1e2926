/* The loop over the time steps, and those of its stages that are not generated. See march.py. */

typedef struct {
    void (*function)(int64_t nodes, const Argument *at, int64_t step);
    int64_t nodes;
    const Argument *at;
} Stage;

void march(const Stage *stages, int64_t count, int64_t step, int64_t end, const double *stopped) {
    for (const int64_t direction = end > step ? 1 : -1; step != end; step += direction)
        for (const Stage *stage = stages; stage < stages + count; stage++) {
            stage->function(stage->nodes, stage->at, step);
            if (*(const volatile double *)stopped) return;
        }
}

void divide(int64_t nodes, const Argument *at, int64_t step) {
    double *arrays[3];
    point_at(arrays, 3, at, step);
    for (int64_t i = 0; i < nodes; i++) arrays[2][i] = arrays[0][i] / arrays[1][i];
}

void add(int64_t nodes, const Argument *at, int64_t step) {
    double *arrays[3];
    point_at(arrays, 3, at, step);
    for (int64_t i = 0; i < nodes; i++) arrays[2][i] = arrays[0][i] + arrays[1][i];
}

void multiply(int64_t nodes, const Argument *at, int64_t step) {
    double *arrays[3];
    point_at(arrays, 3, at, step);
    for (int64_t i = 0; i < nodes; i++) arrays[2][i] = arrays[0][i] * arrays[1][i];
}

/* The first array, where the second is above 0. Elsewhere the output stays. */
void pick(int64_t nodes, const Argument *at, int64_t step) {
    double *arrays[3];
    point_at(arrays, 3, at, step);
    for (int64_t i = 0; i < nodes; i++) arrays[2][i] = arrays[1][i] > 0 ? arrays[0][i] : arrays[2][i];
}

/* The product of two numbers, at every node. */
void fill(int64_t nodes, const Argument *at, int64_t step) {
    double *arrays[3];
    point_at(arrays, 3, at, step);
    for (int64_t i = 0; i < nodes; i++) arrays[2][i] = *arrays[0] * *arrays[1];
}

/* PETSc's objects and functions, from transport/implicit.py. `spread` is the P of
   transport/fixed_nodes.py, or NULL. */
typedef struct {
    void *ksp, *rhs, *solution, *reduced_rhs, *unknowns, *spread;
    int (*solve)(void *, void *, void *); /* KSPSolve, or its transpose */
    int (*VecPlaceArray)(void *, double *), (*VecResetArray)(void *);
    int (*KSPGetConvergedReason)(void *, int *);
    int (*MatMult)(void *, void *, void *), (*MatMultTranspose)(void *, void *, void *);
} Solver;

static int solve_for_the_nodes(const Solver *s) {
    if (!s->spread) return s->solve(s->ksp, s->rhs, s->solution);
    return s->MatMultTranspose(s->spread, s->rhs, s->reduced_rhs) ||
           s->solve(s->ksp, s->reduced_rhs, s->unknowns) ||
           s->MatMult(s->spread, s->unknowns, s->solution);
}

/* Arguments: the Solver, the solution, and the flag that stops the march. */
void solve(int64_t nodes, const Argument *at, int64_t step) {
    double *arrays[3];
    point_at(arrays, 3, at, step);
    const Solver *s = (const Solver *)arrays[0];
    int reason = 0;
    int failed = s->VecPlaceArray(s->solution, arrays[1]) || solve_for_the_nodes(s);
    failed |= s->VecResetArray(s->solution) || s->KSPGetConvergedReason(s->ksp, &reason);
    if (failed || reason < 0) *arrays[2] = 1;
}
