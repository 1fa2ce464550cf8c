"""What the benchmarks share: timing, peak memory and the peers."""

import logging
import os
import platform
import sys
import threading
import time
import traceback
import warnings
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandapower as pp
import pandapower.networks
import psutil

from pandapower_scopf import run_security_analysis

# For `verification`. It comes last, so that PYTHONPATH can name another revision of the package.
sys.path.append(str(Path(__file__).parents[1]))

MODULES = ("adapter", "nlp", "security", "compression", "results")
CHORD_STEPS = 2  # lightsim2grid's policy of keeping its first factors


def introduce():
    warnings.simplefilter("ignore")
    logging.getLogger("pandapower").setLevel(logging.ERROR)
    print(
        f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}, pandapower {pp.__version__}"
    )


def load_kernels():
    """numba loads or compiles them once, for small grids and for large ones."""
    run_security_analysis(pandapower.networks.case9())
    run_security_analysis(pandapower.networks.case1354pegase(), {"line": range(40)})


def running_module(thread):
    """The outermost of the method's modules that the thread is in."""
    names = [frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(sys._current_frames()[thread])]
    floors = [name.split(".")[1] for name in reversed(names) if name.startswith("pandapower_scopf.")]
    return next((floor for floor in floors if floor in MODULES), "other")


@contextmanager
def measured():
    """Wall time, and the peak resident memory summed over this process and its workers, also by module."""
    figures, done = SimpleNamespace(seconds=0.0, peak_gib=0.0, peak_gib_by_module={}), threading.Event()
    thread = threading.get_ident()

    def sample():
        process = psutil.Process()
        while not done.wait(0.5):
            try:
                total = sum(each.memory_info().rss for each in [process, *process.children(recursive=True)])
            except psutil.NoSuchProcess:
                continue
            module, peaks = running_module(thread), figures.peak_gib_by_module
            figures.peak_gib, peaks[module] = (
                max(peak, total / 2**30) for peak in (figures.peak_gib, peaks.get(module, 0))
            )

    sampler, started = threading.Thread(target=sample, daemon=True), time.perf_counter()
    sampler.start()
    try:
        yield figures
    finally:
        figures.seconds = time.perf_counter() - started
        done.set()
        sampler.join()


def lightsim2grid_seconds(every=25):
    """Its single-thread time per solved line outage of case9241pegase, on every n-th line, by its fastest method."""
    from lightsim2grid.contingencyAnalysis import AlgorithmType, ContingencyAnalysisCPP
    from lightsim2grid.network import init_from_pandapower

    net = pandapower.networks.case9241pegase()
    pp.runpp(net, numba=False)
    model = init_from_pandapower(net)
    voltage = model.ac_pf(model.dc_pf(np.ones(len(net.bus), complex), 1, 1e-8), 20, 1e-8)
    analysis = ContingencyAnalysisCPP(model)
    analysis.change_algorithm(AlgorithmType.NRSing_KLU)
    config = analysis.get_algo_config()
    config.int_params = [config.int_params[0], CHORD_STEPS, *config.int_params[2:]]
    analysis.set_algo_config(config)
    for line in range(0, len(net.line), every):
        analysis.add_n1(line)
    started = time.perf_counter()
    analysis.compute(voltage, 10, 1e-8)
    return (time.perf_counter() - started) / analysis.nb_solved()


def report(label, result, figures):
    rounds, counts = result.rounds, result.contingencies.status.value_counts().to_dict()
    modules = ", ".join(f"{column[:-2]} {seconds:.0f}" for column, seconds in rounds.filter(regex="_s$").sum().items())
    print(
        f"{label}: {figures.seconds:.1f} s ({modules}), {figures.peak_gib:.2f} GiB, {len(rounds)} rounds,",
        result.stopped_by,
    )
    print("  peak GiB:", ", ".join(f"{module} {gib:.2f}" for module, gib in figures.peak_gib_by_module.items()))
    print(f"  cost {result.objective:,.1f} (relaxed {result.relaxed_objective:,.1f}), {counts}", flush=True)
    causes = result.contingencies.get("cause")
    if causes is not None and causes.any():
        print("  causes:", causes[causes != ""].value_counts().to_dict())
    steps = result.dispatch.after[result.dispatch.quantity.isin(["tap_pos", "step"])]
    if len(steps):
        print(f"  {(steps == steps.round()).sum()} of {len(steps)} taps and shunts are on whole steps")
