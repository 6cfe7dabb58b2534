// Kernels of block coordinate descent, step for step those of _numba_descent.py.
// Arrays are C-contiguous; `Blocks` in interface.py describes them.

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

// Groups must move one after another. So they go in turns of this many: one block moves a
// turn's groups, keeping up only their own correlations, and all blocks then update the rest.
#define TURN 32

// Find the first of some entries, which are sorted by subject, whose subject is not below one.
__device__ long long first_of(
    const long long* subject, long long first, long long stop, long long wanted) {
  while (first < stop) {
    const long long middle = (first + stop) / 2;
    if (subject[middle] < wanted) first = middle + 1;
    else stop = middle;
  }
  return first;
}

// What the steps of one turn work on.
struct Descent {
  const double* gram;
  const long long *subject, *row;
  const double* l1;
  long long n_rows, n_orient, n_times;
  long long begin, end;                         // the turn's entries
  double *values, *proposals, *local, *changes;  // (entry, orient, time)

  // Write `curvature * value + correlation`, shrunk by l1; return its norm.
  __device__ double propose(long long entry, double curvature) const {
    const long long size = n_orient * n_times;
    double total = 0;
    for (long long k = entry * size; k < (entry + 1) * size; ++k) {
      proposals[k] = curvature * values[k] + local[k];
      total += proposals[k] * proposals[k];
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
      changes[k] += proposals[k];
      values[k] = moved;
    }
  }

  // Sum what the steps of some entries of a group take off one correlation.
  __device__ double effect(
      const double* steps, long long first, long long stop, long long s, long long target,
      long long time) const {
    double total = 0;
    for (long long e = first_of(subject, first, stop, s); e < stop && subject[e] == s; ++e) {
      for (long long orient = 0; orient < n_orient; ++orient) {
        const double step = steps[(e * n_orient + orient) * n_times + time];
        if (step != 0) total += step * gram[(s * n_rows + row[e] + orient) * n_rows + target];
      }
    }
    return total;
  }

  // Take the last moves of some entries of a group off the turn's correlations.
  __device__ void update_local(long long first, long long stop) const {
    const long long size = n_orient * n_times;
    for (long long k = begin * size + threadIdx.x; k < end * size; k += blockDim.x) {
      const long long entry = k / size, target = row[entry] + k % size / n_times;
      local[k] -= effect(proposals, first, stop, subject[entry], target, k % n_times);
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

// One block per part. It moves the groups of one turn `n_epochs` times, and records their
// `changes`. `proposals`, `local` and `norms` are scratch space.
extern "C" __global__ void move_groups(
    const double* gram, const long long* subject, const long long* row, const double* l1,
    const long long* group_start, const double* weight, const long long* part_start,
    const bool* active, long long n_rows, long long n_orient, long long n_times,
    long long turn, const double* alone, const double* joint, double ridge,
    long long n_epochs, const double* correlation, double* values, double* changes,
    double* proposals, double* local, double* norms) {
  __shared__ double shared_size;
  const long long part = blockIdx.x, lowest = part_start[part] + turn * TURN;
  if (!active[part] || lowest >= part_start[part + 1]) return;
  const long long highest =
      lowest + TURN < part_start[part + 1] ? lowest + TURN : part_start[part + 1];
  const long long begin = group_start[lowest], end = group_start[highest];
  const Descent descent{gram,  subject, row,    l1,        n_rows, n_orient, n_times,
                        begin, end,     values, proposals, local,  changes};
  const long long width = n_orient * n_times;
  for (long long k = begin * width + threadIdx.x; k < end * width; k += blockDim.x) {
    const long long entry = k / width, target = row[entry] + k % width / n_times;
    local[k] = correlation[(subject[entry] * n_times + k % n_times) * n_rows + target];
    changes[k] = 0;
  }
  __syncthreads();
  for (long long epoch = 0; epoch < n_epochs; ++epoch) {
    for (long long group = lowest; group < highest; ++group) {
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
      descent.update_local(first, stop);
      __syncthreads();
      for (long long e = first; e < stop && size > 0; ++e) {
        if (!(joint[e] > 1.5 * alone[e])) continue;
        if (threadIdx.x == 0) {
          descent.propose(e, alone[e]);
          descent.move(e, size / ((alone[e] + ridge) * size + weight[group]));
        }
        __syncthreads();
        descent.update_local(e, e + 1);
        __syncthreads();
      }
    }
  }
}

// One thread per (subject, time, row). It takes a turn's changes off the correlation.
extern "C" __global__ void spread_changes(
    const double* gram, const long long* subject, const long long* row, const double* l1,
    const long long* group_start, const double* weight, const long long* part_start,
    const bool* active, long long n_rows, long long n_orient, long long n_times,
    long long turn, long long n_parts, long long n_cells, const double* changes,
    double* correlation) {
  const long long cell = (long long)blockIdx.x * blockDim.x + threadIdx.x;
  if (cell >= n_cells) return;
  const Descent descent{gram, subject, row, l1, n_rows, n_orient, n_times};
  for (long long part = 0; part < n_parts; ++part) {
    const long long lowest = part_start[part] + turn * TURN;
    for (long long group = lowest;
         active[part] && group < lowest + TURN && group < part_start[part + 1]; ++group) {
      correlation[cell] -= descent.effect(
          changes, group_start[group], group_start[group + 1], cell / n_rows / n_times,
          cell % n_rows, cell / n_rows % n_times);
    }
  }
}
