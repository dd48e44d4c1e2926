/* The elimination tree, and the passes over the factor. See fronts.py. */

/* Group the first `count` of `size` unknowns into fronts, from the symmetric pattern in CSR form.
   Writes the last unknown of each one's front to `top`, and to `below` how many later unknowns its
   column of the factor reaches. A front joins its parent if that stores at most `slack` zeros
   more than it saves in gathering. */
void analyse(int64_t size, int64_t count, const int32_t *starts, const int32_t *columns,
             int64_t slack, int32_t *top, int32_t *below, int32_t *parent, int32_t *seen) {
    for (int32_t i = 0; i < size; i++) {
        parent[i] = size, seen[i] = i, below[i] = 0;
        for (int32_t entry = starts[i]; entry < starts[i + 1]; entry++)
            for (int32_t j = columns[entry]; j < i && seen[j] != i; j = parent[j]) {
                if (parent[j] == size) parent[j] = i;
                below[j]++, seen[j] = i;
            }
    }
    int32_t *width = seen;
    for (int32_t i = 0; i < count; i++) width[i] = 1, top[i] = i;
    for (int32_t i = 0; i < count; i++) {
        const int32_t up = parent[i];
        if (up >= count) continue;
        const int64_t zeros = (int64_t)width[i] * (width[up] + below[up] - below[i]);
        if (zeros <= slack + below[i]) top[i] = up, width[up] += width[i];
    }
    for (int32_t i = count - 1; i >= 0; i--) top[i] = top[top[i]];
}

/* A panel is stored in the order in which a pass reads it: by blocks of 4 rows, then of 2 and of 1,
   and in each block by groups of PAD columns. Zeros fill up the last group. */
#define PAD 4
typedef double Four __attribute__((vector_size(8 * PAD), aligned(8), may_alias));

/* A row of the table in fronts.py. The last four say where the front's parts start. */
typedef struct { int64_t first, pivots, reach, border, inverse, lower, upper; } Front;
typedef struct {
    int64_t count;
    const Front *fronts;
    const int32_t *borders;
    const double *inverses, *couplings;
    double *work, *scratch;
} Factor;

INLINE int64_t padded(int64_t count) { return (count + PAD - 1) / PAD * PAD; }

/* From a matrix in the order of C, to a panel that is still 0. */
void pack(const double *matrix, int64_t rows, int64_t columns, double *panel) {
    for (int64_t first = 0, block = 4; first < rows; first += block) {
        while (first + block > rows) block /= 2;
        for (int64_t r = 0; r < block; r++)
            for (int64_t j = 0; j < columns; j++)
                panel[first * padded(columns) + block * (j - j % PAD) + r * PAD + j % PAD] =
                    matrix[(first + r) * columns + j];
    }
}

/* out += the rows of the panel, times the weights. */
INLINE void add_rows(const int rows, const double *panel, int64_t width, const double *weights,
                     double *restrict out) {
    double w[4];
    UNROLL for (int r = 0; r < rows; r++) w[r] = weights[r];
    for (int64_t j = 0; j < width; j += PAD) {
        Four sum = *(Four *)(out + j);
        UNROLL for (int r = 0; r < rows; r++) sum += w[r] * *(const Four *)(panel + rows * j + r * PAD);
        *(Four *)(out + j) = sum;
    }
}

/* out += each row of the panel times the vector. */
INLINE void dot_rows(const int rows, const double *panel, int64_t width, const double *vector,
                     double *restrict out) {
    Four sums[4] = {{0}};
    for (int64_t j = width - PAD; j >= 0; j -= PAD)
        UNROLL for (int r = 0; r < rows; r++)
            sums[r] += *(const Four *)(panel + rows * j + r * PAD) * *(const Four *)(vector + j);
    UNROLL for (int r = 0; r < rows; r++)
        out[r] += (sums[r][0] + sums[r][1]) + (sums[r][2] + sums[r][3]);
}

/* out = panelᵀ x, from the first row up, as a pass forward reads the memory. */
INLINE void times_transpose(const double *panel, int64_t rows, int64_t width, const double *x,
                            double *out) {
    for (int64_t j = 0; j < width; j += PAD) *(Four *)(out + j) = (Four){0};
    int64_t r = 0;
    for (; r + 4 <= rows; r += 4) add_rows(4, panel + r * width, width, x + r, out);
    if (rows & 2) add_rows(2, panel + r * width, width, x + r, out), r += 2;
    if (rows & 1) add_rows(1, panel + r * width, width, x + r, out);
}

/* out += panel x, from the last row down, as a pass backward reads the memory. */
INLINE void add_product(const double *panel, int64_t rows, int64_t width, const double *x,
                        double *out) {
    int64_t r = rows;
    if (rows & 1) r -= 1, dot_rows(1, panel + r * width, width, x, out + r);
    if (rows & 2) r -= 2, dot_rows(2, panel + r * width, width, x, out + r);
    while (r) r -= 4, dot_rows(4, panel + r * width, width, x, out + r);
}

void forward(const Factor *factor, int transposed) {
    double *work = factor->work, *scratch = factor->scratch;
    for (const Front *f = factor->fronts; f < factor->fronts + factor->count; f++) {
        const int32_t *border = factor->borders + f->border;
        double *pivots = work + f->first;
        const double *panel = factor->couplings + (transposed ? f->upper : f->lower);
        times_transpose(panel, f->pivots, padded(f->reach), pivots, scratch);
        for (int64_t j = 0; j < f->reach; j++) work[border[j]] += scratch[j];
        if (transposed) {
            times_transpose(factor->inverses + f->inverse, f->pivots, padded(f->pivots), pivots, scratch);
            for (int64_t r = 0; r < f->pivots; r++) pivots[r] = scratch[r];
        }
    }
}

void backward(const Factor *factor, int transposed) {
    double *work = factor->work, *scratch = factor->scratch;
    for (const Front *f = factor->fronts + factor->count; f-- > factor->fronts;) {
        const int32_t *border = factor->borders + f->border;
        double *pivots = work + f->first;
        if (!transposed) {
            *(Four *)(scratch + padded(f->pivots) - PAD) = (Four){0};
            for (int64_t r = 0; r < f->pivots; r++) scratch[r] = pivots[r], pivots[r] = 0;
            add_product(factor->inverses + f->inverse, f->pivots, padded(f->pivots), scratch, pivots);
        }
        for (int64_t j = 0; j < padded(f->reach); j += PAD)
            *(Four *)(scratch + j) = (Four){work[border[j]], work[border[j + 1]],
                                            work[border[j + 2]], work[border[j + 3]]};
        const double *panel = factor->couplings + (transposed ? f->lower : f->upper);
        add_product(panel, f->pivots, padded(f->reach), scratch, pivots);
    }
}

/* The transposed solve for many right-hand sides. An unknown then has `many` values side by side, a
   multiple of WIDE. Each block of a panel is read from memory once, and then from the cache. */
#ifdef __AVX512F__
#define WIDE 8
#else
#define WIDE 4
#endif
typedef double Wide __attribute__((vector_size(8 * WIDE), aligned(8), may_alias));

/* With `spreads`, row `places[j]` of y gains Σ_r panel[r, j] x[r]. Without, x[r] gains Σ_j of the
   panel times that row. No places stand for j itself. */
INLINE void block_for_many(const int rows, const int spreads, const double *panel, int64_t columns,
                           const int32_t *places, double *x, double *y, int64_t many) {
    for (int64_t k = 0; k < many; k += WIDE) {
        Wide own[4];
        UNROLL for (int r = 0; r < rows; r++) own[r] = *(Wide *)(x + r * many + k);
        for (int64_t j = 0; j < columns; j++) {
            const double *entries = panel + rows * (j & -PAD) + j % PAD;
            Wide *other = (Wide *)(y + (places ? places[j] : j) * many + k), sum = *other;
            UNROLL for (int r = 0; r < rows; r++)
                if (spreads) sum += entries[r * PAD] * own[r];
                else own[r] += entries[r * PAD] * sum;
            if (spreads) *other = sum;
        }
        if (!spreads) UNROLL for (int r = 0; r < rows; r++) *(Wide *)(x + r * many + k) = own[r];
    }
}

INLINE void panel_for_many(const int spreads, const double *panel, int64_t rows, int64_t columns,
                           const int32_t *places, double *x, double *y, int64_t many) {
    const int64_t width = padded(columns);
    int64_t r = 0;
    for (; r + 4 <= rows; r += 4)
        block_for_many(4, spreads, panel + r * width, columns, places, x + r * many, y, many);
    if (rows & 2)
        block_for_many(2, spreads, panel + r * width, columns, places, x + r * many, y, many), r += 2;
    if (rows & 1) block_for_many(1, spreads, panel + r * width, columns, places, x + r * many, y, many);
}

void forward_many(const Factor *factor, int many) {
    for (const Front *f = factor->fronts; f < factor->fronts + factor->count; f++) {
        double *pivots = factor->work + f->first * many, *given = factor->scratch;
        for (int64_t i = 0; i < f->pivots * many; i++) given[i] = pivots[i], pivots[i] = 0;
        panel_for_many(1, factor->couplings + f->upper, f->pivots, f->reach, factor->borders + f->border,
                       given, factor->work, many);
        panel_for_many(1, factor->inverses + f->inverse, f->pivots, f->pivots, 0, given, pivots, many);
    }
}

void backward_many(const Factor *factor, int many) {
    for (const Front *f = factor->fronts + factor->count; f-- > factor->fronts;)
        panel_for_many(0, factor->couplings + f->lower, f->pivots, f->reach, factor->borders + f->border,
                       factor->work + f->first * many, factor->work, many);
}
