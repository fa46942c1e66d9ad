/* The floor for the sweep: classical Runge-Kutta with a step of 0.5, vectorised across runs, with no error estimate. */
enum { LANES = 32, DAYS = 180 };

static inline void slopes(double b, double s, double g, double S, double E, double I, double *k) {
    double infection = b * S * I * 1e-6, onset = s * E;
    k[0] = -infection;
    k[1] = infection - onset;
    k[2] = onset - g * I;
}

/* `runs` is a multiple of LANES; `out` is runs by 181. */
void sweep(long runs, const double *beta, const double *sigma, const double *gamma, double *restrict out) {
    const double h = 0.5;
    for (long first = 0; first < runs; first += LANES) {
        double S[LANES], E[LANES], I[LANES], saved[DAYS + 1][LANES];
        for (int j = 0; j < LANES; j++) S[j] = 1e6 - 10, E[j] = 0, saved[0][j] = I[j] = 10;
        for (int step = 1; step <= 2 * DAYS; step++) {
#pragma omp simd
            for (int j = 0; j < LANES; j++) {
                double b = beta[first + j], s = sigma[first + j], g = gamma[first + j], p[3], q[3], r[3], t[3];
                slopes(b, s, g, S[j], E[j], I[j], p);
                slopes(b, s, g, S[j] + h / 2 * p[0], E[j] + h / 2 * p[1], I[j] + h / 2 * p[2], q);
                slopes(b, s, g, S[j] + h / 2 * q[0], E[j] + h / 2 * q[1], I[j] + h / 2 * q[2], r);
                slopes(b, s, g, S[j] + h * r[0], E[j] + h * r[1], I[j] + h * r[2], t);
                S[j] += h / 6 * (p[0] + 2 * (q[0] + r[0]) + t[0]);
                E[j] += h / 6 * (p[1] + 2 * (q[1] + r[1]) + t[1]);
                I[j] += h / 6 * (p[2] + 2 * (q[2] + r[2]) + t[2]);
                saved[(step + 1) / 2][j] = I[j];
            }
        }
        for (int j = 0; j < LANES; j++)
            for (int day = 0; day <= DAYS; day++) out[(first + j) * (DAYS + 1) + day] = saved[day][j];
    }
}
