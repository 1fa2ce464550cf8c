import pandapower as pp
import pandapower.networks as pn

import pandapower_scopf  # adds pp.runscopf

net = pn.case39()
net.line["max_loading_percent_nminus1"] = net.trafo["max_loading_percent_nminus1"] = 130.0
net.bus["min_vm_nminus1_pu"], net.bus["max_vm_nminus1_pu"] = 0.89, 1.11
result = pp.runscopf(net, {"line": net.line.index}, on_insecure="set_aside")
print(result)
