# Figure 6 of Bush and Griffin: two sites share two VPNs, with different addresses in each.
# Hosts of v1 can talk with hosts of v2, both ways, whatever the source filter.
sites:
  s1:
    uplink:
      attach: pe1:eth1
      exposes:
        v1: [10.1.1.0/24]
        v2: [10.1.2.0/24]
  s2:
    uplink:
      attach: pe2:eth1
      exposes:
        v1: [10.2.1.0/24]
        v2: [10.2.2.0/24]
