/* The loop that a careful user would otherwise write: Runge-Kutta 4 on the Bloch vectors of the
 * Rice-Mele chain, dr/dt = w x r - GAMMA (r + w/|w|) with w = 2h(k - A), and k innermost.
 *
 * Usage: baseline STEPS. It prints k-steps per second of CPU time, and then the summed current, so
 * that no work can be optimised away. */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

enum { NK = 800, STEPS_PER_SAMPLE = 10 };
static const double HX = 1, HY = 0.5, HZ = 0.1, GAMMA = 0.01, DT = 0.01;
static double cos_k[NK], sin_k[NK], x[NK], y[NK], z[NK];
static double last_pull[NK]; /* a step begins with the pull on which the one before ended */

typedef struct { double x, y, z; } vec;
typedef struct { double cos, sin; } phase;

static phase phase_at(double t) {
    double a = 1e-4 * cos(t);
    return (phase){cos(a / 2), sin(a / 2)};
}

static inline vec field(int k, phase a) {
    return (vec){-2 * HX * (cos_k[k] * a.cos + sin_k[k] * a.sin),
                 -2 * HY * (sin_k[k] * a.cos - cos_k[k] * a.sin), -2 * HZ};
}

static inline double pull(vec w) { return -GAMMA / sqrt(w.x * w.x + w.y * w.y + w.z * w.z); }

static inline vec plus(vec r, double dt, vec d) {
    return (vec){r.x + dt * d.x, r.y + dt * d.y, r.z + dt * d.z};
}

static inline vec slope(vec w, double p, vec r) {
    return (vec){w.y * r.z - w.z * r.y - GAMMA * r.x + p * w.x,
                 w.z * r.x - w.x * r.z - GAMMA * r.y + p * w.y,
                 w.x * r.y - w.y * r.x - GAMMA * r.z + p * w.z};
}

static double current(phase a) {
    double sum = 0;
    for (int k = 0; k < NK; k++) {
        vec w = field(k, a);
        sum += w.x * y[k] * HY / (4 * HX) - w.y * x[k] * HX / (4 * HY);
    }
    return sum;
}

static void step(phase start, phase middle, phase end) {
    for (int k = 0; k < NK; k++) {
        vec r = {x[k], y[k], z[k]}, w1 = field(k, middle), w2 = field(k, end);
        double p1 = pull(w1), p2 = pull(w2);
        vec k1 = slope(field(k, start), last_pull[k], r);
        vec k2 = slope(w1, p1, plus(r, DT / 2, k1));
        vec k3 = slope(w1, p1, plus(r, DT / 2, k2));
        vec k4 = slope(w2, p2, plus(r, DT, k3));
        r = plus(r, DT / 6, plus(plus(k1, 2, plus(k2, 1, k3)), 1, k4));
        x[k] = r.x, y[k] = r.y, z[k] = r.z, last_pull[k] = p2;
    }
}

int main(int argc, char **argv) {
    if (argc != 2) return 2;
    for (int k = 0; k < NK; k++) {
        cos_k[k] = cos(M_PI * k / NK), sin_k[k] = sin(M_PI * k / NK);
        vec w = field(k, (phase){1, 0}), r = plus((vec){0, 0, 0}, pull(w) / GAMMA, w);
        x[k] = r.x, y[k] = r.y, z[k] = r.z, last_pull[k] = pull(w);
    }
    int steps = atoi(argv[1]);
    double sum = 0;
    clock_t began = clock();
    for (int n = 0; n < steps; n++) {
        phase start = phase_at(n * DT);
        if (n % STEPS_PER_SAMPLE == 0) sum += current(start);
        step(start, phase_at((n + 0.5) * DT), phase_at((n + 1) * DT));
    }
    printf("%e %e\n", (double)steps * NK * CLOCKS_PER_SEC / (clock() - began), sum);
    return 0;
}
