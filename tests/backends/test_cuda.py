"""The CUDA backend: its source, whole solves on it, and how it is chosen."""

import inspect
import itertools
import operator
import re
import subprocess
import sys
import time
from contextlib import nullcontext

import fake_gpu
import mne
import numpy as np
import pytest
from helpers import QUICK, assert_same, make_inv

import mne_group_inverse as mgi
from mne_group_inverse._backends.cpu import NumbaBackend
from mne_group_inverse._backends.gpu import _TWIN_THREADS, CudaBackend, read_source
from mne_group_inverse._methods.lasso.solver import CoordinateSolver, WorkingSet
from mne_group_inverse._methods.wasserstein import dual, newton, sinkhorn, solver
from mne_group_inverse._methods.wasserstein.solver import WassersteinSolver
from mne_group_inverse._operator.group_inverse import group_of


@pytest.mark.parametrize(
    "name", ["gains", "transport", "descent", "gaussians", "wasserstein"]
)
@pytest.mark.parametrize("architecture", [75, 90, 120])
def test_kernels_compile(name, architecture):
    nvrtc = pytest.importorskip("cupy_backends.cuda.libs.nvrtc")
    if architecture not in nvrtc.getSupportedArchs():
        pytest.skip("this NVRTC is too old")
    source = read_source(name)
    program = nvrtc.createProgram(source, f"{name}.cu", (), ())
    nvrtc.compileProgram(program, ["--std=c++17", f"-arch=sm_{architecture}"])
    assert not nvrtc.getProgramLog(program)
    binary = nvrtc.getCUBIN(program)
    for kernel in re.findall(r"__global__ void (\w+)", source):
        assert kernel.encode() in binary


def test_cupy_has_what_the_stand_in_offers():
    cupy = pytest.importorskip("cupy")
    for name in fake_gpu.CREATORS + fake_gpu.FUNCTIONS:
        assert callable(getattr(cupy, name))
    for name in fake_gpu.array.METHODS:
        assert callable(getattr(cupy.ndarray, name))
    others = "add.at maximum.at cuda.runtime.memGetInfo RawModule.get_function".split()
    others.append("cuda.Device.__enter__")
    for name in others + [f"linalg.{name}" for name in fake_gpu.LINALG]:
        assert callable(operator.attrgetter(name)(cupy))
    # The package passes these by position.
    assert list(inspect.signature(cupy.bincount).parameters)[1:] == [
        "weights",
        "minlength",
    ]


def test_launcher_honours_barriers():
    source = """extern "C" __global__ void rotate(double* x, long long mode) {
        __shared__ double held[4];
        held[threadIdx.x] = x[4 * blockIdx.x + threadIdx.x];
        if (mode == 0 || (mode == 2 && threadIdx.x)) __syncthreads();
        x[4 * blockIdx.x + threadIdx.x] = held[(threadIdx.x + 1) % 4];
    }"""
    rotate = fake_gpu.RawModule(code=source).get_function("rotate")
    for mode in (0, 1):
        x = fake_gpu.arange(8.0)
        rotate((2,), (4,), (x, np.int64(mode)))
        assert (x.get().tolist() == [1, 2, 3, 0, 5, 6, 7, 4]) == (mode == 0)
    with pytest.raises(RuntimeError, match="different barriers"):
        rotate((2,), (4,), (x, np.int64(2)))
    with pytest.raises(TypeError, match="must be long long"):
        rotate((2,), (4,), (x, np.int32(0)))
    for mix in (lambda: x + np.ones(8), lambda: np.ones(8) * x, lambda: np.sum([x])):
        with pytest.raises(TypeError):
            mix()


@pytest.mark.parametrize(
    ("method", "loose", "params"),
    [
        ("mwe", 0, {}),
        ("mtw", 0.2, {"alpha": 0.3, "q": 1}),
        ("mwe", 0, {"alpha": 0.3, "q": 1, "signed": True}),
        ("mtw", 0, {"q": 1, "window": 0.004}),
        ("champagne", 0.2, {"window": 0.004}),
        ("lasso", 0, {"q": 0.5}),
        ("group_lasso", 0.2, {"alpha": 0.4}),
        ("dirty", 0, {"alpha": 0.3}),
        ("roi_lasso", 0, {"alpha": 0.5}),
        ("roi_lasso", 0, {"alpha": 0.5, "l1_ratio": 0.7}),
    ],
)
def test_solves_match_the_cpu(gpu, small, method, loose, params):
    inv, evokeds = make_inv(small, loose=loose), small.evokeds
    if "signed" in params:
        evokeds = [evoked.copy().crop(0.003, 0.004) for evoked in evokeds]
    if method == "roi_lasso":
        params = params | {
            "labels": [
                mne.Label(space["vertno"][k::4], hemi=hemi)
                for space, hemi in zip(small.src, ("lh", "rh"), strict=True)
                for k in range(4)
            ]
        }
    found, expected = (
        mgi.fit_group_inverse(evokeds, inv, method, device=device, n_jobs=1, **params)
        for device in ("cuda", "cpu")
    )
    assert found.converged and found.params.get("alpha") == expected.params.get("alpha")
    assert_same(
        [*found.stcs, found.group_stc], [*expected.stcs, expected.group_stc], 1e-5
    )


@pytest.mark.parametrize("blur", [0.004, 0.0008])
def test_barycenter_matches_the_cpu(gpu, small, blur):
    inv = make_inv(small)
    stcs = mgi.apply_group_inverse(small.evokeds, inv, device="cpu", **QUICK)
    stcs = [stc.crop(0.004, 0.004) for stc in stcs]
    found, expected = (
        mgi.average_source_estimates(stcs, inv, "wasserstein", blur=blur, device=device)
        for device in ("cuda", "cpu")
    )
    assert_same([found], [expected], 1e-5)


@pytest.mark.parametrize(
    ("method", "owner", "loop"),
    [
        ("mtw", WassersteinSolver, "solve"),
        ("dirty", CoordinateSolver, "solve"),
        ("mtw", sinkhorn._Sinkhorn, "run"),
    ],
)
def test_only_a_few_numbers_cross(
    emulated_gpu, small, monkeypatch, method, owner, loop
):
    inner, inside = getattr(owner, loop), []

    def watched(*args):
        start = len(fake_gpu.transfers)
        result = inner(*args)
        inside.extend(size for _, size in fake_gpu.transfers[start:])
        return result

    monkeypatch.setattr(owner, loop, watched)
    inv = make_inv(small)
    fake_gpu.transfers.clear()
    stcs = mgi.apply_group_inverse(
        small.evokeds, inv, method, alpha=0.4, q=1, device="cuda"
    )
    for model in group_of(inv).subjects:
        assert fake_gpu.transfers.count(("up", model.gain.size)) == 1
    mgi.average_source_estimates(
        [s.crop(0.004, 0.004) for s in stcs], inv, "wasserstein", device="cuda"
    )
    assert inside and max(inside) < 10


def test_the_descent_seldom_waits_for_the_device(emulated_gpu, small, monkeypatch):
    """Once a round, to see if it is done; and a few times for each working set."""
    minimise, rounds = WorkingSet.minimise, []

    def watched(*args):
        start = len(fake_gpu.waits)
        values, n_epochs = minimise(*args)
        rounds.append(fake_gpu.waits[start:])
        assert (
            rounds[-1] == ["get"] * len(rounds[-1]) and len(rounds[-1]) <= n_epochs / 12
        )
        return values, n_epochs

    monkeypatch.setattr(WorkingSet, "minimise", watched)
    inv = make_inv(small)
    fake_gpu.waits.clear()
    mgi.apply_group_inverse(small.evokeds, inv, "group_lasso", alpha=0.1, device="cuda")
    assert rounds and "bincount" not in fake_gpu.waits
    assert len(fake_gpu.waits) - sum(map(len, rounds)) <= 20 + 15 * len(rounds)


def fail(*args):
    raise RuntimeError("out of order")


@pytest.mark.parametrize(
    ("owner", "name", "value", "reason"),
    [
        (sys.modules, "cupy", None, "CuPy cannot be imported"),
        (vars(fake_gpu.cuda.runtime), "getDeviceCount", fail, "no usable driver"),
        (vars(fake_gpu.cuda.runtime), "getDeviceCount", lambda: 0, "finds no GPU"),
        (
            vars(fake_gpu.cuda.runtime),
            "memGetInfo",
            lambda: (1e8, 1e9),
            "0.1 GB are free",
        ),
        (vars(fake_gpu.linalg), "solve", fail, "fails a trial run"),
        (vars(fake_gpu.linalg), "solve", lambda a, b: b, "came out wrong"),
    ],
)
def test_falling_back(emulated_gpu, small, monkeypatch, owner, name, value, reason):
    monkeypatch.setitem(owner, name, value)
    inv = make_inv(small)
    is_broken = name == "solve"
    warns = pytest.warns(RuntimeWarning, match=reason) if is_broken else nullcontext()
    with mne.utils.catch_logging("info") as log, warns:
        mgi.apply_group_inverse(small.evokeds, inv)
    (line,) = (line for line in log.getvalue().splitlines() if "Using the" in line)
    assert "CPU" in line and reason in line
    with pytest.raises(RuntimeError, match=f"not possible: .*{reason}"):
        mgi.apply_group_inverse(small.evokeds, inv, "mwe", device="cuda")


@pytest.mark.parametrize(
    "kernel",
    [
        "gains.gather",
        "gains.scale",
        "transport.multiply_tiles",
        "transport.scatter_rows",
        "transport.log_sum_exp",
        "descent.bound_curvatures",
        "descent.move_groups",
        "descent.spread_changes",
        "gaussians.add_outers",
    ],
)
def test_the_trial_run_tries_every_kernel(emulated_gpu, monkeypatch, kernel):
    launch = CudaBackend._launch

    def skipping(self, name, *args, **kwargs):
        if name != kernel:
            launch(self, name, *args, **kwargs)

    monkeypatch.setattr(CudaBackend, "_launch", skipping)
    with pytest.raises(RuntimeError, match=f"{kernel.split('.')[1]} came out wrong"):
        CudaBackend()


TWINS = re.findall(r"__global__ void (\w+)", read_source("wasserstein"))


@pytest.mark.filterwarnings("ignore:.*encountered in")
@pytest.mark.parametrize("kernel", TWINS)
def test_a_wrong_twin_is_refused(emulated_gpu, small, monkeypatch, kernel):
    launch = CudaBackend._launch

    def distorting(self, name, grid, inputs, *args, **kwargs):
        launch(self, name, grid, inputs, *args, **kwargs)
        if name == f"wasserstein.{kernel}":
            inputs[-1][...] = inputs[-1] / 2

    monkeypatch.setattr(solver, "_trusted", set())
    monkeypatch.setattr(CudaBackend, "_launch", distorting)
    with pytest.raises(FloatingPointError, match="trial solve came out wrong"):
        mgi.apply_group_inverse(small.evokeds, make_inv(small), device="cuda", **QUICK)


def test_the_twins_have_the_same_constants():
    lines = re.findall(r"constexpr \w+ ([^;]*);", read_source("wasserstein"))
    known = {}
    for definition in ", ".join(lines).split(", "):
        name, value = definition.split(" = ")
        known[name] = eval(value, {}, known)
    assert known.pop("MAX_THREADS") >= known.pop("THREADS") == _TWIN_THREADS
    in_python = {name.lstrip("_"): v for name, v in (vars(dual) | vars(newton)).items()}
    assert known == {name: in_python[name] for name in known}


def test_newtons_step_takes_few_calls(emulated_gpu, small):
    inv = make_inv(small, loose=0.2)
    mgi.apply_group_inverse(small.evokeds, inv, device="cuda", **QUICK)
    fake_gpu.calls.clear()
    result = mgi.fit_group_inverse(small.evokeds, inv, "mwe", device="cuda")
    assert len(fake_gpu.calls) < 110 * result.n_iter


class CompileException(Exception):
    """Like CuPy's, it is of no more specific class."""


@pytest.mark.parametrize("kind", [MemoryError, CompileException, ValueError])
def test_a_late_failure_falls_back(emulated_gpu, small, monkeypatch, kind):
    def exhausted(*args):
        raise kind("out of memory")

    inv = make_inv(small)
    expected = mgi.apply_group_inverse(small.evokeds, inv, device="cpu")
    monkeypatch.setattr("mne_group_inverse._backends.gpu._LEAST_SPEED_UP", 0)
    monkeypatch.setattr(CudaBackend, "project_windows", exhausted)
    warns = pytest.warns(RuntimeWarning, match="GPU failed.*out of memory")
    told = nullcontext() if kind is ValueError else warns
    with mne.utils.catch_logging("info") as log, told:
        assert_same(mgi.apply_group_inverse(small.evokeds, inv), expected, 0)
    assert kind is not ValueError or "GPU failed" in log.getvalue()
    with pytest.raises(kind):
        mgi.apply_group_inverse(small.evokeds, inv, device="cuda")


@pytest.mark.parametrize(
    ("slow", "params", "line"),
    [
        (NumbaBackend, {}, "Using the GPU"),
        (CudaBackend, {}, "Using the CPU: the GPU took a step"),
        (NumbaBackend, QUICK, "Using the CPU: method 'mtw' is not known to be faster"),
    ],
)
def test_auto_takes_the_faster(emulated_gpu, small, monkeypatch, slow, params, line):
    slopes, n_calls = slow.dot_rows, itertools.count()

    def delayed(*args):
        time.sleep(0.2 if next(n_calls) < 3 else 0)
        return slopes(*args)

    monkeypatch.setattr(slow, "dot_rows", delayed)
    with mne.utils.catch_logging("info") as log:
        mgi.apply_group_inverse(small.evokeds, make_inv(small), **params)
    assert line in log.getvalue()


def test_a_batch_of_unlike_subjects(gpu, cohort, epochs_study):
    """They differ in their channels and their windows, and one has a private source."""
    extra = mgi.simulation.simulate_realistic_study(
        cohort, latencies=[0.1], prevalence=1, noise=0, moment=2e-7, random_state=5
    )
    evokeds = [evoked.copy() for evoked in epochs_study.evokeds[:4]]
    evokeds[0].data += extra.evokeds[0].data
    evokeds[1].pick(range(0, len(evokeds[1].ch_names), 4))
    evokeds[2].crop(0.15)
    inputs = epochs_study.forwards[:4], epochs_study.noise_covs[:4]
    inv = mgi.make_group_inverse([evoked.info for evoked in evokeds], *inputs)
    found, expected = (
        mgi.fit_group_inverse(evokeds, inv, device=device, verbose="error")
        for device in ("cuda", "cpu")
    )
    assert_same(found.stcs, expected.stcs, 1e-7)
    assert_same(found.posterior_std, expected.posterior_std, 1e-7)


@pytest.mark.parametrize("params", [{}, QUICK])
def test_steps_do_not_grow_with_the_subjects(emulated_gpu, small, params):
    per_step = []
    for copies in (1, 8):
        parts = small.infos, small.forwards, small.noise_covs
        inv = mgi.make_group_inverse(*(copies * part for part in parts), loose=0)
        fake_gpu.calls.clear()
        result = mgi.fit_group_inverse(
            copies * small.evokeds, inv, device="cuda", verbose="error", **params
        )
        per_step.append(len(fake_gpu.calls) / result.n_iter)
    assert per_step[1] < 2 * per_step[0]


def test_folds_take_turns_on_the_gpu(emulated_gpu, small, monkeypatch):
    solve, running, most = CoordinateSolver.solve, [], []

    def counted(*args):
        running.append(None)
        time.sleep(0.1)
        most.append(len(running))
        running.pop()
        return solve(*args)

    monkeypatch.setattr(CoordinateSolver, "solve", counted)
    methods = {"group_lasso": {"alpha": 0.5}}
    mgi.compare_methods(
        small.evokeds, make_inv(small), methods, n_folds=2, n_jobs=2, device="cuda"
    )
    assert most == [1, 1, 1]


def test_method_with_no_gpu_path(emulated_gpu, small):
    assert CudaBackend().xp is fake_gpu
    with pytest.raises(RuntimeError, match="'dSPM' has no GPU path"):
        mgi.apply_group_inverse(small.evokeds, make_inv(small), "dSPM", device="cuda")


def test_import_needs_no_cupy():
    code = "import sys, mne_group_inverse; sys.exit('cupy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
