# Every kind of site, in both families. The hosts of `office` and `depot` share a port by VLANs, and
# `works` is on two PEs. The factory shows its suppliers only a part of itself.
provider:
  reflectors: [192.0.2.1]
sites:
  factory:
    uplink:
      attach: pe1:eth1
      routing: ospf
      exposes:
        intranet: [10.1.0.0/16, 2001:db8:100::/40]
        suppliers: [10.1.9.0/24, 2001:db8:109::/48]
  shop:
    uplink:
      attach: {port: pe1:eth2, address: [172.16.0.1/24, fd00:1::1/64], peer: 172.16.0.9}
      exposes:
        intranet: [10.2.0.0/16, 2001:db8:200::/40]
  office:
    uplink:
      attach: pe2:eth1.100
      routing: rip
      exposes:
        intranet: [10.3.0.0/16, 2001:db8:300::/40]
  depot:
    uplink:
      attach: pe2:eth1.200
      routing: bgp
      exposes:
        intranet: [10.4.0.0/16, 2001:db8:400::/40]
  works:
    uplink:
      attach: [pe1:eth3, pe2:eth3]
      routing: bgp
      exposes:
        intranet: [10.5.0.0/16, 2001:db8:500::/40]
  supplier:
    uplink:
      attach: pe2:eth2
      exposes:
        suppliers: [192.168.0.0/24, 2001:db8:600::/40]
