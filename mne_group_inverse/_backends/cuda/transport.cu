// Kernels of optimal transport. Arrays are C-contiguous; interface.py describes them.

// The launch configuration, which gpu.py repeats.
constexpr int TILE_SIDE = 32;       // multiply_tiles: rows, and columns, held at once
constexpr int TILE_MAPS = 8;        // multiply_tiles: maps per block
constexpr int REDUCE_THREADS = 64;  // log_sum_exp; a power of two

// The grid is (tile, TILE_MAPS maps), and a block (TILE_SIDE, TILE_MAPS). A thread's x
// is a column while it loads, so that reads coalesce, and a row while it multiplies.
extern "C" __global__ void multiply_tiles(
    const long long* rows, const long long* row_start, const unsigned int* columns,
    const long long* column_start, const float* values, const long long* value_start,
    const double* maps, long long n_maps, long long n_sites, double* out) {
  __shared__ float square[TILE_SIDE][TILE_SIDE + 1];  // padded against bank conflicts
  __shared__ double gathered[TILE_MAPS][TILE_SIDE];
  const int x = threadIdx.x, y = threadIdx.y;
  const long long tile = blockIdx.x, map = (long long)blockIdx.y * TILE_MAPS + y;
  const long long n_rows = row_start[tile + 1] - row_start[tile];
  const long long n_columns = column_start[tile + 1] - column_start[tile];
  const float* block = values + value_start[tile];
  const unsigned int* near = columns + column_start[tile];
  for (long long top = 0; top < n_rows; top += TILE_SIDE) {
    double total = 0;
    for (long long left = 0; left < n_columns; left += TILE_SIDE) {
      const bool inside = left + x < n_columns;
      for (int row = y; row < TILE_SIDE; row += TILE_MAPS) {
        const bool exists = inside && top + row < n_rows;
        square[row][x] = exists ? block[(top + row) * n_columns + left + x] : 0.0f;
      }
      gathered[y][x] = inside && map < n_maps ? maps[map * n_sites + near[left + x]] : 0;
      __syncthreads();
      for (int k = 0; k < TILE_SIDE; ++k) total += square[x][k] * gathered[y][k];
      __syncthreads();
    }
    if (top + x < n_rows && map < n_maps) {
      out[map * n_sites + rows[row_start[tile] + top + x]] = total;
    }
  }
}

// One block per tile. Each of its rows that is among `sites` goes into that column of
// `out`, which must start at zero.
extern "C" __global__ void scatter_rows(
    const long long* rows, const long long* row_start, const unsigned int* columns,
    const long long* column_start, const float* values, const long long* value_start,
    const long long* sites, long long n_slots, float* out) {
  const long long tile = blockIdx.x;
  const long long n_columns = column_start[tile + 1] - column_start[tile];
  for (long long row = row_start[tile]; row < row_start[tile + 1]; ++row) {
    const float* line = values + value_start[tile] + (row - row_start[tile]) * n_columns;
    for (long long slot = threadIdx.x; slot < n_slots; slot += blockDim.x) {
      if (sites[slot] != rows[row]) continue;
      for (long long k = 0; k < n_columns; ++k) {
        out[columns[column_start[tile] + k] * n_slots + slot] = line[k];
      }
    }
  }
}

// One block of REDUCE_THREADS per pair of rows.
extern "C" __global__ void log_sum_exp(
    const double* left, const long long* left_rows, const double* right,
    const long long* right_rows, long long length, double* out) {
  const double* first = left + left_rows[blockIdx.x] * length;
  const double* second = right + right_rows[blockIdx.x] * length;
  double peak = -1e308, total = 0;  // finite, so that a row of -inf gives log(0)
  for (long long k = threadIdx.x; k < length; k += REDUCE_THREADS) {
    peak = fmax(peak, first[k] + second[k]);
  }
  peak = max_block(peak);
  for (long long k = threadIdx.x; k < length; k += REDUCE_THREADS) {
    total += exp(first[k] + second[k] - peak);
  }
  total = sum_block(total);
  if (threadIdx.x == 0) out[blockIdx.x] = peak + log(total);
}
