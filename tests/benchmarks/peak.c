/* The processor's peak: independent fused multiply-adds on full vectors. Prints GFLOP/s. */
#include <stdio.h>
#include <time.h>

typedef double lanes __attribute__((vector_size(32)));

int main(int argc, char **argv) {
    enum { CHAINS = 12, ROUNDS = 200000000 };
    lanes x[CHAINS], a = {0.999, 0.999, 0.999, 0.999}, b = a * argc;
    for (int j = 0; j < CHAINS; j++) x[j] = b * (double)j;
    clock_t began = clock();
    for (long i = 0; i < ROUNDS; i++)
#pragma GCC unroll 12
        for (int j = 0; j < CHAINS; j++) x[j] = x[j] * a + b;
    double seconds = (double)(clock() - began) / CLOCKS_PER_SEC, sum = 0;
    for (int j = 0; j < CHAINS; j++) sum += x[j][0] + x[j][1] + x[j][2] + x[j][3];
    printf("%f\n", sum > 0 ? 8.0 * CHAINS * ROUNDS / seconds / 1e9 : 0);
    return 0;
}
