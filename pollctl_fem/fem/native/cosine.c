/* The inner loops of cosine.py, which explains the method. */
#include <stdint.h>
#include <string.h>

/* A band's modes are LANES doubles, held in PARTS vectors as wide as the processor's. */
#define LANES 16
#if defined(__AVX512F__)
#define WIDTH 8
#elif defined(__AVX__)
#define WIDTH 4
#else
#define WIDTH 2
#endif
#define PARTS (LANES / WIDTH)
#define UNROLL _Pragma("GCC unroll 16")
#define EACH_PART UNROLL for (int m = 0; m < PARTS; m++)
#define EACH_ROW UNROLL for (int64_t j = 0; j < width; j++)
#define INLINE static inline __attribute__((always_inline))
typedef double Vector __attribute__((vector_size(8 * WIDTH), aligned(8), may_alias));
typedef Vector Lanes[PARTS];

/* Bands come in at most two kinds, whose widths differ by one. */
typedef struct {
    int64_t length, separators, narrowest, system_rows, system_columns;
    const int64_t *widths;
    const Lanes (*sines)[LANES];  /* [kind][row]: symmetric, padded with zeros */
    const Lanes (*off)[2];        /* [state][kind]: the off-diagonal of each mode's system */
    const Lanes *pivots;          /* [state][kind][column]: its inverse pivots */
    const double (*coupling)[2];  /* [state]: the diagonal and off-diagonal of E */
    const Lanes *cosines;         /* [16 modes][half of the columns]: 8 even modes, then 8 odd */
    const double *system_off, *system_pivots;
    double *system;               /* the separators' systems that this rank solves */
    double *lines;                /* [separator][state][column] */
    Lanes *modes;                 /* [state][band][column]: kept between the two passes */
    double *scratch;              /* four rows */
    void *scatter, *lines_vector, *system_vector; /* null on one rank, where system is lines */
} Plan;

/* out = base - E in, with no base if it is null. */
static void couple(int64_t n, const double e[2], const double *restrict in, const double *base,
                   double *out) {
    const double d = e[0], o = e[1];
    out[0] = (base ? base[0] : 0) - d / 2 * in[0] - o * in[1];
    for (int64_t x = 1; x < n - 1; x++)
        out[x] = (base ? base[x] : 0) - d * in[x] - o * (in[x - 1] + in[x + 1]);
    out[n - 1] = (base ? base[n - 1] : 0) - d / 2 * in[n - 1] - o * in[n - 2];
}

INLINE double dot(const Lanes a, const Lanes b) {
    Vector products = {0};
    EACH_PART products += a[m] * b[m];
    double parts[WIDTH];
    memcpy(parts, &products, sizeof parts);
    for (int half = WIDTH / 2; half > 0; half /= 2)
        for (int i = 0; i < half; i++) parts[i] += parts[i + half];
    return parts[0];
}

/* One pass over band b. The first takes `rhs`, and leaves the first and last rows of the solution
   in the scratch. The second adds the scratch to those rows of the right-hand side, and writes the
   solution to `out`. Each mode's system is solved by Thomas's algorithm. */
INLINE void band(const Plan *plan, int state, int64_t b, const int64_t width, const int second,
                 const double *restrict rhs, double *restrict out) {
    const int64_t n = plan->length, kind = width - plan->narrowest;
    const Lanes *restrict sines = plan->sines[kind];
    const Lanes *restrict pivots = plan->pivots + (2 * state + kind) * n;
    const Vector *restrict off = plan->off[state][kind];
    Lanes *restrict modes = plan->modes + (state * (plan->separators - 1) + b) * n;
    double *restrict first = plan->scratch, *restrict last = plan->scratch + n;

    Lanes z = {0};
    for (int64_t x = 0; x < n; x++) {
        Lanes f = {0};
        if (second) EACH_PART f[m] = first[x] * sines[0][m] + last[x] * sines[width - 1][m];
        else EACH_ROW EACH_PART f[m] += rhs[x * width + j] * sines[j][m];
        EACH_PART z[m] = f[m] * pivots[x][m] - off[m] * pivots[x][m] * z[m];
        if (second) EACH_PART modes[x][m] += z[m];
        else EACH_PART modes[x][m] = z[m];
    }
    EACH_PART z[m] = (Vector){0};
    for (int64_t x = n - 1; x >= 0; x--) {
        EACH_PART z[m] = modes[x][m] - off[m] * pivots[x][m] * z[m];
        if (second) EACH_PART modes[x][m] = z[m];
        else first[x] = dot(z, sines[0]), last[x] = dot(z, sines[width - 1]);
    }
    for (int64_t x = 0; second && x < n; x++) {
        Lanes u = {0};
        EACH_ROW EACH_PART u[m] += ((const double *)modes[x])[j] * sines[j][m];
        /* A whole vector spills into the next column, which is written next. */
        if ((n - x) * width >= LANES) EACH_PART ((Vector *)(out + x * width))[m] = u[m];
        else EACH_ROW out[x * width + j] = u[j / WIDTH][j % WIDTH];
    }
}

/* The usual widths get code of their own, with the loops over rows unrolled. */
#define BAND(b, ...) \
    switch (plan->widths[b]) { \
        case 14: band(plan, state, b, 14, __VA_ARGS__); break; \
        case 15: band(plan, state, b, 15, __VA_ARGS__); break; \
        case 16: band(plan, state, b, 16, __VA_ARGS__); break; \
        default: band(plan, state, b, plan->widths[b], __VA_ARGS__); \
    }

/* Eliminate the bands, leaving the right-hand side of the separators in `lines`. */
void eliminate(const Plan *plan, const double *rhs) {
    const int64_t n = plan->length;
    for (int state = 0; state < 2; state++) {
        double *line = plan->lines + state * n;
        for (int64_t s = 0; s < plan->separators; s++, rhs += n)
            memcpy(line + 2 * n * s, rhs, n * sizeof *rhs);
        for (int64_t b = 0; b < plan->separators - 1; rhs += n * plan->widths[b++], line += 2 * n) {
            if (plan->widths[b] == 0) continue;
            BAND(b, 0, rhs, 0)
            couple(n, plan->coupling[state], plan->scratch, line, line);
            couple(n, plan->coupling[state], plan->scratch + n, line + 2 * n, line + 2 * n);
        }
    }
}

/* With the separators solved in `lines`, solve the bands between them. */
void substitute(const Plan *plan, double *out) {
    const int64_t n = plan->length;
    for (int state = 0; state < 2; state++) {
        const double *line = plan->lines + state * n;
        for (int64_t s = 0; s < plan->separators; s++, out += n)
            memcpy(out, line + 2 * n * s, n * sizeof *out);
        for (int64_t b = 0; b < plan->separators - 1; out += n * plan->widths[b++], line += 2 * n) {
            if (plan->widths[b] == 0) continue;
            couple(n, plan->coupling[state], line, 0, plan->scratch);
            couple(n, plan->coupling[state], line + 2 * n, 0, plan->scratch + n);
            BAND(b, 1, 0, out)
        }
    }
}

/* The cosine transform of `count` lines in place. Even modes see only the symmetric half of a
   line, and odd modes the antisymmetric half, which halves the work. */
INLINE void transform_lines(const Plan *plan, double *restrict lines, const int count) {
    const int64_t n = plan->length, half = (n + 1) / 2;
    double (*restrict folded)[4][2] = (double (*)[4][2])plan->scratch;
    for (int r = 0; r < count; r++)
        for (int64_t x = 0; x < half; x++) {
            const double a = lines[r * n + x], b = lines[r * n + n - 1 - x];
            folded[x][r][0] = a + b, folded[x][r][1] = a - b;
        }
    for (int64_t q = 0; q < n; q += 2 * WIDTH) {
        const Lanes *restrict cosines = plan->cosines + q / LANES * half;
        const int part = q % LANES / (2 * WIDTH);
        Vector sums[4][2] = {0};
        for (int64_t x = 0; x < half; x++)
            UNROLL for (int r = 0; r < count; r++)
                UNROLL for (int odd = 0; odd < 2; odd++)
                    sums[r][odd] += folded[x][r][odd] * cosines[x][part + odd * PARTS / 2];
        UNROLL for (int r = 0; r < count; r++)
            UNROLL for (int i = 0; i < 2 * WIDTH; i++)
                if (q + i < n) lines[r * n + q + i] = sums[r][i % 2][i / 2];
    }
}

void transform(const Plan *plan) {
    int64_t s = 0;
    for (; s + 1 < plan->separators; s += 2)
        transform_lines(plan, plan->lines + 2 * s * plan->length, 4);
    if (s < plan->separators) transform_lines(plan, plan->lines + 2 * s * plan->length, 2);
}

/* Solve, in place, the tridiagonal system down each column of `system`. */
void tridiagonal(const Plan *plan) {
    const int64_t rows = plan->system_rows, n = plan->system_columns;
    const double *restrict off = plan->system_off, *restrict pivots = plan->system_pivots;
    double *restrict u = plan->system;
    for (int64_t i = 0; i < n; i++) u[i] *= pivots[i];
    for (int64_t at = n; at < rows * n; at += n)
        for (int64_t i = at; i < at + n; i++) u[i] = (u[i] - off[i - n] * u[i - n]) * pivots[i];
    for (int64_t row = rows - 2; row >= 0; row--)
        for (int64_t i = row * n; i < row * n + n; i++) u[i] -= off[i] * pivots[i] * u[i + n];
}

/* PETSc's functions, which cosine.py looks up: an installed PETSc may have no headers. */
int (*PCShellGetContext_)(void *, const Plan **);
int (*VecGetArrayRead_)(void *, const double **), (*VecRestoreArrayRead_)(void *, const double **);
int (*VecGetArray_)(void *, double **), (*VecRestoreArray_)(void *, double **);
typedef int Scatter(void *, void *, void *, int insert_mode, int scatter_mode);
Scatter *VecScatterBegin_, *VecScatterEnd_;
enum { INSERT_VALUES = 1, SCATTER_FORWARD = 0, SCATTER_REVERSE = 1 };

static int exchange(const Plan *plan, void *from, void *to, int mode) {
    return plan->scatter && (VecScatterBegin_(plan->scatter, from, to, INSERT_VALUES, mode) ||
                             VecScatterEnd_(plan->scatter, from, to, INSERT_VALUES, mode));
}

/* CosineSolver.apply, for a shell preconditioner. */
int apply(void *pc, void *b, void *x) {
    const Plan *plan;
    const double *rhs;
    double *out;
    if (PCShellGetContext_(pc, &plan) || VecGetArrayRead_(b, &rhs) || VecGetArray_(x, &out)) return 1;
    eliminate(plan, rhs), transform(plan);
    if (exchange(plan, plan->lines_vector, plan->system_vector, SCATTER_FORWARD)) return 1;
    tridiagonal(plan);
    if (exchange(plan, plan->system_vector, plan->lines_vector, SCATTER_REVERSE)) return 1;
    transform(plan), substitute(plan, out);
    return VecRestoreArrayRead_(b, &rhs) || VecRestoreArray_(x, &out);
}
