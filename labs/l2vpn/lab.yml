# Three PEs round one P router, with three layer 2 VPNs:
#   office  a VPLS with the hosts office1 to office3, and the routers ce1 and ce2 in a VLAN of theirs
#   rival   a VPLS whose hosts have the same MAC and IP addresses
#   line    a pseudowire with static labels, from VLAN 100 at ce1 to VLAN 200 at ce2
name: l2vpn
topology:
  defaults: {kind: linux}
  nodes:
    p: {kind: weft, startup-config: p.conf}
    pe1: {kind: weft, startup-config: pe1.conf}
    pe2: {kind: weft, startup-config: pe2.conf}
    pe3: {kind: weft, startup-config: pe3.conf}
    ce1: {kind: weft, startup-config: ce1.conf}
    ce2: {kind: weft, startup-config: ce2.conf}
    office1:
      exec: ["ip link set eth1 address 02:77:ef:70:00:01", "ip addr add 192.168.0.1/24 dev eth1"]
    office2:
      exec: ["ip link set eth1 address 02:77:ef:70:00:02", "ip addr add 192.168.0.2/24 dev eth1"]
    office3:
      exec: ["ip link set eth1 address 02:77:ef:70:00:03", "ip addr add 192.168.0.3/24 dev eth1"]
    rival1:
      exec: ["ip link set eth1 address 02:77:ef:70:00:01", "ip addr add 192.168.0.1/24 dev eth1"]
    rival2:
      exec: ["ip link set eth1 address 02:77:ef:70:00:02", "ip addr add 192.168.0.2/24 dev eth1"]
  links:
    - {endpoints: ["pe1:eth1", "p:eth1"], mtu: 1600}
    - {endpoints: ["pe2:eth1", "p:eth2"], mtu: 1600}
    - {endpoints: ["pe3:eth1", "p:eth3"], mtu: 1600}
    - endpoints: ["office1:eth1", "pe1:eth2"]
    - endpoints: ["office2:eth1", "pe2:eth2"]
    - endpoints: ["office3:eth1", "pe3:eth2"]
    - endpoints: ["rival1:eth1", "pe1:eth3"]
    - endpoints: ["rival2:eth1", "pe2:eth3"]
    - endpoints: ["ce1:eth1", "pe1:eth4"]
    - endpoints: ["ce1:eth2", "pe1:eth5"]
    - endpoints: ["ce2:eth1", "pe2:eth4"]
    - endpoints: ["ce2:eth2", "pe2:eth5"]
