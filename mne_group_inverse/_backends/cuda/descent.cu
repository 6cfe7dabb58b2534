// Kernels of block coordinate descent, step for step those of _numba_descent.py.
// Arrays are C-contiguous; `Blocks` in _interface.py describes them.

// One thread per group. `out` is (2, entry), and must start at zero.
extern "C" __global__ void bound_curvatures(
    const double* gram, const long long* subject, const long long* row,
    const long long* group_start, long long n_groups, long long n_rows,
    long long n_orient, double* out) {
  const long long group = (long long)blockIdx.x * blockDim.x + threadIdx.x;
  if (group >= n_groups) return;
  const long long first = group_start[group], stop = group_start[group + 1];
  for (long long entry = first; entry < stop; ++entry) {
    const double* of_subject = gram + subject[entry] * n_rows * n_rows;
    for (long long other = first; other < stop; ++other) {
      if (subject[other] != subject[entry]) continue;
      double total = 0;
      for (long long i = row[entry]; i < row[entry] + n_orient; ++i) {
        for (long long j = row[other]; j < row[other] + n_orient; ++j) {
          total += of_subject[i * n_rows + j] * of_subject[i * n_rows + j];
        }
      }
      out[group_start[n_groups] + entry] += sqrt(total);
      if (other == entry) out[entry] = sqrt(total);
    }
  }
}

// What the steps of one epoch work on.
struct Descent {
  const double* gram;
  const long long *subject, *row;
  const double* l1;
  long long n_rows, n_orient, n_times;
  double *values, *proposals;  // (entry, orient, time)
  double* correlation;           // (subject, time, row)

  // Write `curvature * value + correlation`, shrunk by l1; return its norm.
  __device__ double propose(long long entry, double curvature) const {
    const long long size = n_orient * n_times;
    const double* of_subject = correlation + subject[entry] * n_times * n_rows + row[entry];
    double total = 0;
    for (long long k = 0; k < size; ++k) {
      const double value = curvature * values[entry * size + k] +
                           of_subject[k % n_times * n_rows + k / n_times];
      proposals[entry * size + k] = value;
      total += value * value;
    }
    const double norm = sqrt(total);
    if (!(l1[entry] > 0)) return norm;
    const double shrink = norm > l1[entry] ? 1 - l1[entry] / norm : 0;
    for (long long k = 0; k < size; ++k) proposals[entry * size + k] *= shrink;
    return norm * shrink;
  }

  // Set an entry to `scale` times its proposal, and leave the change in its place.
  __device__ void move(long long entry, double scale) const {
    const long long size = n_orient * n_times;
    for (long long k = entry * size; k < (entry + 1) * size; ++k) {
      const double moved = scale * proposals[k];
      proposals[k] = moved - values[k];
      values[k] = moved;
    }
  }

  // Subtract a change from the correlation. A thread keeps to its own (time, row), so
  // entries of one subject can follow each other with no barrier.
  __device__ void update_correlation(long long entry) const {
    const double* lines = gram + (subject[entry] * n_rows + row[entry]) * n_rows;
    double* of_subject = correlation + subject[entry] * n_times * n_rows;
    for (long long k = threadIdx.x; k < n_times * n_rows; k += blockDim.x) {
      for (long long orient = 0; orient < n_orient; ++orient) {
        const double change = proposals[(entry * n_orient + orient) * n_times + k / n_rows];
        if (change != 0) of_subject[k] -= change * lines[orient * n_rows + k % n_rows];
      }
    }
  }
};

// Solve sum((norms / ((curvatures + ridge) x + weight))^2) = 1 for x, or return 0.
__device__ double group_norm(
    const double* norms, const double* curvatures, long long count, double ridge,
    double weight) {
  if (count == 1) {
    return norms[0] > weight ? (norms[0] - weight) / (curvatures[0] + ridge) : 0;
  }
  double size = 0;
  for (int step = 0; step < 50; ++step) {
    double total = 0, slope = 0;
    for (long long k = 0; k < count; ++k) {
      const double inverse = 1 / ((curvatures[k] + ridge) * size + weight);
      const double square = norms[k] * inverse * norms[k] * inverse;
      total += square;
      slope += square * (curvatures[k] + ridge) * inverse;
    }
    if (total <= 1 + 1e-13) break;
    size += total * (sqrt(total) - 1) / slope;
  }
  return size;
}

// One block per part, as groups must take turns. It advances `values` by `n_epochs`.
// `proposals` and `norms` are scratch space.
extern "C" __global__ void descend(
    const double* gram, const long long* subject, const long long* row, const double* l1,
    const long long* group_start, const double* weight, const long long* part_start,
    const double* alone, const double* joint, double ridge, const bool* active,
    long long n_rows, long long n_orient, long long n_times, long long n_epochs,
    double* values, double* proposals, double* norms, double* correlation) {
  __shared__ double shared_size;
  const long long part = blockIdx.x;
  if (!active[part]) return;
  const Descent descent{gram,     subject, row,    l1,   n_rows,
                        n_orient, n_times, values, proposals, correlation};
  for (long long epoch = 0; epoch < n_epochs; ++epoch) {
    for (long long group = part_start[part]; group < part_start[part + 1]; ++group) {
      const long long first = group_start[group], stop = group_start[group + 1];
      for (long long e = first + threadIdx.x; e < stop; e += blockDim.x) {
        norms[e] = descent.propose(e, joint[e]);
      }
      __syncthreads();
      if (threadIdx.x == 0) {
        shared_size =
            group_norm(norms + first, joint + first, stop - first, ridge, weight[group]);
      }
      __syncthreads();
      const double size = shared_size;
      for (long long e = first + threadIdx.x; e < stop; e += blockDim.x) {
        descent.move(e, size / ((joint[e] + ridge) * size + weight[group]));
      }
      __syncthreads();
      for (long long e = first; e < stop; ++e) descent.update_correlation(e);
      __syncthreads();
      for (long long e = first; e < stop && size > 0; ++e) {
        if (!(joint[e] > 1.5 * alone[e])) continue;
        if (threadIdx.x == 0) {
          descent.propose(e, alone[e]);
          descent.move(e, size / ((alone[e] + ridge) * size + weight[group]));
        }
        __syncthreads();
        descent.update_correlation(e);
        __syncthreads();
      }
    }
  }
}
