# Figure 3 of Bush and Griffin: s3 and s4 use the same addresses.
# The design is still disjoint, since no site is in both v2 and v3.
sites:
  s1:
    uplink:
      attach: pe1:eth1
      exposes:
        v1: [10.1.0.0/16]
        v3: [10.1.0.0/16]
  s2:
    uplink:
      attach: pe1:eth2
      exposes:
        v1: [10.2.0.0/16]
        v2: [10.2.0.0/16]
  s3:
    uplink:
      attach: pe1:eth3
      exposes:
        v2: [10.3.0.0/16]
  s4:
    uplink:
      attach: pe1:eth4
      exposes:
        v3: [10.3.0.0/16]
