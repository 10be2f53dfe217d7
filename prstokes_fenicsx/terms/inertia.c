/* Element kernels of the inertial force rho (du/dt + (wind . grad) u), for any velocity basis.
 *
 * Macros: D dimension, NN nodes in a cell.
 *
 * As in methods/kernels.c, nodal values are pulled back by J^-1. The convective term keeps its
 * form on the reference cell, and only the product with the test function needs the metric J^T J.
 * The tables have one node more than the cell, the bubble, which gets a force but no matrix.
 */
#include <stdint.h>
#include <string.h>

enum { DD = D * D, ND = NN * D };

/* Columns that are summed at a time: few enough for the sums of D rows to stay in registers. */
enum { STRIP = 16, WIDE = (ND + D + STRIP - 1) / STRIP * STRIP };

/* The padded length of a row of `by_point`. */
const int row_length = WIDE;

#define FOR(i, n) for (int i = 0; i < (n); ++i)

typedef struct {
  int64_t cells, points;
  const double (*J)[D][D], (*K)[D][D], *volumes, *weights;
  const double (*by_point)[D + DD][WIDE]; /* values, then gradients */
  const double *by_unknown;               /* the same as [unknown][D + DD][point] */
  const int32_t (*nodes)[NN];
} Element;

/* The density at the points of cell c starts at values[c * stride]. */
typedef struct {
  const double *values;
  int64_t stride;
} Density;

/* out[k][q] = row first + k of the table, for the function with the local nodal values u. */
static inline void evaluate(const Element *e, int64_t c, const double (*u)[D], int first, int rows,
                            double *restrict out) {
  const int count = rows * e->points;
  memset(out, 0, count * sizeof *out);
  FOR(n, NN) {
    const int64_t stride = (D + DD) * e->points;
    const double *table = e->by_unknown + n * D * stride + first * e->points;
    double weight[D] = {0};
    FOR(j, D) FOR(i, D) weight[j] += e->K[c][j][i] * u[e->nodes[c][n]][i];
    FOR(k, count) {
      double sum = out[k];
      FOR(j, D) sum += weight[j] * table[j * stride + k];
      out[k] = sum;
    }
  }
}

static inline void metric(const Element *e, int64_t c, double G[D][D]) {
  FOR(a, D) FOR(b, D) {
    G[a][b] = 0;
    FOR(i, D) G[a][b] += e->volumes[c] * e->J[c][i][a] * e->J[c][i][b];
  }
}

/* r = the integrals of rho (rate + (wind . grad) u) . v, by cell, node and direction. */
void forces(const Element *e, const Density *rho, const double (*rate)[D], const double (*wind)[D],
            const double (*u)[D], double (*r)[NN + 1][D]) {
  const int NQ = e->points;
  double f[D][NQ], w[D][NQ], slope[D][D][NQ], G[D][D];
  for (int64_t c = 0; c < e->cells; ++c) {
    double sum[WIDE] = {0};
    evaluate(e, c, rate, 0, D, f[0]);
    evaluate(e, c, wind, 0, D, w[0]);
    evaluate(e, c, u, D, DD, slope[0][0]);
    metric(e, c, G);
    FOR(a, D) FOR(b, D) FOR(q, NQ) f[a][q] += slope[a][b][q] * w[b][q];
    FOR(q, NQ) FOR(a, D) {
      double value = 0;
      FOR(b, D) value += G[a][b] * f[b][q];
      value *= e->weights[q] * rho->values[c * rho->stride + q];
      FOR(k, WIDE) sum[k] += value * e->by_point[q][a][k];
    }
    FOR(n, NN + 1) FOR(i, D) {
      r[c][n][i] = 0;
      FOR(j, D) r[c][n][i] += e->K[c][j][i] * sum[n * D + j];
    }
  }
}

/* Add the rows of test node n, pulled back, to their physical blocks. */
static inline void insert(const double K[D][D], double rows[D][WIDE], const int32_t places[NN],
                          double (*blocks)[D][D]) {
  double half[D][ND] = {{0}};
  FOR(i, D) FOR(a, D) FOR(k, ND) half[i][k] += K[a][i] * rows[a][k];
  FOR(o, NN) FOR(i, D) FOR(j, D) {
    double sum = 0;
    FOR(b, D) sum += half[i][o * D + b] * K[b][j];
    blocks[places[o]][i][j] += sum;
  }
}

/* Add the matrix of z -> rho (weight z + (wind . grad) z + (z . grad) u) to the blocks. */
void matrix(const Element *e, const Density *rho, double weight, const double (*wind)[D],
            const double (*u)[D], const int32_t (*places)[NN][NN], double (*blocks)[D][D]) {
  const int NQ = e->points;
  double w[D][NQ], slope[D][D][NQ], G[D][D], trial[NQ][D][WIDE];
  for (int64_t c = 0; c < e->cells; ++c) {
    evaluate(e, c, wind, 0, D, w[0]);
    evaluate(e, c, u, D, DD, slope[0][0]);
    metric(e, c, G);
    FOR(q, NQ) {
      const double(*table)[WIDE] = e->by_point[q];
      const double mass = e->weights[q] * rho->values[c * rho->stride + q];
      double f[D][WIDE];
      FOR(a, D) FOR(k, WIDE) {
        double sum = weight * table[a][k];
        FOR(b, D) sum += w[b][q] * table[D + a * D + b][k] + slope[a][b][q] * table[b][k];
        f[a][k] = mass * sum;
      }
      FOR(a, D) FOR(k, WIDE) {
        double sum = 0;
        FOR(b, D) sum += G[a][b] * f[b][k];
        trial[q][a][k] = sum;
      }
    }
    FOR(n, NN) {
      double rows[D][WIDE];
      for (int start = 0; start < ND; start += STRIP) {
        double sums[D][STRIP] = {{0}};
        FOR(q, NQ) FOR(a, D) FOR(j, D) FOR(k, STRIP)
          sums[j][k] += e->by_point[q][a][n * D + j] * trial[q][a][start + k];
        FOR(j, D) memcpy(&rows[j][start], sums[j], sizeof sums[j]);
      }
      insert(e->K[c], rows, places[c][n], blocks);
    }
  }
}
