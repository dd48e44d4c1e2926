/* A projected step for one block of controls, over all the time steps of a policy.

   At each node, maximise g.s - s.W s / 2 over the admissible u + s. W is diagonal: the size of the
   block's scale over the step length, plus the control's curvature where that is positive.
   The sums are weighted by m: the step's slope, its squared size, and its curvature. */

#define NEXT (at++, at[-1].first + step * at[-1].stride)

/* `out` may be the gradient, or the control itself. */
typedef struct { double lower, upper; const double *inside, *u, *g, *h; double *out; } Control;

/* One control at some nodes: its bounds, value, gradient, curvature, W and new value. */
typedef struct { Vector lower, upper, u, g, h, w, v; } Local;

/* With the step that ignores a joint bound. An infinite curvature, as that of u^1.5 at 0, would
   allow no step at all, and so is left out. */
INLINE Local stepped(const Control *control, int64_t i, int count, Vector damping) {
    const Mask inside = load(control->inside + i, count) > 0;
    const Vector h = load(control->h + i, count);
    Local c = {choose(inside, all(control->lower), all(0)), choose(inside, all(control->upper), all(0))};
    c.u = load(control->u + i, count), c.g = load(control->g + i, count);
    c.h = choose((h > 0) & (h < 1e100), h, all(0));
    c.w = damping + c.h;
    c.v = clip(c.u + c.g / c.w, c.lower, c.upper);
    return c;
}

/* Where a + b > cap, move to the best point on the line a + b = cap. */
INLINE void onto_line(Local *a, Local *b, Vector cap) {
    const Mask over = a->v + b->v > cap;
    const Vector along = (b->g - a->g + b->w * b->u + a->w * (cap - a->u)) / (a->w + b->w);
    const Vector edge = clip(clip(along, cap - a->upper, cap - a->lower), b->lower, b->upper);
    a->v = choose(over, clip(cap - edge, a->lower, a->upper), a->v);
    b->v = choose(over, edge, b->v);
}

/* The same for more controls, on the plane sum(v) = cap. With its price mu, s = (g - mu) / w; that
   is written in differences of g, because w may be tiny. Each round solves for the controls that
   are still free, and fixes those beyond their bounds on the side in excess (Bitran and Hax). */
APART void onto_plane(int size, Local *c, Vector cap) {
    Vector sum = all(0), wanted[size];
    for (int a = 0; a < size; a++) sum += c[a].v;
    Mask is_free[size];
    for (int a = 0; a < size; a++) is_free[a] = sum > cap;
    for (int round = 0; round < size; round++) {
        Vector room = cap, softness = all(0), excess = -cap;
        for (int a = 0; a < size; a++) {
            room -= choose(is_free[a], c[a].u, c[a].v);
            softness += choose(is_free[a], 1 / c[a].w, all(0));
        }
        for (int a = 0; a < size; a++) {
            Vector pull = room;
            for (int b = 0; b < size; b++) pull += choose(is_free[b], (c[a].g - c[b].g) / c[b].w, all(0));
            wanted[a] = c[a].u + pull / (c[a].w * softness);
            excess += c[a].v = choose(is_free[a], clip(wanted[a], c[a].lower, c[a].upper), c[a].v);
        }
        for (int a = 0; a < size; a++)
            is_free[a] &= ~(((excess >= 0) & (wanted[a] < c[a].v)) | ((excess <= 0) & (wanted[a] > c[a].v)));
    }
}

INLINE void read_controls(Control *controls, const int size, const Argument *at, int64_t step) {
    UNROLL for (int a = 0; a < size; a++) {
        Control *c = controls + a;
        c->lower = *NEXT, c->upper = *NEXT, c->inside = NEXT;
        c->u = NEXT, c->g = NEXT, c->h = NEXT, c->out = NEXT;
    }
}

INLINE void ascend_block(int64_t n, const Argument *at, int64_t step, const int size) {
    const double *weights = NEXT, *scale = NEXT, damping = 1 / *NEXT, cap = *NEXT;
    double *sums = NEXT;
    Control controls[size];
    read_controls(controls, size, at, step);
    Vector slope = all(0), squared = all(0), bend = all(0);
    for (int64_t i = 0; i < n; i += WIDTH) {
        const int count = n - i < WIDTH ? n - i : WIDTH;
        const Vector m = only(count, load(weights + i, count));
        const Vector metric = larger(v_abs(load(scale + i, count)), all(1e-100));
        Local c[size];
        UNROLL for (int a = 0; a < size; a++) c[a] = stepped(controls + a, i, count, damping * metric);
        if (size == 2) onto_line(c, c + 1, all(cap));
        if (size > 2) onto_plane(size, c, all(cap));
        UNROLL for (int a = 0; a < size; a++) {
            const Vector s = c[a].v - c[a].u;
            slope += m * c[a].g * s, squared += m * metric * s * s, bend += m * c[a].h * s * s;
            store(controls[a].out + i, count, c[a].v);
        }
    }
    sums[0] += sum_of(slope), sums[1] += sum_of(squared), sums[2] += sum_of(bend);
}

/* The first argument is the size of the block. The usual sizes get code of their own. */
void ascend(int64_t n, const Argument *at, int64_t steps) {
    const int size = *at->first;
    for (int64_t step = 0; step < steps; step++) {
        if (size == 1) ascend_block(n, at + 1, step, 1);
        else if (size == 2) ascend_block(n, at + 1, step, 2);
        else ascend_block(n, at + 1, step, size);
    }
}

/* For rules.py: the same step with W = h, for groups of nodes over one period. Each has a cap of its
   own, and adds what a higher one would gain to its price. The sums are the slope and the curvature. */
INLINE void settle_block(int64_t n, const Argument *at, int64_t step, int64_t longer, const int size) {
    const double *areas = NEXT, duration = *NEXT, *caps = at[0].first + longer * at[0].stride;
    double *prices = at[1].first + longer * at[1].stride, *sums = at[2].first;
    Control controls[size];
    read_controls(controls, size, at + 3, step);
    Vector slope = all(0), bend = all(0);
    for (int64_t i = 0; i < n; i += WIDTH) {
        const int count = n - i < WIDTH ? n - i : WIDTH;
        const Vector m = only(count, load(areas + i, count)), cap = load(caps + i, count);
        Local c[size];
        Vector wanted = all(0), price = all(0);
        UNROLL for (int a = 0; a < size; a++)
            c[a] = stepped(controls + a, i, count, all(1e-150)), wanted += c[a].v;
        if (size == 1) c->v = choose(wanted > cap, larger(cap, c->lower), wanted);
        if (size == 2) onto_line(c, c + 1, cap);
        if (size > 2) onto_plane(size, c, cap);
        UNROLL for (int a = 0; a < size; a++) {
            const Vector s = c[a].v - c[a].u, pull = c[a].g - c[a].w * s;
            price = choose((wanted > cap) & (c[a].v < c[a].upper) & (pull > price), pull, price);
            slope += m * c[a].g * s, bend += m * c[a].h * s * s;
            store(controls[a].out + i, count, c[a].v);
        }
        store(prices + i, count, load(prices + i, count) + duration * price);
    }
    sums[0] += duration * sum_of(slope), sums[1] += duration * sum_of(bend);
}

/* The first arguments are the size of the block, and how many periods share a row of the caps. */
void settle(int64_t n, const Argument *at, int64_t periods) {
    const int size = *at[0].first;
    const int64_t ratio = *at[1].first;
    for (int64_t step = 0; step < periods; step++) {
        if (size == 1) settle_block(n, at + 2, step, step / ratio, 1);
        else if (size == 2) settle_block(n, at + 2, step, step / ratio, 2);
        else settle_block(n, at + 2, step, step / ratio, size);
    }
}
