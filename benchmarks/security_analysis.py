"""The security analysis of the lines of case9241pegase on one thread, beside lightsim2grid and a runpp loop."""

import contextlib

import pandapower as pp
import pandapower.networks
from harness import introduce, lightsim2grid_seconds, measured

import pandapower_scopf as scopf

RUNPP_SAMPLE = 30


def runpp_seconds(net):
    """Each outage starts from the base case's voltages, which is the fastest way to loop."""
    pp.runpp(net, enforce_q_lims=True, lightsim2grid=False)
    start = {
        "init_vm_pu": net.res_bus.vm_pu.to_numpy(copy=True),
        "init_va_degree": net.res_bus.va_degree.to_numpy(copy=True),
    }
    lines = net.line.index[:: len(net.line) // RUNPP_SAMPLE]
    with measured() as figures:
        for line in lines:
            net.line.at[line, "in_service"] = False
            with contextlib.suppress(pp.LoadflowNotConverged):
                pp.runpp(net, enforce_q_lims=True, lightsim2grid=False, **start)
            net.line.at[line, "in_service"] = True
    return figures.seconds / len(lines)


def main():
    introduce()
    scopf.run_security_analysis(pandapower.networks.case9())  # numba loads or compiles its kernels once
    net = pandapower.networks.case9241pegase()
    scopf.run_security_analysis(net, {"line": net.line.index[:1]})  # and those for large grids
    peer = lightsim2grid_seconds()
    print(f"lightsim2grid, without reactive limits: {1e3 * peer:.1f} ms each", flush=True)
    for enforce_q_lims in (False, True):
        with measured() as figures:
            analysis = scopf.run_security_analysis(
                net, {"line": net.line.index}, enforce_q_lims=enforce_q_lims, n_jobs=1
            )
        solved = (analysis.contingencies.status != "diverged").sum()
        ours = figures.seconds / solved
        print(
            f"enforce_q_lims={enforce_q_lims}: {solved} solved, {1e3 * ours:.2f} ms each, {figures.peak_gib:.2f} GiB; "
            f"{peer / ours:.1f} times as fast as lightsim2grid",
            flush=True,
        )
    loop = runpp_seconds(net)
    print(f"runpp, with reactive limits: {1e3 * loop:.0f} ms each, {loop / ours:.0f} times as long")


if __name__ == "__main__":
    main()
