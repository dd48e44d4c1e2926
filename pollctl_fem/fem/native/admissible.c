/* One fused pass over one time step of a policy: three rows of n nodes, for c, tau and xi.
   Sums are weighted by m, and come in pairs: for (c, tau), and for xi. */
#include <math.h>
#include <stdint.h>

/* As in loops.py: an array, and how many doubles lie between its time steps. */
typedef struct { double *first; int64_t stride; } Argument;
#define NEXT (at++, at[-1].first + step * at[-1].stride)

static inline double larger(double a, double b) { return a > b ? a : b; }
static inline double clip(double x, double high) { return x < 0 ? 0 : x > high ? high : x; }

/* Maximise g.s - s.W s / 2 over the admissible u + s, where W is diagonal: the larger of the
   state and 0 over the step length, plus the larger of the curvature and 0. `out` may be g. */
void ascend(int64_t n, const Argument *at, int64_t step) {
    const double *m = NEXT, *inside = NEXT, *bounds = NEXT, *u = NEXT, *g = NEXT, *states = NEXT;
    const double *hc = NEXT, *ht = NEXT, *hx = NEXT, *lengths = NEXT;
    double *out = NEXT, *sums = NEXT;
    const double cap = bounds[0], top = bounds[1];
    const double a = 1 / lengths[0], b = 1 / lengths[1];
    double slope0 = 0, slope1 = 0, size0 = 0, size1 = 0, bend0 = 0, bend1 = 0;
    #pragma omp simd reduction(+: slope0, slope1, size0, size1, bend0, bend1)
    for (int64_t i = 0; i < n; i++) {
        const double c0 = u[i], t0 = u[n + i], x0 = u[2 * n + i];
        const double gc = g[i], gt = g[n + i], gx = g[2 * n + i];
        const double k = larger(states[i], 1e-100), p = larger(states[n + i], 1e-100);
        const double bc = larger(hc[i], 0), bt = larger(ht[i], 0), bx = larger(hx[i], 0);
        const double wc = a * k + bc, wt = a * k + bt, wx = b * p + bx;

        const double free_c = larger(c0 + gc / wc, 0), free_t = larger(t0 + gt / wt, 0) * inside[i];
        const double edge_t = clip((gt - gc + wt * t0 + wc * (cap - c0)) / (wc + wt), cap * inside[i]);
        const double c = free_c + free_t > cap ? cap - edge_t : free_c;
        const double t = free_c + free_t > cap ? edge_t : free_t;
        const double x = clip(x0 + gx / wx, top * inside[i]);

        const double sc = c - c0, st = t - t0, sx = x - x0;
        slope0 += m[i] * (gc * sc + gt * st), slope1 += m[i] * gx * sx;
        size0 += m[i] * k * (sc * sc + st * st), size1 += m[i] * p * sx * sx;
        bend0 += m[i] * (bc * sc * sc + bt * st * st), bend1 += m[i] * bx * sx * sx;
        out[i] = c, out[n + i] = t, out[2 * n + i] = x;
    }
    sums[0] += slope0, sums[1] += slope1, sums[2] += size0, sums[3] += size1;
    sums[4] += bend0, sums[5] += bend1;
}
