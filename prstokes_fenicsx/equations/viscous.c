/* Element kernels of the viscous term, for any of the velocity bases.
 *
 * Macros: D dimension, NN nodes in a cell, NQ quadrature points, M components of a strain,
 * VERTICES the number of leading nodes that are vertices. Without any, the basis is affine.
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

enum {
  DD = D * D, ND = NN * D, AFFINE = VERTICES == 0,
  CORNERS = VERTICES * D, REST = ND - CORNERS, /* The unknowns at vertices, and the others. */
  TILE = 8,  /* The rows of a cell matrix whose sums stay in registers. */
  BATCH = 4, /* The cells, or points, that share one reading of a table, or of the cell matrix. */
  WIDE = (REST + TILE - 1) / TILE * TILE, NV = WIDE / LANES,
  SAMPLES = (DD * NQ + 2 * TILE - 1) / (2 * TILE) * 2 * TILE
};

/* The padded lengths of a row of `by_point` and of `by_unknown`. */
int row_length(void) { return WIDE; }
int column_length(void) { return SAMPLES; }

typedef double lanes __attribute__((vector_size(8 * LANES), aligned(8 * LANES)));
typedef union { lanes v[NV]; double x[WIDE]; } row;
typedef union { lanes v[SAMPLES / LANES]; double x[SAMPLES]; } column;

#define FOR(i, n) for (int i = 0; i < (n); ++i)
#define UNROLLED(i, n) _Pragma("GCC unroll 16") FOR(i, n)

/* A function is its P1 interpolant, whose gradient is constant, plus the other nodes' basis
 * functions times their surplus over it. So the tables need only those other nodes. */
typedef struct {
  int64_t cells;
  const double (*J)[D][D], (*K)[D][D], *volumes, *weights, (*frame)[D][D];
  const row (*by_point)[DD];
  const column *by_unknown;
  const int32_t (*nodes)[NN];
  const int32_t *flux_nodes; /* The D + 1 nodes of a cell whose functions have a divergence. */
  const double (*positions)[D + 1], (*hats)[D]; /* Barycentric; reference gradients of P1. */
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

/* The pulled-back surpluses of a function in a cell, and the reference gradient of its P1 part. */
static inline void split(const Element *e, int64_t c, const double (*u)[D], double surplus[REST],
                         double G[D][D]) {
  double pulled[NN][D] = {{0}};
  /* A constant has no strain; leaving it out keeps round-off relative to the differences. */
  const double *first = u[e->nodes[c][0]];
  FOR(n, NN) FOR(j, D) FOR(i, D) pulled[n][j] += e->K[c][j][i] * (u[e->nodes[c][n]][i] - first[i]);
  FOR(a, D) FOR(b, D) G[a][b] = 0;
  FOR(v, VERTICES) FOR(a, D) FOR(b, D) G[a][b] += pulled[v][a] * e->hats[v][b];
  for (int n = VERTICES; n < NN; ++n) FOR(j, D) {
    FOR(v, VERTICES) pulled[n][j] -= e->positions[n][v] * pulled[v][j];
    surplus[n * D + j - CORNERS] = pulled[n][j];
  }
}

/* Q = the strain of the function with the local nodal values u. */
void strain(const Element *e, const double (*u)[D], double *restrict Q) {
  for (int64_t first = 0; first < e->cells; first += BATCH) {
    const int count = e->cells - first < BATCH ? e->cells - first : BATCH;
    double surplus[BATCH][REST], linear[BATCH][DD];
    column G[BATCH];
    FOR(b, BATCH) split(e, first + b % count, u, surplus[b], (double(*)[D])linear[b]);
    for (int v = 0; v * LANES < DD * NQ; v += 2) {
      lanes sums[BATCH][2] = {0};
      FOR(i, REST) UNROLLED(b, BATCH) UNROLLED(w, 2)
        sums[b][w] += surplus[b][i] * e->by_unknown[i].v[v + w];
      UNROLLED(b, BATCH) UNROLLED(w, 2) G[b].v[v + w] = sums[b][w];
    }
    FOR(b, count) {
      double S[M][DD];
      strain_map(e, first + b, S);
      FOR(m, M) {
        double constant = 0, *restrict out = Q + (m * e->cells + first + b) * NQ;
        FOR(k, DD) constant += S[m][k] * linear[b][k];
        FOR(q, NQ) {
          double sum = constant;
          FOR(k, DD) sum += S[m][k] * G[b].x[k * NQ + q];
          out[q] = sum;
        }
      }
    }
  }
}

/* Add the integral of (factor stress) : strain(v) to the local array r. */
void action(const Element *e, const double *factor, const double *stress, double (*r)[D]) {
  for (int64_t first = 0; first < e->cells; first += BATCH) {
    const int count = e->cells - first < BATCH ? e->cells - first : BATCH;
    double G[BATCH][DD][NQ];
    row moments[BATCH];
    FOR(b, BATCH) {
      const int64_t c = first + b % count;
      double S[M][DD], weighted[M][NQ];
      strain_map(e, c, S);
      FOR(m, M) FOR(q, NQ) weighted[m][q] = stress[(m * e->cells + c) * NQ + q] *
                                            factor[c * NQ + q] * e->weights[q] * e->volumes[c];
      FOR(k, DD) FOR(q, NQ) {
        double value = 0;
        FOR(m, M) value += S[m][k] * weighted[m][q];
        G[b][k][q] = value;
      }
    }
    FOR(v, NV) {
      lanes sums[BATCH] = {0};
      FOR(q, NQ) FOR(k, DD) UNROLLED(b, BATCH) sums[b] += G[b][k][q] * e->by_point[q][k].v[v];
      UNROLLED(b, BATCH) moments[b].v[v] = sums[b];
    }
    FOR(b, count) {
      double nodal[NN][D] = {{0}}, total[DD] = {0};
      FOR(q, NQ) FOR(k, DD) total[k] += G[b][k][q];
      FOR(v, VERTICES) FOR(a, D) FOR(j, D) nodal[v][a] += total[a * D + j] * e->hats[v][j];
      for (int n = VERTICES; n < NN; ++n) FOR(j, D) {
        nodal[n][j] = moments[b].x[n * D + j - CORNERS];
        FOR(v, VERTICES) nodal[v][j] -= e->positions[n][v] * nodal[n][j];
      }
      FOR(n, NN) FOR(i, D) FOR(j, D)
        r[e->nodes[first + b][n]][i] += e->K[first + b][j][i] * nodal[n][j];
    }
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

/* For `count` points from `first` on, add B^T C B to the upper triangle of A and C B to X, where B
 * holds the strains of the basis. */
static inline __attribute__((always_inline)) void
add_points(const Element *e, double S[M][DD], double C[M][M][NQ], int first, int count,
           row *restrict A, row *restrict X) {
  row B[BATCH * M], CB[BATCH * M];
  FOR(p, count) FOR(v, NV) {
    const int q = first + p;
    lanes strains[M] = {0};
    UNROLLED(k, DD) UNROLLED(m, M) strains[m] += S[m][k] * e->by_point[q][k].v[v];
    lanes stresses[M] = {0};
    UNROLLED(n, M) UNROLLED(m, M) stresses[m] += (n < m ? C[m][n][q] : C[n][m][q]) * strains[n];
    UNROLLED(m, M) B[p * M + m].v[v] = strains[m], X[m].v[v] += CB[p * M + m].v[v] = stresses[m];
  }
  FOR(v, NV) for (int top = 0; top < (v + 1) * LANES; top += TILE) {
    lanes sums[TILE];
    UNROLLED(i, TILE) sums[i] = A[top + i].v[v];
    FOR(k, count * M) UNROLLED(i, TILE) sums[i] += B[k].x[top + i] * CB[k].v[v];
    UNROLLED(i, TILE) A[top + i].v[v] = sums[i];
  }
}

/* The upper block triangle of the pulled-back cell matrix, from the sums over the other nodes. */
static inline void with_vertices(const Element *e, double S[M][DD], double C[M][M][NQ], row *A,
                                 const row *X, double whole[restrict ND][ND]) {
  FOR(i, REST) FOR(j, i) A[i].x[j] = A[j].x[i];
  FOR(i, REST) FOR(j, REST) whole[CORNERS + i][CORNERS + j] = A[i].x[j];
  if (AFFINE) return;
  double hats[CORNERS + 1][M] = {{0}}, mean[M][M], mixed[CORNERS + 1][REST];
  FOR(v, VERTICES) FOR(a, D) FOR(m, M) FOR(b, D)
    hats[v * D + a][m] += S[m][a * D + b] * e->hats[v][b];
  FOR(m, M) FOR(n, m + 1) {
    double sum = 0;
    FOR(q, NQ) sum += C[m][n][q];
    mean[m][n] = mean[n][m] = sum;
  }
  /* A vertex's basis function is its hat, less the others' times the hat's values at them. */
  FOR(v, VERTICES) FOR(a, D) {
    const int i = v * D + a;
    row sum = {0};
    FOR(m, M) FOR(w, NV) sum.v[w] += hats[i][m] * X[m].v[w];
    FOR(j, REST) mixed[i][j] = sum.x[j];
    FOR(n, NN - VERTICES) FOR(w, NV) sum.v[w] -= e->positions[VERTICES + n][v] * A[n * D + a].v[w];
    FOR(j, REST) whole[i][CORNERS + j] = sum.x[j];
  }
  FOR(v, VERTICES) FOR(a, D) {
    const int i = v * D + a;
    double stress[M] = {0};
    FOR(m, M) FOR(n, M) stress[m] += mean[m][n] * hats[i][n];
    for (int w = v; w < VERTICES; ++w) FOR(b, D) {
      double sum = 0;
      FOR(m, M) sum += stress[m] * hats[w * D + b][m];
      for (int n = VERTICES; n < NN; ++n)
        sum -= e->positions[n][w] * whole[i][n * D + b] +
               e->positions[n][v] * mixed[w * D + b][n * D + a - CORNERS];
      whole[i][w * D + b] = sum;
    }
  }
}

/* Find the block of each pair of a cell's nodes, and have it fetched while the cell is computed. */
static inline void find(const Target *to, const int32_t nodes[NN], int64_t places[NN][NN]) {
  FOR(n, NN) for (int o = n; o < NN; ++o) {
    const int32_t row = nodes[n] < nodes[o] ? nodes[o] : nodes[n];
    const int32_t column = nodes[n] < nodes[o] ? nodes[n] : nodes[o];
    int64_t k = to->starts[row];
    for (int64_t count = to->starts[row + 1] - k; count > 1; count -= count / 2)
      k += to->columns[k + count / 2] <= column ? count / 2 : 0;
    places[n][o] = k;
    __builtin_prefetch(&to->blocks[k][0][0], 1);
    __builtin_prefetch(&to->blocks[k][D - 1][D - 1], 1);
  }
}

/* Add the pulled-back matrix A as the physical one, within the nodes' constraints. A constrained
 * direction gets a diagonal entry of the size that it would have had. */
static inline void insert(const Element *e, const Target *to, int64_t c, int64_t places[NN][NN],
                          double A[ND][ND]) {
  const int32_t *nodes = e->nodes[c];
  double R[NN][D][D];
  FOR(n, NN) FOR(a, D) FOR(j, D) {
    double sum = 0;
    FOR(i, D) sum += e->K[c][a][i] * to->projectors[to->constraint[nodes[n]]][i][j];
    R[n][a][j] = sum;
  }
  FOR(n, NN) {
    for (int o = n; o < NN; ++o) {
      const int turn = nodes[n] < nodes[o];
      double(*block)[D] = to->blocks[places[n][o]], half[D][D];
      FOR(a, D) FOR(j, D) {
        double sum = 0;
        FOR(b, D) sum += A[n * D + a][o * D + b] * R[o][b][j];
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
        size += e->K[c][a][i] * A[n * D + a][n * D + b] * e->K[c][b][i] / D;
      FOR(i, D) FOR(j, D) own[i][j] += size * ((i == j) - to->projectors[constraint][i][j]);
    }
    if (to->shift) FOR(i, D) own[i][i] += to->shift[c];
  }
}

/* Add the tangent's matrix to the target. */
void matrix(const Element *e, const Tangent *t, const Target *to) {
  enum { POINTS = AFFINE ? 1 : NQ, FLUXES = (D + 1) * D };
  int flux[FLUXES];
  double div[FLUXES] = {0};
  FOR(i, FLUXES) {
    flux[i] = e->flux_nodes[i / D] * D + i % D;
    FOR(a, D) div[i] += e->by_point[0][a * D + a].x[flux[i] - CORNERS];
  }
  for (int64_t c = 0; c < e->cells; ++c) {
    double S[M][DD], C[M][M][NQ], whole[ND][ND];
    row A[WIDE] = {0}, X[M] = {0};
    int64_t places[NN][NN];
    find(to, e->nodes[c], places);
    strain_map(e, c, S);
    tangents(e, t, c, to->scale, C);
    FOR(batch, POINTS / BATCH) add_points(e, S, C, batch * BATCH, BATCH, A, X);
    if (POINTS % BATCH) add_points(e, S, C, POINTS - POINTS % BATCH, POINTS % BATCH, A, X);
    with_vertices(e, S, C, A, X, whole);
    if (to->penalty) FOR(i, FLUXES) FOR(j, FLUXES)
      whole[flux[i]][flux[j]] += to->penalty[c] * e->volumes[c] * div[i] * div[j];
    insert(e, to, c, places, whole);
  }
}
