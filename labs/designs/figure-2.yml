# Figure 2 of Bush and Griffin: s2 is in two VPNs, and shows both the same addresses.
# Per-site tables keep s1 and s3 apart. A source filter makes the isolation strong.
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
        v1: [10.2.0.0/16]
        v2: [10.2.0.0/16]
  s3:
    uplink:
      attach: pe1:eth3
      exposes:
        v2: [10.3.0.0/16]
