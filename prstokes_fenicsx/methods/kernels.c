/* Element kernels of the viscous term, for any of the velocity bases.
 *
 * Macros: D dimension, NN nodes in a cell, NQ quadrature points, M components of a strain,
 * AFFINE whether gradients are constant on a cell.
 *
 * The basis function of node n and direction j is J Phi_n J^-1 e_j. So the nodal values are
 * pulled back by J^-1, a fixed table gives the reference gradient G, and the strain is S G, where
 * S projects J G J^-1 onto the frame. Point arrays are indexed [component][cell][point].
 */
#include <stdint.h>

/* Vectors that are wider than the processor's would live in memory, and be several times slower. */
#ifndef LANES
#if defined(__AVX512F__)
#define LANES 8
#elif defined(__AVX__)
#define LANES 4
#else
#define LANES 2
#endif
#endif

enum { DD = D * D, ND = NN * D, NV = (ND + LANES - 1) / LANES, WIDE = NV * LANES };

/* The padded length of a row of `by_point`. */
const int row_length = WIDE;

typedef double lanes __attribute__((vector_size(8 * LANES), aligned(8 * LANES)));
typedef union { lanes v[NV]; double x[WIDE]; } row;

#define FOR(i, n) for (int i = 0; i < (n); ++i)

typedef struct {
  int64_t cells;
  const double (*J)[D][D], (*K)[D][D], *volumes, *weights, (*frame)[D][D];
  const row (*by_point)[DD];
  const double (*by_unknown)[DD * NQ];
  const int32_t (*nodes)[NN];
} Element;

/* The tangent at a point is nu I + bend sym(Q x dual), or `full` if that is given. */
typedef struct {
  const double *nu, *bend, *Q, *dual, (*full)[M][M];
} Tangent;

/* The lower triangle of a block matrix, by rows.
 * `penalty` weighs div u div v, and `shift` goes on the diagonal. */
typedef struct {
  const int64_t *starts;
  const int32_t *columns;
  double (*blocks)[D][D];
  const int32_t *constraint;
  const double (*projectors)[D][D], *penalty, *shift;
  double scale;
} Target;

static inline void strain_map(const Element *e, int64_t c, double S[M][DD]) {
  FOR(m, M) {
    double FK[D][D] = {{0}};
    FOR(i, D) FOR(b, D) FOR(j, D) FK[i][b] += e->frame[m][i][j] * e->K[c][b][j];
    FOR(a, D) FOR(b, D) {
      double sum = 0;
      FOR(i, D) sum += e->J[c][i][a] * FK[i][b];
      S[m][a * D + b] = sum;
    }
  }
}

/* Q = the strain of the function with the local nodal values u. */
void strain(const Element *e, const double (*u)[D], double *restrict Q) {
  for (int64_t c = 0; c < e->cells; ++c) {
    double S[M][DD], G[DD * NQ] = {0};
    const double *first = u[e->nodes[c][0]];
    strain_map(e, c, S);
    /* A constant has no strain; leaving it out keeps round-off relative to the differences. */
    for (int n = 1; n < NN; ++n) FOR(j, D) {
      double weight = 0;
      FOR(i, D) weight += e->K[c][j][i] * (u[e->nodes[c][n]][i] - first[i]);
      FOR(k, DD * NQ) G[k] += weight * e->by_unknown[n * D + j][k];
    }
    FOR(m, M) FOR(q, NQ) {
      double sum = 0;
      FOR(k, DD) sum += S[m][k] * G[k * NQ + q];
      Q[(m * e->cells + c) * NQ + q] = sum;
    }
  }
}

/* Add the integral of (factor stress) : strain(v) to the local array r. */
void action(const Element *e, const double *factor, const double *stress, double (*r)[D]) {
  for (int64_t c = 0; c < e->cells; ++c) {
    double S[M][DD], G[DD][NQ];
    row sum = {0};
    strain_map(e, c, S);
    FOR(k, DD) FOR(q, NQ) {
      double value = 0;
      FOR(m, M) value += S[m][k] * stress[(m * e->cells + c) * NQ + q];
      G[k][q] = value * factor[c * NQ + q] * e->weights[q] * e->volumes[c];
    }
    FOR(q, NQ) FOR(k, DD) FOR(v, NV) sum.v[v] += G[k][q] * e->by_point[q][k].v[v];
    FOR(n, NN) FOR(i, D) FOR(j, D) r[e->nodes[c][n]][i] += e->K[c][j][i] * sum.x[n * D + j];
  }
}

/* The tangents at the points of a cell, times their weights. */
static inline void tangents(const Element *e, const Tangent *t, int64_t c, double scale,
                            double C[restrict M][M][NQ]) {
  const int64_t p = c * NQ, count = e->cells * NQ;
  double w[NQ];
  FOR(q, NQ) w[q] = scale * e->volumes[c] * e->weights[q];
  FOR(m, M) FOR(n, m + 1) {
    if (t->full) {
      FOR(q, NQ) C[m][n][q] = w[q] * t->full[p + q][m][n];
    } else if (t->bend) {
      const double *Qm = t->Q + m * count + p, *dm = t->dual + m * count + p;
      const double *Qn = t->Q + n * count + p, *dn = t->dual + n * count + p;
      FOR(q, NQ) C[m][n][q] = w[q] * ((m == n) * t->nu[p + q] +
                                      0.5 * t->bend[p + q] * (Qm[q] * dn[q] + dm[q] * Qn[q]));
    } else {
      FOR(q, NQ) C[m][n][q] = w[q] * (m == n) * t->nu[p + q];
    }
    if (AFFINE) for (int q = 1; q < NQ; ++q) C[m][n][0] += C[m][n][q];
  }
}

/* Add B^T C B to the upper triangle of A, where B holds the strains of the basis. */
static inline void add_point(const row *G, double S[M][DD], double C[M][M][NQ], int q,
                             row *restrict A) {
  row B[M];
  FOR(v, NV) FOR(m, M) {
    lanes sum = {0};
    FOR(k, DD) sum += S[m][k] * G[k].v[v];
    B[m].v[v] = sum;
  }
  FOR(v, NV) {
    lanes CB[M];
    FOR(m, M) {
      lanes sum = {0};
      FOR(n, M) sum += (n < m ? C[m][n][q] : C[n][m][q]) * B[n].v[v];
      CB[m] = sum;
    }
    FOR(i, (v + 1) * LANES < ND ? (v + 1) * LANES : ND) {
      lanes sum = A[i].v[v];
      FOR(m, M) sum += B[m].x[i] * CB[m];
      A[i].v[v] = sum;
    }
  }
}

static inline double (*find(const Target *to, int32_t row, int32_t column))[D] {
  int64_t k = to->starts[row];
  for (int64_t count = to->starts[row + 1] - k; count > 1; count -= count / 2)
    k += to->columns[k + count / 2] <= column ? count / 2 : 0;
  return to->blocks[k];
}

/* Add the pulled-back matrix A as the physical one, within the nodes' constraints. A constrained
 * direction gets a diagonal entry of the size that it would have had. */
static inline void insert(const Element *e, const Target *to, int64_t c, row *A) {
  const int32_t *nodes = e->nodes[c];
  double R[NN][D][D];
  FOR(n, NN) FOR(a, D) FOR(j, D) {
    double sum = 0;
    FOR(i, D) sum += e->K[c][a][i] * to->projectors[to->constraint[nodes[n]]][i][j];
    R[n][a][j] = sum;
  }
  FOR(n, NN) {
    FOR(a, D) FOR(b, a) A[n * D + a].x[n * D + b] = A[n * D + b].x[n * D + a];
    for (int o = n; o < NN; ++o) {
      const int turn = nodes[n] < nodes[o];
      double(*block)[D] = find(to, nodes[turn ? o : n], nodes[turn ? n : o]), half[D][D];
      FOR(a, D) FOR(j, D) {
        double sum = 0;
        FOR(b, D) sum += A[n * D + a].x[o * D + b] * R[o][b][j];
        half[a][j] = sum;
      }
      FOR(i, D) FOR(j, D) {
        double sum = 0;
        FOR(a, D) sum += R[n][a][i] * half[a][j];
        block[turn ? j : i][turn ? i : j] += sum;
      }
    }
    double(*own)[D] = to->blocks[to->starts[nodes[n] + 1] - 1];
    const int32_t constraint = to->constraint[nodes[n]];
    if (constraint) {
      double size = 0;
      FOR(a, D) FOR(b, D) FOR(i, D)
        size += e->K[c][a][i] * A[n * D + a].x[n * D + b] * e->K[c][b][i] / D;
      FOR(i, D) FOR(j, D) own[i][j] += size * ((i == j) - to->projectors[constraint][i][j]);
    }
    if (to->shift) FOR(i, D) own[i][i] += to->shift[c];
  }
}

/* Add the tangent's matrix to the target. */
void matrix(const Element *e, const Tangent *t, const Target *to) {
  double div[ND] = {0};
  FOR(i, ND) FOR(a, D) div[i] += e->by_point[0][a * D + a].x[i];
  for (int64_t c = 0; c < e->cells; ++c) {
    double S[M][DD], C[M][M][NQ];
    row A[ND] = {0};
    strain_map(e, c, S);
    tangents(e, t, c, to->scale, C);
    FOR(q, AFFINE ? 1 : NQ) add_point(e->by_point[q], S, C, q, A);
    if (to->penalty) FOR(i, ND) FOR(j, ND)
      A[i].x[j] += to->penalty[c] * e->volumes[c] * div[i] * div[j];
    insert(e, to, c, A);
  }
}
