#include "lanes.h"

/* A tile that juts out repeats its last row or column, and so stores the same value twice. */
void subtract_product(submatrix a, const lanes* left, const lanes* right, int depth) {
  for (int i = 0; i < a.height; i += TILE)
    for (int j = 0; j < a.width; j += TILE) {
      const lanes *lefts[TILE], *rights[TILE];
      lanes *rows[TILE], sums[TILE][TILE];
      int columns[TILE];
      for (int t = 0; t < TILE; ++t) {
        const int row = smaller(i + t, a.height - 1), column = smaller(j + t, a.width - 1);
        lefts[t] = left + row * depth, rows[t] = a.entries + a.rows[row] * a.stride;
        rights[t] = right + column * depth, columns[t] = a.columns[column];
      }
      for (int t = 0; t < TILE; ++t)
        for (int u = 0; u < TILE; ++u) sums[t][u] = rows[t][columns[u]];
      for (int k = 0; k < depth; ++k)
        for (int t = 0; t < TILE; ++t)
          for (int u = 0; u < TILE; ++u) sums[t][u] -= lefts[t][k] * rights[u][k];
      for (int t = 0; t < TILE; ++t)
        for (int u = 0; u < TILE; ++u) rows[t][columns[u]] = sums[t][u];
    }
}
