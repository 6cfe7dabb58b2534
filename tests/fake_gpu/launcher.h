// Runs CUDA kernels on the CPU, for tests. Blocks run one after another. The threads of
// a block are fibres that switch only at __syncthreads, and each turn reverses their
// order, so that a missing barrier changes the result.
#include <math.h>
#include <setjmp.h>
#include <ucontext.h>

#include <functional>
#include <utility>

#define __global__
#define __device__
#define __shared__ static

struct Dim {
  unsigned int x, y, z;
};
static Dim threadIdx, blockIdx, blockDim, gridDim;

namespace launcher {
constexpr int MAX_THREADS = 1024, STACK_BYTES = 1 << 16;
static jmp_buf scheduler, fibres[MAX_THREADS];
static int n_fibres, current;
static int barrier[MAX_THREADS];  // the line where each thread waits; 0 once it is done
static std::function<void()> kernel;

static void pause_at(int line) {
  barrier[current] = line;
  if (!_setjmp(fibres[current])) _longjmp(scheduler, 1);
}

static void fibre() {
  for (;;) {
    pause_at(0);
    kernel();
  }
}

// swapcontext would make a system call at every switch, so it only starts the fibres.
static void add_fibre() {
  ucontext_t context;
  getcontext(&context);
  context.uc_stack.ss_sp = new char[STACK_BYTES];
  context.uc_stack.ss_size = STACK_BYTES;
  makecontext(&context, fibre, 0);
  current = n_fibres++;
  if (!_setjmp(scheduler)) setcontext(&context);
}

static __attribute__((noinline)) void resume(unsigned int thread) {
  current = thread;
  threadIdx = {thread % blockDim.x, thread / blockDim.x, 0};
  if (!_setjmp(scheduler)) _longjmp(fibres[current], 1);
}

// Returns false if the threads of a block do not all meet at the same barriers.
static bool run(const unsigned int* shape) {
  gridDim = {shape[0], shape[1], 1};
  blockDim = {shape[2], shape[3], 1};
  const int n_threads = blockDim.x * blockDim.y;
  while (n_fibres < n_threads) add_fibre();
  bool reversed = false;
  for (unsigned int block = 0; block < gridDim.x * gridDim.y; ++block) {
    blockIdx = {block % gridDim.x, block / gridDim.x, 0};
    do {
      reversed = !reversed;
      for (int k = 0; k < n_threads; ++k) resume(reversed ? n_threads - 1 - k : k);
      for (int k = 0; k < n_threads; ++k) {
        if (barrier[k] != barrier[0]) {
          n_fibres = 0;  // they are stuck in the kernel
          return false;
        }
      }
    } while (barrier[0]);
  }
  return true;
}

template <class... Types, size_t... Index>
void call(void (*function)(Types...), void** values, std::index_sequence<Index...>) {
  function(*static_cast<Types*>(values[Index])...);
}

// As for cuLaunchKernel, `values` points at each argument.
template <class... Types>
bool launch(void (*function)(Types...), const unsigned int* shape, void** values) {
  kernel = [=] { call(function, values, std::index_sequence_for<Types...>{}); };
  return run(shape);
}
}  // namespace launcher

#define __syncthreads() launcher::pause_at(__LINE__)

static inline void atomicAdd(double* address, double value) { *address += value; }

#define EXPORT(name)                                                  \
  extern "C" bool launch_##name(unsigned int* shape, void** values) { \
    return launcher::launch(name, shape, values);                     \
  }
