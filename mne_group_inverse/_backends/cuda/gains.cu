// Kernels around the products with the gains. Arrays are C-contiguous.

// One block per (subject, chosen source), each of which has `length` entries.
extern "C" __global__ void gather(
    const double* gains, const long long* sources, long long n_sources, long long count,
    long long length, double* out) {
  const long long chosen = blockIdx.x;
  const long long source = sources[chosen] < n_sources ? sources[chosen] : n_sources - 1;
  const double* gain = gains + (chosen / count * n_sources + source) * length;
  for (long long k = threadIdx.x; k < length; k += blockDim.x) {
    out[chosen * length + k] = gain[k];
  }
}

// One thread per entry of (subject, time, source * orient): the currents, scaled and
// transposed.
extern "C" __global__ void scale(
    const double* currents, const double* scales, long long size, long long n_sources,
    long long n_orient, long long n_times, double* out) {
  const long long index = (long long)blockIdx.x * blockDim.x + threadIdx.x;
  if (index >= size) return;
  const long long n_rows = n_sources * n_orient, time = index / n_rows % n_times;
  const long long row = index / n_rows / n_times * n_rows + index % n_rows;
  out[index] = currents[row * n_times + time] * scales[row / n_orient];
}
