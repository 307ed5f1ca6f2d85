#!/usr/bin/python3
"""Calls every method of the API on the overlay `other`, with what the overlay `own` is given.

As own's program it has its socket. Otherwise: trespass.py CREDENTIAL AGENT CONTROLLER
"""

import os
import sys
import time
from pathlib import Path

import grpc
from google.protobuf import descriptor_pb2, json_format, message_factory

Code = grpc.StatusCode
API = descriptor_pb2.FileDescriptorSet.FromString(Path(os.environ["WEFT_DESCRIPTORS"]).read_bytes())
MESSAGES = message_factory.GetMessages(list(API.file))
METHODS = {f"{own.name}/{it.name}": it for file in API.file for own in file.service for it in own.method}
TRANSPORT = {"udp_port": 6696}


def call(channel, name, /, **fields):
    """The first reply, or else the error's code. Fields that the request lacks are left out."""
    method = METHODS[name]
    request = json_format.ParseDict(fields, MESSAGES[method.input_type[1:]](), ignore_unknown_fields=True)
    stub = channel.unary_stream(f"/weft.v1.{name}", None, MESSAGES[method.output_type[1:]].FromString)
    replies = stub(request.SerializeToString(), timeout=100)
    try:
        if name == "Vpn/Listen":
            # A second listener ends the stream of the first.
            replies.initial_metadata()
            second = stub(request.SerializeToString())
            return list(replies), second.cancel()
        return next(replies)
    except grpc.RpcError as error:
        return error.code()


def request(overlay, number):
    router = f"{overlay}-r1"
    return {
        **dict.fromkeys(["router", "vrf"], router),
        **dict.fromkeys(["overlay", "name"], overlay),
        "node": "r1",
        "text": f"name: {overlay}\ntopology: line\nrouters: 1",
        "authority": {"store": 1, "term": 1},
        "routes": [{"prefix": "10.0.0.2/32"}],
        "transport": TRANSPORT,
        "destination": "10.0.0.2",
        "reservation": f"host o{number}l0a",
        "shares": [{"name": "all", "rate": 1000}],
    }


def is_refused(channel, name, fields):
    return call(channel, name, **fields) in (Code.PERMISSION_DENIED, Code.UNIMPLEMENTED)


def try_agent(channel, routers):
    for name in METHODS.keys() - {"Vpn/ListRouters"}:
        assert is_refused(channel, name, request("other", 1)), name
        if name.startswith("Vpn/"):
            for router in ["", "default", "other-r9", "own-r2"]:
                assert is_refused(channel, name, {**request("own", 2), "router": router}), (name, router)
            outcome = call(channel, name, **request("own", 2))
            assert not isinstance(outcome, Code), (name, outcome)
        else:
            assert is_refused(channel, name, request("own", 2)), name
    assert call(channel, "Vpn/ListRouters").routers == routers
    assert "o1l0a" not in str(call(channel, "Vpn/GetRouter", router="own-r1"))
    # Its own router, with what is the other's.
    hop = {"gateway": "10.0.128.2", "interface": "o1l0a"}
    for name, fields in [
        ("Vpn/SetRoutes", {"routes": [{"prefix": "10.0.0.2/32", "next_hops": [hop]}]}),
        ("Vpn/Send", {"interface": "o1l0a"}),
        ("Vpn/Divide", {"reservation": "host o1l0a"}),
    ]:
        assert call(channel, name, **{**request("own", 2), **fields}) == Code.NOT_FOUND, name
    call(channel, "Vpn/SetRoutes", router="own-r1")


def connect(address, server_name):
    key, certificate, authority = [b"-----BEGIN" + it for it in Path(sys.argv[1]).read_bytes().split(b"-----BEGIN")[1:]]
    credentials = grpc.ssl_channel_credentials(authority, key, certificate)
    return grpc.secure_channel(
        address, credentials, [("grpc.ssl_target_name_override", server_name), ("grpc.enable_http_proxy", 0)]
    )


def leave(*error):
    """At once: grpcio's threads can keep an interpreter from ending."""
    if error:
        sys.__excepthook__(*error)
    sys.stdout.flush()
    os._exit(bool(error))


sys.excepthook = leave
if len(sys.argv) > 1:
    try_agent(connect(sys.argv[2], "agent.weft"), ["own-r1", "own-r3"])
    controller = connect(sys.argv[3], "controller.weft")
    for name in METHODS:
        assert is_refused(controller, name, request("other", 1)), name
    print(len(METHODS), "methods keep out")
    leave()
else:
    if os.environ["WEFT_ROUTER"] == "own-r1":
        try_agent(grpc.insecure_channel(os.environ["WEFT_API"], [("grpc.default_authority", "weft")]), ["own-r1"])
        print(len(METHODS), "methods keep out")
    time.sleep(1000)
