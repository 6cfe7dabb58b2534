// Kernels of "champagne". Arrays are C-contiguous; interface.py describes them.

// One block per row of the sparse weights. Its threads share the entries of a lower
// triangle, so that neighbours read neighbouring axes of the same source.
extern "C" __global__ void add_outers(
    const long long* starts, const long long* sources, const double* weights,
    const double* fields, long long n_orient, long long n_axes, long long stride,
    double* out) {
  const long long row = blockIdx.x, n_entries = n_axes * (n_axes + 1) / 2;
  long long i = 0;
  for (long long entry = threadIdx.x; entry < n_entries; entry += blockDim.x) {
    while ((i + 1) * (i + 2) / 2 <= entry) ++i;
    const long long j = entry - i * (i + 1) / 2;
    double total = 0;
    for (long long k = starts[row]; k < starts[row + 1]; ++k) {
      const double* field = fields + sources[k] * n_orient * n_axes;
      for (long long orient = 0; orient < n_orient; ++orient, field += n_axes) {
        total += weights[k] * field[i] * field[j];
      }
    }
    out[row * stride + entry] += total;
  }
}
