// Twins of the kernels in _methods/wasserstein, which describe them. Arrays are
// C-contiguous. A kernel has one block for each subject, or one for the whole group.

constexpr int THREADS = 256;  // in a block, as in gpu.py; a power of two

// As in dual.py and newton.py.
constexpr int POWER = 100;
constexpr double TAU = 1.0 / 25, KAPPA = 4, DELTA = 0.3, MIN_SLACK = 1e-4 * KAPPA;
constexpr double LARGEST_LOG = 500, TINY = 2.2250738585072014e-308;
constexpr double LIGHT_SOURCE = 0.1, LIGHT_SITE = 0.003;
constexpr double LIGHT_SOURCE_SHARE = 0.2, LIGHT_SITE_SHARE = 0.12;

// The block's threads share a loop.
#define FOR_EACH(index, count) \
  for (long long index = threadIdx.x; index < (count); index += THREADS)

// The twins of dual.py.

extern "C" __global__ void send_masses(
    long long n_subjects, long long n_polarities, long long n_sources, long long n_sites,
    const double* terms, double step, const double* edge, const long long* source_sites,
    double* strength, double* slope, double* scaling, double* pooled) {
  const long long s = blockIdx.x, size = n_subjects * n_sources;
  double* sums = pooled + s * n_polarities * n_sites;
  FOR_EACH(j, n_polarities * n_sites) sums[j] = 0;
  __syncthreads();
  FOR_EACH(k, n_polarities * n_sources) {
    const long long p = k / n_sources, i = s * n_sources + k % n_sources;
    const long long cell = s * n_polarities * n_sources + k, site = source_sites[i];
    const double value = (terms[i] * step + terms[size + i]) * step + terms[2 * size + i];
    const double c = n_polarities == 1 ? sqrt(value + DELTA * DELTA) : p ? -value : value;
    const double base = KAPPA / fmax(edge[cell] - c, MIN_SLACK);
    strength[cell] = c;
    slope[cell] = base;
    scaling[cell] = site < 0 ? 0 : pow(base, (double)POWER);
    if (site >= 0) atomicAdd(&sums[p * n_sites + site], scaling[cell]);
  }
}

extern "C" __global__ void find_barycenter(
    long long size, double* mean, double* logs, double* barycenter, double* summary) {
  double peak = -1e308, total = 0;
  FOR_EACH(j, size) {  // fmax and fmin would hide a NaN from the sum
    if (mean[j] < TINY) mean[j] = TINY;
    logs[j] = (POWER + 1) * log(mean[j]);
    barycenter[j] = exp(logs[j] > LARGEST_LOG ? LARGEST_LOG : logs[j]);
    peak = fmax(peak, logs[j]);
    total += barycenter[j];
  }
  peak = max_block(peak);
  total = sum_block(total);
  if (threadIdx.x == 0) summary[0] = peak, summary[1] = total;
}

extern "C" __global__ void scale_sites(
    long long n_subjects, long long size, const double* barycenter, const double* mean_root,
    const double* roots, const double* arrival, double* scalings) {
  FOR_EACH(j, size) {
    const long long cell = blockIdx.x * size + j;
    scalings[cell] = barycenter[j] / mean_root[j] * roots[cell] / (arrival[cell] + TINY);
  }
}

extern "C" __global__ void return_masses(
    long long n_subjects, long long n_polarities, long long n_sources, long long n_sites,
    const double* departure, const long long* source_sites, const double* scaling,
    const double* slope, double* masses) {
  const long long s = blockIdx.x;
  FOR_EACH(k, n_polarities * n_sources) {
    const long long map = s * n_polarities + k / n_sources;
    const long long site = source_sites[s * n_sources + k % n_sources];
    const long long cell = s * n_polarities * n_sources + k;
    const double sent = departure[map * n_sites + (site < 0 ? 0 : site)] * scaling[cell];
    masses[cell] = sent * slope[cell];
  }
}

extern "C" __global__ void expand_strength(
    long long n_subjects, long long n_sources, long long length, const double* change,
    const double* start, bool is_ray, bool is_signed, double* terms) {
  const long long size = n_subjects * n_sources;
  FOR_EACH(source, n_sources) {
    const long long i = blockIdx.x * n_sources + source;
    double square = 0, linear = 0, constant = 0;
    for (long long k = i * length; k < (i + 1) * length; ++k) {
      const double move = change[k], origin = is_ray ? 0 : start[k];
      square += is_signed ? 0 : move * move;
      linear += is_signed ? move : 2 * move * origin;
      constant += is_signed ? origin : origin * origin;
    }
    terms[i] = square, terms[size + i] = linear, terms[2 * size + i] = constant;
  }
}

extern "C" __global__ void search_secants(
    long long size, const double* logs, const double* other_logs, double least_log,
    double weight, double square, double linear, double constant, double step,
    double other_step, double low, double high, double* found) {
  double best = 0, least = 0;
  for (int grid = 0; grid < 2; ++grid) {
    const double spacing = (high - low) / 10;
    for (int k = 1; k < 10; ++k) {
      const double tried = low + k * spacing, along = (tried - step) / (other_step - step);
      double total = 0;
      FOR_EACH(j, size) {
        if (fmax(logs[j], other_logs[j]) <= least_log) continue;
        const double there = logs[j] + along * (other_logs[j] - logs[j]);
        total += exp(fmin(fmax(there, -LARGEST_LOG), LARGEST_LOG));
      }
      const double value =
          (square * tried + linear) * tried + constant + weight * sum_block(total);
      if (k == 1 || value < least) best = tried, least = value;
    }
    low = best - spacing, high = best + spacing;
  }
  if (threadIdx.x == 0) found[0] = best, found[1] = least;
}

// The twins of newton.py.

extern "C" __global__ void find_routes(
    long long n_subjects, long long n_polarities, long long n_sources, long long n_sites,
    long long count, long long n_places, const long long* picks,
    const long long* places, const float* columns,
    const long long* source_sites, const double* masses, const double* strength,
    const double* slope, const double* scaling, const double* arrival, const double* roots,
    const double* mean_root, const double* barycenter, double* routes, double* diagonal,
    double* between) {
  const long long s = blockIdx.x, on_sites = s * n_polarities * n_sites;
  const double factor = sqrt(KAPPA / (KAPPA + TAU) / TAU);
  FOR_EACH(row, count + 1) {
    const long long line = s * (count + 1) + row, first = line * (n_places + 1);
    for (long long k = 0; k <= n_places; ++k) routes[first + k] = between[first + k] = 0;
    for (long long k = 0; k <= count; ++k) diagonal[line * (count + 1) + k] = 0;
    if (row == count) {
      between[first + n_places] = 1;
      continue;
    }
    const long long pick = picks[s * count + row];
    const long long cell = s * n_polarities * n_sources + pick;
    const long long site = source_sites[s * n_sources + pick % n_sources];
    const float* near = columns + (site < 0 ? 0 : site) * n_places;
    double carried = 0;
    for (long long k = 0; k < n_places; ++k) {
      const long long j = places[k];
      const double share = roots[on_sites + j] / mean_root[j];
      const double received = sqrt(share * fmax(barycenter[j], 1e-200));
      const double weight = received / (arrival[on_sites + j] + TINY);
      double route = 1e-100;
      if (j / n_sites == pick / n_sources) {
        route += near[k] * weight * (scaling[cell] * slope[cell]);
      }
      carried += route * received;
      routes[first + k] = factor * route;
      between[first + k] = factor * route * sqrt(share / n_subjects);
    }
    const double rest =
        fmax(masses[cell] - carried, 0.0) * fmax(LIGHT_SITE_SHARE, 1.0 / n_subjects);
    double curvature = (carried + rest) * slope[cell] * (1 / TAU + 1 / KAPPA);
    if (n_polarities == 1) curvature -= masses[cell] / strength[cell];
    diagonal[line * (count + 1) + row] = curvature;
  }
}

extern "C" __global__ void scale_fields(
    long long n_subjects, long long n_polarities, long long n_sources, long long count,
    long long n_orient, long long n_times, long long n_channels, const long long* picks,
    const double* masses, const double* strength, const double* correlation,
    const double* patterns, const double* channel_power, const double* gradient,
    const double* noise_levels, double* fields, double* curved, double* directions,
    double* deviations) {
  const long long s = blockIdx.x, size = n_polarities * n_sources, n_rows = count * n_orient;
  picks += s * count, masses += s * size, strength += s * size;
  deviations += s * n_channels;
  double light = 0;
  FOR_EACH(k, size) light += masses[k];
  FOR_EACH(k, count) light -= masses[picks[k]];
  light = fmax(sum_block(light), 0.0);
  light *= LIGHT_SOURCE_SHARE * (1 / TAU / n_times + 1 / DELTA) / n_orient;
  FOR_EACH(c, n_channels) {
    deviations[c] = sqrt(noise_levels[s] + light * channel_power[s * n_channels + c]);
  }
  __syncthreads();
  fields += s * (n_rows + n_times) * n_channels;
  FOR_EACH(k, n_rows * n_channels) {
    const long long pick = picks[k / n_channels / n_orient], cell = s * n_rows * n_channels + k;
    fields[k] = patterns[cell] / deviations[k % n_channels];
    curved[cell] = n_polarities == 1 ? sqrt(masses[pick] / strength[pick]) * fields[k] : 0;
  }
  FOR_EACH(k, n_times * n_channels) {
    const double value = gradient[s * n_times * n_channels + k];
    fields[n_rows * n_channels + k] = value / deviations[k % n_channels];
  }
  directions += s * (n_rows + n_times) * n_times;
  FOR_EACH(k, n_rows * n_times) {
    const long long length = n_orient * n_times, pick = picks[k / length];
    directions[k] = n_polarities == 1
                        ? correlation[(s * n_sources + pick) * length + k % length] / strength[pick]
                        : (pick < n_sources ? 1 : -1);
  }
  FOR_EACH(k, n_times * n_times) {
    directions[n_rows * n_times + k] = k / n_times == k % n_times ? 1 : 0;
  }
}

// The last source is the gradient, which has a row for each time.
extern "C" __global__ void sum_rows(
    long long n_subjects, long long n_rows, long long n_times, long long n_orient,
    const double* products, const double* directions, double* gram) {
  const long long s = blockIdx.x, count = (n_rows - n_times) / n_orient, side = count + 1;
  products += s * n_rows * n_rows, directions += s * n_rows * n_times;
  FOR_EACH(k, side * side) {
    const long long i = k / side, j = k % side;
    const long long bottom = i == count ? n_rows : (i + 1) * n_orient;
    const long long right = j == count ? n_rows : (j + 1) * n_orient;
    double total = 0;
    for (long long row = i * n_orient; row < bottom; ++row) {
      for (long long other = j * n_orient; other < right; ++other) {
        double along = 0;
        for (long long t = 0; t < n_times; ++t) {
          along += directions[row * n_times + t] * directions[other * n_times + t];
        }
        total += along * products[row * n_rows + other];
      }
    }
    gram[s * side * side + k] = total;
  }
}

extern "C" __global__ void combine_fields(
    long long n_subjects, long long n_times, long long n_channels, long long n_rows,
    long long n_orient, const double* changes, const double* directions,
    const double* damped, const double* deviations, double* step) {
  const long long s = blockIdx.x, count = (n_rows - n_times) / n_orient;
  changes += s * (count + 1), directions += s * n_rows * n_times;
  damped += s * n_rows * n_channels;
  FOR_EACH(k, n_times * n_channels) {
    const long long t = k / n_channels, c = k % n_channels;
    double total = 0;
    for (long long row = 0; row < n_rows; ++row) {
      const double change = changes[row / n_orient < count ? row / n_orient : count];
      total += change * directions[row * n_times + t] * damped[row * n_channels + c];
    }
    step[s * n_times * n_channels + k] = -total / deviations[s * n_channels + c];
  }
}

extern "C" __global__ void weigh_sources(
    long long n_subjects, long long n_polarities, long long n_sources, const double* masses,
    const double* strength, const double* noise_levels, double least_mass, double* scales,
    double* counts) {
  const long long s = blockIdx.x, size = n_polarities * n_sources;
  masses += s * size, strength += s * size;
  double count = 0;
  FOR_EACH(k, size) count += masses[k] > LIGHT_SOURCE * TAU * noise_levels[s] ? 1 : 0;
  count = sum_block(count);
  if (threadIdx.x == 0) counts[s] = count;
  FOR_EACH(i, n_sources) {
    const double negative = n_polarities == 1 ? 0 : masses[n_sources + i];
    const double scale = n_polarities == 1 ? masses[i] / strength[i] : masses[i] - negative;
    scales[s * n_sources + i] = masses[i] + negative <= least_mass ? 0 : scale;
  }
}

extern "C" __global__ void measure_gradient(
    long long n_subjects, long long size, long long n_sites, const double* data,
    const double* noise_levels, const double* theta, const double* fields,
    const double* counts, const double* barycenter, double* residual, double* gradient,
    double* sums) {
  double gap = 0, square = 0, data_term = 0, most = 0, least = 1e308, n_heavy = 0;
  FOR_EACH(k, size) {
    const double level = noise_levels[k / (size / n_subjects)], scaled = level * theta[k];
    residual[k] = data[k] - fields[k];
    gradient[k] = scaled - residual[k];
    gap += gradient[k] * gradient[k] / level / 2;
    square += gradient[k] * gradient[k];
    data_term += (scaled / 2 - data[k]) * theta[k];
  }
  FOR_EACH(s, n_subjects) most = fmax(most, counts[s]), least = fmin(least, noise_levels[s]);
  least = -max_block(-least);
  FOR_EACH(j, n_sites) n_heavy += barycenter[j] > LIGHT_SITE * TAU * least ? 1 : 0;
  const double found[] = {sum_block(gap), sum_block(square), sum_block(data_term),
                          max_block(most), sum_block(n_heavy)};
  FOR_EACH(k, 5) sums[k] = found[k];
}

extern "C" __global__ void conjugate(
    long long n_subjects, long long size, const double* data, const double* noise_levels,
    const double* theta, const double* gradient, const double* newton, bool has_previous,
    const double* old_gradient, const double* old_newton, const double* old_direction,
    double* direction, double* sums) {
  double slope = 0, along_old = 0, above = 0, below = 0, weight = 0, square = 0, linear = 0;
  FOR_EACH(k, size) {
    slope += newton[k] * gradient[k];
    along_old += old_direction[k] * gradient[k];
    above += newton[k] * (gradient[k] - old_gradient[k]);
    below += old_newton[k] * old_gradient[k];
  }
  slope = sum_block(slope);
  if (has_previous) {
    above = sum_block(above), below = sum_block(below), along_old = sum_block(along_old);
    const double tried = fmax(above / below, 0.0), mixed = slope + tried * along_old;
    if (mixed < 0.5 * slope) weight = tried, slope = mixed;
  }
  FOR_EACH(k, size) {
    const double level = noise_levels[k / (size / n_subjects)];
    direction[k] = newton[k] + weight * old_direction[k];
    square += level * direction[k] * direction[k] / 2;
    linear += (level * theta[k] - data[k]) * direction[k];
  }
  square = sum_block(square), linear = sum_block(linear);
  if (threadIdx.x == 0) sums[0] = slope, sums[1] = square, sums[2] = linear;
}
