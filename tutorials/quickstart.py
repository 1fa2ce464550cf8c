import pandapower as pp
import pandapower.networks as pn

import pandapower_scopf as scopf  # adds pp.runscopf

net = pn.case39()
scopf.set_limits(net, loading_percent_nminus1=130, vm_nminus1_pu=(0.89, 1.11))
outages = {"line": net.line.index.drop([21, 29])}  # those two cut off more generation than the slack can replace

opf = pp.runscopf(net, [])
result = pp.runscopf(net, outages)
print(f"The plain OPF costs {opf.cost:,.0f} per hour.")
print(f"The SCOPF costs {result.cost:,.0f}, which is {result.cost / opf.cost - 1:.1%} more.")
print(f"All {len(result.contingencies)} outages are secure: {result.secure}")
