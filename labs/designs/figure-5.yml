# Figure 5 of Bush and Griffin: s2 shows 10.4.0.0/16 to v1 alone, and 10.5.0.0/16 to no VPN.
# Both can send to s3. A weak source filter stops only the second.
sites:
  s1:
    uplink:
      attach: pe1:eth1
      exposes:
        v1: [10.1.0.0/16]
  s2:
    uplink:
      attach: pe1:eth2
      exposes:
        v1: [10.2.0.0/16, 10.4.0.0/16]
        v2: [10.2.0.0/16]
  s3:
    uplink:
      attach: pe2:eth1
      exposes:
        v2: [10.3.0.0/16]
