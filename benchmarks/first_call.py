"""The README's example in new processes: first with no compiled kernels, then with those that it cached."""

import os
import subprocess
import sys
import tempfile
import time

EXAMPLE = """
import pandapower as pp, pandapower.networks as pn, pandapower_scopf, time
net = pn.case39()
net.line["max_loading_percent_nminus1"] = net.trafo["max_loading_percent_nminus1"] = 130.0
net.bus["min_vm_nminus1_pu"], net.bus["max_vm_nminus1_pu"] = 0.89, 1.11
started = time.perf_counter()
pp.runscopf(net, {"line": net.line.index}, on_insecure="warn")
print(time.perf_counter() - started)
"""


def main():
    total_s = 0.0
    with tempfile.TemporaryDirectory() as cache:
        for label in ("first", "second"):
            started, environment = time.perf_counter(), os.environ | {"NUMBA_CACHE_DIR": cache}
            command = [sys.executable, "-c", EXAMPLE]
            ended = subprocess.run(command, env=environment, cwd=cache, capture_output=True, text=True, check=True)
            call_s = float(ended.stdout.split()[-1])
            total_s += call_s
            says = "says that it compiles" if "compiling" in ended.stderr else "says nothing of compiling"
            print(f"{label} call: {call_s:.1f} s of the process's {time.perf_counter() - started:.1f} s; {says}")
    print(f"total {total_s:.1f} s")


if __name__ == "__main__":
    main()
