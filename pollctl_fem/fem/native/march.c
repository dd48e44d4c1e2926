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

void multiply(int64_t nodes, const Argument *at, int64_t step) {
    double *arrays[3];
    point_at(arrays, 3, at, step);
    for (int64_t i = 0; i < nodes; i++) arrays[2][i] = arrays[0][i] * arrays[1][i];
}

/* PETSc's objects and functions, which stepper.py looks up: an installed PETSc may have no headers. */
typedef struct {
    void *ksp, *rhs, *solution;
    int (*VecPlaceArray)(void *, double *), (*KSPSolve)(void *, void *, void *);
    int (*VecResetArray)(void *), (*KSPGetConvergedReason)(void *, int *);
} Solver;

/* Arguments: the Solver, the solution, and the flag that stops the march. */
void solve(int64_t nodes, const Argument *at, int64_t step) {
    double *arrays[3];
    point_at(arrays, 3, at, step);
    const Solver *s = (const Solver *)arrays[0];
    int reason = 0;
    int failed = s->VecPlaceArray(s->solution, arrays[1]) || s->KSPSolve(s->ksp, s->rhs, s->solution);
    failed |= s->VecResetArray(s->solution) || s->KSPGetConvergedReason(s->ksp, &reason);
    if (failed || reason < 0) *arrays[2] = 1;
}
