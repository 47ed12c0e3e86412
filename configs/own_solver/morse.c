/* A damped Morse oscillator, x'' + 0.3 x' + (1 - e^-x) e^-x = f, as an outside program.
 *
 *     cc -O2 morse.c -o morse -lm
 *     ./morse FIELD TRACE
 *
 * It takes one Runge-Kutta step for every two rows of the field's table. */
#include <math.h>
#include <stdio.h>

static double acceleration(double f, double x, double v) {
    return f - 0.3 * v + expm1(-x) * exp(-x);
}

static int next_row(FILE *table, double *t, double *f) {
    char line[256];
    while (fgets(line, sizeof line, table))
        if (sscanf(line, "%lf %lf", t, f) == 2) return 1;
    return 0;
}

int main(int argc, char **argv) {
    FILE *field = argc == 3 ? fopen(argv[1], "r") : NULL;
    FILE *trace = field ? fopen(argv[2], "w") : NULL;
    double t0, t1, t2, f0, f1, f2, x = 0, v = 0;
    if (!trace || !next_row(field, &t0, &f0)) {
        fprintf(stderr, "usage: morse FIELD TRACE\n");
        return 2;
    }
    fprintf(trace, "# t x\n%.12f %.16e\n", t0, x);
    for (; next_row(field, &t1, &f1) && next_row(field, &t2, &f2); t0 = t2, f0 = f2) {
        double h = t2 - t0;
        double a1 = acceleration(f0, x, v), v2 = v + h / 2 * a1;
        double a2 = acceleration(f1, x + h / 2 * v, v2), v3 = v + h / 2 * a2;
        double a3 = acceleration(f1, x + h / 2 * v2, v3), v4 = v + h * a3;
        double a4 = acceleration(f2, x + h * v3, v4);
        x += h / 6 * (v + 2 * (v2 + v3) + v4);
        v += h / 6 * (a1 + 2 * (a2 + a3) + a4);
        fprintf(trace, "%.12f %.16e\n", t2, x);
    }
    return fclose(trace) != 0;
}
