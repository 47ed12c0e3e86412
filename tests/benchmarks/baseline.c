/* The loop that a user would otherwise write: Runge-Kutta 4 on the Bloch vectors of the Rice-Mele
 * chain, k innermost, under a probe and a test function.
 *
 * Usage: baseline EVOLUTIONS STEPS. It prints a checksum, so that no work can be optimised away. */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

#define NK 800
static const double HX = 1, HY = 0.5, HZ = 0.1, GAMMA = 0.01, DT = 0.1;
static double ck[NK], sk[NK], x[NK], y[NK], z[NK];

typedef struct { double x, y, z; } vec;

static inline vec field_at(int k, double c, double s) {
    return (vec){-HX * (ck[k] * c + sk[k] * s), -HY * (sk[k] * c - ck[k] * s), -HZ};
}

static inline vec slope(vec h, vec r, double w, vec d) {
    double n = 1 / sqrt(h.x * h.x + h.y * h.y + h.z * h.z);
    r = (vec){r.x + w * d.x, r.y + w * d.y, r.z + w * d.z};
    return (vec){2 * (h.y * r.z - h.z * r.y) - GAMMA * (r.x + h.x * n),
                 2 * (h.z * r.x - h.x * r.z) - GAMMA * (r.y + h.y * n),
                 2 * (h.x * r.y - h.y * r.x) - GAMMA * (r.z + h.z * n)};
}

static double potential(double t, double omega) {
    return 1e-2 * exp(-2 * t * t) + 1e-4 * cos(omega * t);
}

static double evolve(double omega, int steps) {
    double sum = 0;
    for (int k = 0; k < NK; k++) {
        vec h = field_at(k, 1, 0);
        double n = -1 / sqrt(h.x * h.x + h.y * h.y + h.z * h.z);
        x[k] = n * h.x, y[k] = n * h.y, z[k] = n * h.z;
    }
    for (int i = 0; i < steps; i++) {
        double c[3], s[3], current = 0;
        for (int j = 0; j < 3; j++) {
            double a = potential((i - steps / 2 + 0.5 * j) * DT, omega);
            c[j] = cos(a / 2), s[j] = sin(a / 2);
        }
        for (int k = 0; k < NK; k++) {
            vec r = {x[k], y[k], z[k]}, mid = field_at(k, c[1], s[1]), end = field_at(k, c[2], s[2]);
            vec k1 = slope(field_at(k, c[0], s[0]), r, 0, r);
            vec k2 = slope(mid, r, DT / 2, k1);
            vec k3 = slope(mid, r, DT / 2, k2);
            vec k4 = slope(end, r, DT, k3);
            x[k] += DT / 6 * (k1.x + 2 * (k2.x + k3.x) + k4.x);
            y[k] += DT / 6 * (k1.y + 2 * (k2.y + k3.y) + k4.y);
            z[k] += DT / 6 * (k1.z + 2 * (k2.z + k3.z) + k4.z);
            current += y[k] * end.x * HY / HX - x[k] * end.y * HX / HY;
        }
        sum += fabs(current) / (2 * NK);
    }
    return sum;
}

int main(int argc, char **argv) {
    if (argc != 3) return 2;
    for (int k = 0; k < NK; k++) ck[k] = cos(M_PI * k / NK), sk[k] = sin(M_PI * k / NK);
    double sum = 0;
    for (int e = 0; e < atoi(argv[1]); e++) sum += evolve(0.01 * (e / 8), atoi(argv[2]));
    printf("%.6e\n", sum);
    return 0;
}
