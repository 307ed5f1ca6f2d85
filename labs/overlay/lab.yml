# Five machines and a controller on one switch. See docs/overlays.md.
name: overlay
topology:
  nodes:
    switch: {kind: bridge}
    controller:
      kind: linux
      exec:
        - ip addr add 192.0.2.100/24 dev eth1
        - weft controller init --state-dir /run/state
        - for m in m1 m2 m3 m4 m5; do weft controller enroll $m -o /run/lab/$m.pem --state-dir /run/state; done
        - weft controller --state-dir /run/state --invite-from 192.0.2.100 --dead-after 10 &
        - until [ -e /run/weft/controller.address ]; do sleep 0.05; done
    m1:
      kind: weft
      exec:
        - ip addr add 192.0.2.1/24 dev eth1
        - until [ -e /run/lab/m1.pem ]; do sleep 0.05; done
        - weft agent --address 192.0.2.1 --credential /run/lab/m1.pem --state-dir /run/state --bandwidth 100mbit --allow-programs admin &
        - until [ -e /run/weft/agent.names ]; do sleep 0.05; done
    m2:
      kind: weft
      exec:
        - ip addr add 192.0.2.2/24 dev eth1
        - until [ -e /run/lab/m2.pem ]; do sleep 0.05; done
        - weft agent --address 192.0.2.2 --credential /run/lab/m2.pem --state-dir /run/state --bandwidth 100mbit --allow-programs admin &
        - until [ -e /run/weft/agent.names ]; do sleep 0.05; done
    m3:
      kind: weft
      exec:
        - ip addr add 192.0.2.3/24 dev eth1
        - until [ -e /run/lab/m3.pem ]; do sleep 0.05; done
        - weft agent --address 192.0.2.3 --credential /run/lab/m3.pem --state-dir /run/state --bandwidth 100mbit --allow-programs admin &
        - until [ -e /run/weft/agent.names ]; do sleep 0.05; done
    m4:
      kind: weft
      exec:
        - ip addr add 192.0.2.4/24 dev eth1
        - until [ -e /run/lab/m4.pem ]; do sleep 0.05; done
        - weft agent --address 192.0.2.4 --credential /run/lab/m4.pem --state-dir /run/state --bandwidth 100mbit --allow-programs admin &
        - until [ -e /run/weft/agent.names ]; do sleep 0.05; done
    m5:
      kind: weft
      exec:
        - ip addr add 192.0.2.5/24 dev eth1
        - until [ -e /run/lab/m5.pem ]; do sleep 0.05; done
        - weft agent --address 192.0.2.5 --credential /run/lab/m5.pem --state-dir /run/state --bandwidth 100mbit --allow-programs admin &
        - until [ -e /run/weft/agent.names ]; do sleep 0.05; done
  links:
    - endpoints: ["controller:eth1", "switch:eth0"]
    - endpoints: ["m1:eth1", "switch:eth1"]
    - endpoints: ["m2:eth1", "switch:eth2"]
    - endpoints: ["m3:eth1", "switch:eth3"]
    - endpoints: ["m4:eth1", "switch:eth4"]
    - endpoints: ["m5:eth1", "switch:eth5"]
