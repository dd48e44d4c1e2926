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
#define EACH_PART _Pragma("GCC unroll 8") for (int m = 0; m < PARTS; m++)
#define EACH_ROW _Pragma("GCC unroll 16") for (int64_t j = 0; j < width; j++)
typedef double Vector __attribute__((vector_size(8 * WIDTH), aligned(8), may_alias));
typedef Vector Lanes[PARTS];

/* Bands come in at most two widths, which differ by one; tables are indexed [state][kind]. */
typedef struct {
    int64_t nodes, length, separators, narrowest;
    const int64_t *widths;
    const Lanes (*sines)[LANES]; /* [kind][row][mode]; symmetric, zero-padded */
    const Lanes (*off)[2];       /* the off-diagonal of each mode's system */
    const Lanes *pivots;         /* [state][kind][column]: its inverse pivots */
    const double (*coupling)[2]; /* [state]: the diagonal and off-diagonal of E */
    double *lines;               /* [separator][state][column] */
    Lanes *modes;                /* scratch: [column] */
    double *edges;               /* scratch: two rows */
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

static inline double dot(const Lanes a, const Lanes b) {
    Vector products = {0};
    EACH_PART products += a[m] * b[m];
    double parts[WIDTH];
    memcpy(parts, &products, sizeof parts);
    for (int half = WIDTH / 2; half > 0; half /= 2)
        for (int i = 0; i < half; i++) parts[i] += parts[i + half];
    return parts[0];
}

/* Solve one band. Without `out`, leave its first and last rows in `edges`. With `out`, first add
   `edges` to those rows of the right-hand side, and write the whole solution. */
static inline __attribute__((always_inline)) void
band(const Plan *plan, int state, const int64_t width, const double *restrict rhs,
     double *restrict out) {
    const int64_t n = plan->length, kind = width - plan->narrowest;
    const Lanes *restrict sines = plan->sines[kind];
    const Lanes *restrict pivots = plan->pivots + (2 * state + kind) * n;
    const Vector *restrict off = plan->off[state][kind];
    Lanes *restrict modes = plan->modes;
    double *restrict first = plan->edges, *restrict last = plan->edges + n;

    Lanes z = {0};
    for (int64_t x = 0; x < n; x++) {
        Lanes f = {0};
        __builtin_prefetch(rhs + (x + 16) * width), __builtin_prefetch(rhs + (x + 16) * width + 8);
        if (out) EACH_PART f[m] = first[x] * sines[0][m] + last[x] * sines[width - 1][m];
        EACH_ROW EACH_PART f[m] += rhs[x * width + j] * sines[j][m];
        EACH_PART modes[x][m] = z[m] = (f[m] - off[m] * z[m]) * pivots[x][m];
    }
    EACH_PART z[m] = (Vector){0};
    for (int64_t x = n - 1; x >= 0; x--) {
        EACH_PART z[m] = modes[x][m] - off[m] * pivots[x][m] * z[m];
        if (out) EACH_PART modes[x][m] = z[m];
        else first[x] = dot(z, sines[0]), last[x] = dot(z, sines[width - 1]);
    }
    for (int64_t x = 0; out && x < n; x++) {
        Lanes u = {0};
        EACH_ROW EACH_PART u[m] += ((const double *)modes[x])[j] * sines[j][m];
        /* A whole vector spills into the next column, which is written next. */
        if ((n - x) * width >= LANES) EACH_PART ((Vector *)(out + x * width))[m] = u[m];
        else EACH_ROW out[x * width + j] = u[j / WIDTH][j % WIDTH];
    }
}

/* The usual widths get code of their own, with the loops over rows unrolled. */
#define BAND(width, ...) \
    (width == 15 ? band(plan, state, 15, __VA_ARGS__) : \
     width == 16 ? band(plan, state, 16, __VA_ARGS__) : \
     width == 14 ? band(plan, state, 14, __VA_ARGS__) : band(plan, state, width, __VA_ARGS__))

/* Eliminate the bands, leaving the right-hand side of the separators in `lines`. */
void eliminate(const Plan *plan, const double *rhs) {
    const int64_t n = plan->length;
    for (int state = 0; state < 2; state++) {
        double *line = plan->lines + state * n;
        for (int64_t s = 0; s < plan->separators; s++, rhs += n)
            memcpy(line + 2 * n * s, rhs, n * sizeof *rhs);
        for (int64_t s = 0; s < plan->separators - 1; s++, line += 2 * n) {
            if (plan->widths[s] == 0) continue;
            BAND(plan->widths[s], rhs, 0);
            couple(n, plan->coupling[state], plan->edges, line, line);
            couple(n, plan->coupling[state], plan->edges + n, line + 2 * n, line + 2 * n);
            rhs += n * plan->widths[s];
        }
    }
}

/* With the separators solved in `lines`, solve the bands between them. */
void substitute(const Plan *plan, const double *rhs, double *out) {
    const int64_t n = plan->length;
    for (int state = 0; state < 2; state++) {
        const double *line = plan->lines + state * n;
        int64_t at = state * plan->nodes;
        for (int64_t s = 0; s < plan->separators; s++, at += n)
            memcpy(out + at, line + 2 * n * s, n * sizeof *out);
        for (int64_t s = 0; s < plan->separators - 1; s++, line += 2 * n) {
            if (plan->widths[s] == 0) continue;
            couple(n, plan->coupling[state], line, 0, plan->edges);
            couple(n, plan->coupling[state], line + 2 * n, 0, plan->edges + n);
            BAND(plan->widths[s], rhs + at, out + at);
            at += n * plan->widths[s];
        }
    }
}

/* Solve, in place, the tridiagonal system down each column of u. */
void tridiagonal(int64_t rows, int64_t n, const double *restrict off,
                 const double *restrict pivots, double *restrict u) {
    for (int64_t i = 0; i < n; i++) u[i] *= pivots[i];
    for (int64_t at = n; at < rows * n; at += n)
        for (int64_t i = at; i < at + n; i++) u[i] = (u[i] - off[i - n] * u[i - n]) * pivots[i];
    for (int64_t at = (rows - 2) * n; at >= 0; at -= n)
        for (int64_t i = at; i < at + n; i++) u[i] -= off[i] * pivots[i] * u[i + n];
}
