// What gpu.py puts in front of each file of kernels.

constexpr int MAX_THREADS = 256;  // in a block that reduces; their number is a power of two

// Give every thread the largest of their values, or else the sum. It is a barrier too.
inline __device__ double reduce_block(double value, bool largest) {
  __shared__ double shared[MAX_THREADS];
  shared[threadIdx.x] = value;
  __syncthreads();
  for (unsigned int half = blockDim.x / 2; half; half /= 2) {
    if (threadIdx.x < half) {
      const double mine = shared[threadIdx.x], other = shared[threadIdx.x + half];
      shared[threadIdx.x] = largest ? fmax(mine, other) : mine + other;
    }
    __syncthreads();
  }
  value = shared[0];
  __syncthreads();
  return value;
}

inline __device__ double sum_block(double value) { return reduce_block(value, false); }
inline __device__ double max_block(double value) { return reduce_block(value, true); }
