#!/usr/bin/python3
"""A control program that routes by measured delay, and reserves bandwidth for one flow.

Each second a router probes its links, and each answer carries the neighbour's best paths.
It needs grpcio and protobuf. See docs/programs.md.
"""

import base64
import json
import os
import threading
import time
from pathlib import Path
from typing import Any

import grpc
from google.protobuf import descriptor_pb2, json_format, message_factory

ROUTER = os.environ["WEFT_ROUTER"]
PROTOCOL = {"ip_protocol": 253}
NEIGHBORS = "224.0.0.254"
VOICE = {"name": "voice", "protocol": 17, "destination_ports": {"first": 5004, "last": 5004}}
SECONDS_TO_LIVE = 10

# By prefix: the delay in microseconds, and the routers on the way.
Paths = dict[str, tuple[int, list[str]]]

# Stubs made by protoc would do as well. This way the program is one file.
API = descriptor_pb2.FileDescriptorSet.FromString(Path(os.environ["WEFT_DESCRIPTORS"]).read_bytes())
MESSAGES = message_factory.GetMessages([it for it in API.file if it.name.endswith(("/vpn.proto", "/common.proto"))])
METHODS = {it.name: it for file in API.file for own in file.service if own.name == "Vpn" for it in own.method}
CHANNEL = grpc.insecure_channel(os.environ["WEFT_API"], [("grpc.default_authority", "weft")])

# By interface: when the neighbour last answered, its address, the link's delay, and its paths.
heard: dict[str, tuple[float, str, int, Paths]] = {}
paths: Paths = {}


def call(name: str, **fields: Any) -> Any:
    method = METHODS[name]
    request, reply = MESSAGES[method.input_type[1:]], MESSAGES[method.output_type[1:]]
    kind = CHANNEL.unary_stream if method.server_streaming else CHANNEL.unary_unary
    stub: Any = kind(f"/weft.v1.Vpn/{name}", request.SerializeToString, reply.FromString)
    message = json_format.ParseDict({"router": ROUTER, **fields}, request())
    return stub(message)


def send(interface: str, message: dict[str, Any]) -> None:
    payload = base64.b64encode(json.dumps(message).encode()).decode()
    call("Send", transport=PROTOCOL, interface=interface, destination=NEIGHBORS, ttl=1, payload=payload)


def listen() -> None:
    try:
        for packet in call("Listen", transport=PROTOCOL):
            message, now = json.loads(packet.payload), time.monotonic()
            if "paths" not in message:
                send(packet.interface, {**message, "paths": paths})
                continue
            delay = round((now - message["sent"]) / 2 * 1e6)
            if packet.interface in heard:
                delay = (delay + heard[packet.interface][2]) // 2
            heard[packet.interface] = (now, packet.source, delay, message["paths"])
    finally:
        # The agent starts it again.
        os._exit(1)


def route(own: list[str]) -> Paths:
    best: Paths = {prefix: (0, [ROUTER]) for prefix in own}
    routes = {}
    for interface, (when, gateway, delay, theirs) in list(heard.items()):
        for prefix, (further, way) in theirs.items():
            is_usable = time.monotonic() - when < SECONDS_TO_LIVE and ROUTER not in way
            if is_usable and (prefix not in best or delay + further < best[prefix][0]):
                best[prefix] = (delay + further, [ROUTER, *way])
                hop = {"gateway": gateway, "interface": interface}
                routes[prefix] = {"prefix": prefix, "next_hops": [hop], "metric": delay + further}
    call("SetRoutes", routes=list(routes.values()), seconds=SECONDS_TO_LIVE)
    return best


threading.Thread(target=listen, daemon=True).start()
while True:
    router = call("GetRouter")
    for link in router.links:
        if link.up and not link.loopback:
            send(link.interface, {"sent": time.monotonic()})
    paths = route([it for link in router.links if link.loopback for it in link.addresses])
    for reservation in router.reservations:
        shares = [{**VOICE, "rate": reservation.rate // 2}]
        call("Divide", reservation=reservation.name, shares=shares, seconds=SECONDS_TO_LIVE)
    time.sleep(1)
