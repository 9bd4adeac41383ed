/* Steady diffusion, -T'' = q(x) with T(0) = T(1) = 0, by finite differences.
 * Usage: solver INPUT OUTPUT. Reads q at even points, and writes T at x = 0.1, 0.2 ... 0.9. */
#include <stdio.h>

enum { MOST = 100000, SENSORS = 9 };
static double q[MOST], t[MOST];

int main(int argc, char **argv) {
    FILE *in = argc == 3 ? fopen(argv[1], "r") : NULL;
    int n = 0;
    while (in && n < MOST && fscanf(in, "%lf", &q[n]) == 1) n++;
    if (n < 3 || n == MOST) {
        fprintf(stderr, "usage: solver INPUT OUTPUT, with 3 to %d numbers in INPUT\n", MOST - 1);
        return 1;
    }

    /* March from the left with zero slope, then add the line that makes T(1) = 0. */
    double h = 1.0 / (n - 1);
    for (int i = 1; i < n - 1; i++) t[i + 1] = 2 * t[i] - t[i - 1] - h * h * q[i];

    FILE *out = fopen(argv[2], "w");
    if (!out) {
        perror(argv[2]);
        return 1;
    }
    for (int k = 1; k <= SENSORS; k++) {
        double x = k / (SENSORS + 1.0);
        int i = (int)(x / h);
        /* All 17 digits: the search for the posterior mode takes differences of these. */
        fprintf(out, "%.17g\n", t[i] + (x / h - i) * (t[i + 1] - t[i]) - x * t[n - 1]);
    }
    return fclose(out) != 0;
}
