/* The inner loops of cosine.py, which explains the method. */

/* A band's modes are LANES doubles, in PARTS vectors: HALF that are symmetric across the band,
   and HALF that are antisymmetric. */
#define LANES 16
#define HALF (LANES / 2)
#define PARTS (LANES / WIDTH)
#define EACH_PART UNROLL for (int m = 0; m < PARTS; m++)
#define EACH_OF_HALF UNROLL for (int j = 0; j < HALF; j++)
#define SIDE (m >= PARTS / 2) /* of part m: 1 if its modes are antisymmetric */
typedef Vector Lanes[PARTS];

/* Bands come in at most two kinds, whose widths differ by one. */
typedef struct {
    int64_t states, nodes, length, separators, narrowest, system_rows, system_columns;
    int64_t next_row, next_column; /* the doubles between neighbouring nodes of a state */
    const int64_t *widths;
    const Lanes (*sines)[HALF];   /* [kind][row]: the modes at the rows up to the middle, or 0 */
    const Lanes (*shapes)[HALF];  /* [kind][mode]: the same, with the rows in the lanes */
    const Lanes (*off)[2];        /* [state][kind]: the off-diagonal of each mode's system */
    const Lanes *pivots;          /* [state][kind][column]: its inverse pivots */
    const double (*coupling)[2];  /* [state]: the diagonal and off-diagonal of E */
    const Lanes *cosines;         /* [16 modes][half of the columns]: 8 even modes, then 8 odd */
    const double *system_off, *system_pivots;
    double *system;               /* the separators' systems that this rank solves */
    double *lines;                /* [separator][state][column] */
    Lanes *modes;                 /* [state][band][column]: kept between the two passes */
    double *scratch;              /* four rows, padded to whole vectors */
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

/* The lanes of a and b, taken in turn from their first halves, or from their second. */
INLINE Vector interleaved(Vector a, Vector b, const int second) {
    Mask from;
    UNROLL for (int i = 0; i < WIDTH; i++) from[i] = i / 2 + second * WIDTH / 2 + i % 2 * WIDTH;
#ifdef __clang__
    Vector mixed;
    UNROLL for (int i = 0; i < WIDTH; i++) mixed[i] = (i % 2 ? b : a)[from[i] % WIDTH];
    return mixed;
#else
    return __builtin_shuffle(a, b, from);
#endif
}

/* Swap rows and columns, by interleaving the two halves once for each bit of the width. */
INLINE void transpose(Vector square[WIDTH]) {
    UNROLL for (int size = WIDTH / 2; size > 0; size /= 2) {
        Vector mixed[WIDTH];
        UNROLL for (int r = 0; r < WIDTH; r++)
            mixed[r] = interleaved(square[r / 2], square[r / 2 + WIDTH / 2], r % 2);
        UNROLL for (int r = 0; r < WIDTH; r++) square[r] = mixed[r];
    }
}

/* The sum of each row's lanes. Overwrites the square. */
INLINE Vector lane_sums(Vector square[WIDTH]) {
    UNROLL for (int size = WIDTH / 2; size > 0; size /= 2)
        UNROLL for (int r = 0; r < size; r++)
            square[r] = interleaved(square[r], square[r + size], 0) + interleaved(square[r], square[r + size], 1);
    return square[0];
}

/* Read and write some nodes of a row, whose neighbours are `next` apart. */
INLINE Vector read_row(const double *from, int64_t next, int count) {
    if (next == 1) return load(from, count);
    Vector x = all(0);
    UNROLL for (int i = 0; i < WIDTH; i++) x[i] = i < count ? from[i * next] : 0;
    return x;
}

INLINE void write_row(double *to, int64_t next, int count, Vector x) {
    if (next == 1) store(to, count, x);
    else UNROLL for (int i = 0; i < WIDTH; i++) if (i < count) to[i * next] = x[i];
}

/* What one band of one state works with. Each mode's system is solved by Thomas's algorithm. */
#define BAND \
    const int64_t n = plan->length, width = plan->widths[b], kind = width - plan->narrowest; \
    const int64_t next_row = plan->next_row, next_column = plan->next_column; \
    const Lanes *restrict sines = plan->sines[kind]; \
    const Lanes *restrict pivots = plan->pivots + (2 * state + kind) * n; \
    const Vector *restrict off = plan->off[state][kind]; \
    Lanes *restrict modes = plan->modes + (state * (plan->separators - 1) + b) * n; \
    double *restrict first = plan->scratch, *restrict last = plan->scratch + PADDED(n)
#define PADDED(n) ((n) / 8 * 8 + 8)
#define BETWEEN_COLUMNS (next_column == 1 ? width : next_column) /* to go through a band once */
#define COUNT (n - start < WIDTH ? n - start : WIDTH)

/* Take the right-hand side of a band, and leave the first and last rows of its solution in the
   scratch. Symmetric modes see only the sum of two mirrored rows, and the others their difference,
   which halves the work. */
static void first_pass(const Plan *plan, int state, int64_t b, const double *restrict rhs) {
    BAND;
    Lanes z = {0};
    for (int64_t start = 0; start < n; start += WIDTH) {
        const double *column = rhs + start * next_column;
        double folded[LANES][WIDTH];
        EACH_OF_HALF {
            const int64_t row = j < width ? j : 0, mirror = width - 1 - row;
            const Vector near = read_row(column + row * next_row, next_column, COUNT);
            const Vector far = read_row(column + mirror * next_row, next_column, COUNT);
            *(Vector *)folded[j] = (near + far) * (row == mirror ? 0.5 : 1);
            *(Vector *)folded[HALF + j] = near - far;
        }
        for (int64_t r = 0, x = start; r < COUNT; r++, x++) {
            for (int line = 0; line < LANES; line += 8) /* the next band */
                __builtin_prefetch(rhs + (width + 1) * next_row + x * BETWEEN_COLUMNS + line, 0, 2);
            Lanes f = {0};
            EACH_OF_HALF EACH_PART f[m] += folded[SIDE * HALF + j][r] * sines[j][m];
            EACH_PART modes[x][m] = z[m] = f[m] * pivots[x][m] - off[m] * pivots[x][m] * z[m];
        }
    }
    EACH_PART z[m] = all(0);
    for (int64_t start = (n - 1) / WIDTH * WIDTH; start >= 0; start -= WIDTH) {
        Vector at_edge[2][WIDTH] = {0}, sums[2] = {0};
        UNROLL for (int r = WIDTH - 1; r >= 0; r--) {
            const int64_t x = start + r;
            if (x >= n) continue;
            EACH_PART z[m] = modes[x][m] - off[m] * pivots[x][m] * z[m];
            EACH_PART at_edge[SIDE][r] += z[m] * sines[0][m];
        }
        UNROLL for (int side = 0; side < 2; side++) sums[side] = lane_sums(at_edge[side]);
        *(Vector *)(first + start) = sums[0] + sums[1], *(Vector *)(last + start) = sums[0] - sums[1];
    }
}

/* Add the scratch to the first and last rows of the right-hand side, and write the solution. */
static void second_pass(const Plan *plan, int state, int64_t b, double *restrict out) {
    BAND;
    const Lanes *restrict shapes = plan->shapes[kind];
    Lanes z = {0};
    for (int64_t x = 0; x < n; x++) {
        /* The solution goes to memory that is not in the cache. Fetch that while we compute. */
        for (int line = 0; line < LANES; line += 8)
            __builtin_prefetch(out + x * BETWEEN_COLUMNS + line, 1);
        const double edges[2] = {first[x] + last[x], first[x] - last[x]};
        EACH_PART z[m] = edges[SIDE] * sines[0][m] * pivots[x][m] - off[m] * pivots[x][m] * z[m];
        EACH_PART modes[x][m] += z[m];
    }
    EACH_PART z[m] = all(0);
    for (int64_t x = n - 1; x >= 0; x--)
        EACH_PART modes[x][m] = z[m] = modes[x][m] - off[m] * pivots[x][m] * z[m];
    for (int64_t start = 0; start < n; start += WIDTH) {
        Vector halves[PARTS][WIDTH] = {0};
        UNROLL for (int r = 0; r < WIDTH; r++) {
            const double *amounts = (const double *)modes[start + r < n ? start + r : start];
            EACH_OF_HALF EACH_PART halves[m][r] += amounts[SIDE * HALF + j] * shapes[j][m];
        }
        EACH_PART transpose(halves[m]);
        EACH_OF_HALF {
            if (2 * j >= width) continue;
            const Vector even = halves[j / WIDTH][j % WIDTH], odd = halves[(HALF + j) / WIDTH][j % WIDTH];
            double *column = out + start * next_column;
            write_row(column + j * next_row, next_column, COUNT, even + odd);
            write_row(column + (width - 1 - j) * next_row, next_column, COUNT, even - odd);
        }
    }
}

/* Eliminate the bands, leaving the right-hand side of the separators in `lines`. */
void eliminate(const Plan *plan, const double *rhs) {
    const int64_t n = plan->length, next_line = plan->states * n;
    for (int state = 0; state < plan->states; state++) {
        const double *row = rhs + state * plan->nodes;
        double *line = plan->lines + state * n;
        for (int64_t s = 0; s < plan->separators; s++, line += next_line) {
            const int64_t b = s - 1, width = s ? plan->widths[b] : 0;
            for (int64_t start = 0; start < n; start += WIDTH) {
                const double *from = row + width * plan->next_row + start * plan->next_column;
                store(line + start, COUNT, read_row(from, plan->next_column, COUNT));
            }
            if (width) {
                first_pass(plan, state, b, row);
                couple(n, plan->coupling[state], plan->scratch, line - next_line, line - next_line);
                couple(n, plan->coupling[state], plan->scratch + PADDED(n), line, line);
            }
            row += (width + 1) * plan->next_row;
        }
    }
}

/* With the separators solved in `lines`, solve the bands between them. */
void substitute(const Plan *plan, double *out) {
    const int64_t n = plan->length, next_line = plan->states * n;
    for (int state = 0; state < plan->states; state++) {
        double *row = out + state * plan->nodes;
        const double *line = plan->lines + state * n;
        for (int64_t s = 0; s < plan->separators; s++, line += next_line) {
            const int64_t b = s - 1, width = s ? plan->widths[b] : 0;
            if (width) {
                couple(n, plan->coupling[state], line - next_line, 0, plan->scratch);
                couple(n, plan->coupling[state], line, 0, plan->scratch + PADDED(n));
                second_pass(plan, state, b, row);
            }
            for (int64_t start = 0; start < n; start += WIDTH) {
                double *to = row + width * plan->next_row + start * plan->next_column;
                write_row(to, plan->next_column, COUNT, load(line + start, COUNT));
            }
            row += (width + 1) * plan->next_row;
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
    double *lines = plan->lines;
    int64_t left = plan->states * plan->separators;
    for (; left >= 4; left -= 4, lines += 4 * plan->length) transform_lines(plan, lines, 4);
    if (left & 2) transform_lines(plan, lines, 2), lines += 2 * plan->length;
    if (left & 1) transform_lines(plan, lines, 1);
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
