/* Products and block Gauss-Seidel with a matrix that is stored by its lower triangle.
 *
 * Macros: B the block size, LANES the next power of two.
 *
 * A pass reads each block once and uses it twice, as itself and as its transpose; an unsymmetric
 * matrix has `mirrors` for the latter, the lower triangle of its transpose. `t` collects
 * the products that a row does not compute itself: those with the upper triangle, and with other
 * ranks' unknowns. Whoever uses them up clears them. `x` and `t` are padded to whole vectors.
 */
#include <stdint.h>

#define FOR(i, n) for (int i = 0; i < (n); ++i)
#define INLINE static inline __attribute__((always_inline))

typedef double block[B][B];
typedef double lanes __attribute__((vector_size(8 * LANES), aligned(8), may_alias));

/* Row i of a block. Its spare lanes hold the next row's entries, and meet only zeros. */
#define ROW(A, i) (*(const lanes *)(A)[i])

/* Block rows in compressed form; each ends with its diagonal block. */
typedef struct {
  int64_t nodes;
  const int64_t *starts;
  const int32_t *columns;
  const block *blocks, *mirrors;
  block *inverses;
  lanes *x, *t;
  /* The interface: the rows that reach other ranks' unknowns, and their blocks there. */
  int64_t interface_count;
  const int64_t *interface_nodes, *interface_starts, *interface_columns;
  const block *interface_blocks;
} Matrix;

void diagonal(const Matrix *A, double (*entries)[B]) {
  for (int64_t node = 0; node < A->nodes; ++node)
    FOR(i, B) entries[node][i] = A->blocks[A->starts[node + 1] - 1][i][i];
}

/* Invert the transposed diagonal blocks plus `extra`, leaving out directions that are not positive. */
void invert(const Matrix *A, const double (*extra)[B]) {
  for (int64_t node = 0; node < A->nodes; ++node) {
    double (*I)[B] = A->inverses[node], size[B];
    FOR(i, B) FOR(j, B) I[i][j] = A->mirrors[A->starts[node + 1] - 1][i][j];
    FOR(i, B) size[i] = I[i][i] += extra[node][i];
    FOR(k, B) {
      const double pivot = I[k][k] > 1e-13 * size[k] ? 1 / I[k][k] : 0;
      FOR(j, B) I[k][j] *= pivot;
      FOR(i, B) if (i != k) {
        const double factor = I[i][k];
        FOR(j, B) I[i][j] -= factor * I[k][j];
        I[i][k] = -factor * pivot;
      }
      I[k][k] = pivot;
    }
  }
}

/* Take up the caller's x before the first pass over it. */
void load(const Matrix *A, const double (*x)[B]) {
  if (LANES == B) return;
  for (int64_t node = 0; node < A->nodes; ++node) FOR(i, B) A->x[node][i] = x[node][i];
}

/* Add the products with other ranks' unknowns x to t. */
void couple(const Matrix *A, const double (*x)[B]) {
  for (int64_t row = 0; row < A->interface_count; ++row) {
    double sum[B] = {0};
    for (int64_t k = A->interface_starts[row]; k < A->interface_starts[row + 1]; ++k)
      FOR(i, B) FOR(j, B)
        sum[i] += A->interface_blocks[k][i][j] * x[A->interface_columns[k]][j];
    FOR(i, B) A->t[A->interface_nodes[row]][i] += sum[i];
  }
}

/* The matrix for a pass over x. If x needs no padding, the pass works on it in place. */
INLINE Matrix over(const Matrix *matrix, const double (*x)[B]) {
  Matrix A = *matrix;
  if (LANES == B) A.x = (lanes *)x;
  return A;
}

/* The stored part of a row times x. Memory is read in the `direction` of the pass. */
INLINE lanes gather(const Matrix A, int64_t node, int direction) {
  const int64_t count = A.starts[node + 1] - A.starts[node];
  int64_t k = direction > 0 ? A.starts[node] : A.starts[node + 1] - 1;
  lanes products[B] = {0}, sums = {0};
  for (int64_t done = 0; done < count; ++done, k += direction) {
    __builtin_prefetch((const char *)(A.blocks + k) + direction * 2048);
    FOR(i, B) products[i] += ROW(A.blocks[k], i) * A.x[A.columns[k]];
  }
  FOR(i, B) {
    double sum = products[i][0];
    for (int j = 1; j < B; ++j) sum += products[i][j];
    sums[i] = sum;
  }
  return sums;
}

/* Hand the transposed row times the node's value x to the earlier nodes. */
INLINE void scatter(const Matrix A, int64_t node, lanes x) {
  for (int64_t k = A.starts[node], end = A.starts[node + 1] - 1; k < end; ++k) {
    lanes t = A.t[A.columns[k]];
    FOR(i, B) t += ROW(A.mirrors[k], i) * x[i];
    A.t[A.columns[k]] = t;
  }
}

/* y = A x + v, where v may be absent or y itself. */
void multiply(const Matrix *matrix, const double (*x)[B], const double (*v)[B], double (*y)[B]) {
  const Matrix A = over(matrix, x);
  for (int64_t node = A.nodes - 1; node >= 0; --node) {
    const lanes sum = gather(A, node, -1) + A.t[node];
    FOR(i, B) y[node][i] = sum[i] + (v ? v[node][i] : 0);
    A.t[node] = (lanes){0};
    scatter(A, node, A.x[node]);
  }
}

INLINE void relax(const Matrix A, int64_t node, int direction, const double b[B], double out[B],
                  double r[B]) {
  lanes left = -gather(A, node, direction), step = {0};
  FOR(i, B) left[i] += b[i];
  const lanes whole = left - A.t[node];
  FOR(i, B) step += ROW(A.inverses[node], i) * whole[i];
  lanes x = A.x[node] + step;
  for (int i = B; i < LANES; ++i) x[i] = 0;
  A.x[node] = x, A.t[node] = (lanes){0};
  if (LANES > B) FOR(i, B) out[i] = x[i];
  if (r) {
    FOR(i, B) left -= ROW(A.mirrors[A.starts[node + 1] - 1], i) * step[i];
    FOR(i, B) r[i] = left[i];
  }
  scatter(A, node, x);
}

/* A forward sweep. It leaves the upper triangle's products in t. Given r, r - t is the residual. */
void forward(const Matrix *matrix, const double (*b)[B], double (*x)[B], double (*r)[B]) {
  const Matrix A = over(matrix, x);
  for (int64_t node = 0; node < A.nodes; ++node)
    relax(A, node, 1, b[node], x[node], r ? r[node] : 0);
}

/* Subtract t from r. */
void finish(const Matrix *A, double (*r)[B]) {
  for (int64_t node = 0; node < A->nodes; ++node) {
    FOR(i, B) r[node][i] -= A->t[node][i];
    A->t[node] = (lanes){0};
  }
}

/* The adjoint sweep. On entry t holds only the products with other ranks' unknowns. */
void backward(const Matrix *matrix, const double (*b)[B], double (*x)[B]) {
  const Matrix A = over(matrix, x);
  for (int64_t node = A.nodes - 1; node >= 0; --node) relax(A, node, -1, b[node], x[node], 0);
}

/* Write whole block rows as scalar rows. Block k is stored as number sources[k], counted from one,
 * or is the transpose of the mirror -sources[k]. */
void expand(const Matrix *A, const int64_t *starts, const int64_t *sources, double *values) {
  for (int64_t node = 0; node < A->nodes; ++node) FOR(i, B) {
    for (int64_t k = starts[node]; k < starts[node + 1]; ++k) {
      const int64_t n = sources[k];
      FOR(j, B) *values++ = n > 0 ? A->blocks[n - 1][i][j] : A->mirrors[-n - 1][j][i];
    }
  }
}
