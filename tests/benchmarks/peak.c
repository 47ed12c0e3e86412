/* The processor's peak: independent fused multiply-adds on full vectors. Prints GFLOP/s. */
#include <stdio.h>
#include <time.h>

#ifdef __AVX512F__
#define WIDTH 8
#else
#define WIDTH 4
#endif
typedef double lanes __attribute__((vector_size(8 * WIDTH)));

int main(int argc, char **argv) {
    enum { CHAINS = 12, ROUNDS = 200000000 };
    lanes x[CHAINS], a = (lanes){0} + 0.999, b = a * argc;
    for (int j = 0; j < CHAINS; j++) x[j] = b * (double)j;
    clock_t began = clock();
    for (long i = 0; i < ROUNDS; i++)
#pragma GCC unroll 12
        for (int j = 0; j < CHAINS; j++) x[j] = x[j] * a + b;
    double seconds = (double)(clock() - began) / CLOCKS_PER_SEC, sum = 0;
    for (int j = 0; j < CHAINS; j++)
        for (int i = 0; i < WIDTH; i++) sum += x[j][i];
    printf("%f\n", sum > 0 ? 2.0 * WIDTH * CHAINS * ROUNDS / seconds / 1e9 : 0);
    return 0;
}
