"""A client that knows the API by reflection alone.

reflect.py CREDENTIAL route     adds a route, and reads it back
reflect.py CREDENTIAL methods   lists the methods that the credential is not refused for the VRF blue
"""

import os
import sys
from pathlib import Path

import grpc
from google.protobuf import descriptor_pb2, empty_pb2, json_format, message_factory, unknown_fields

key, certificate, authority = [b"-----BEGIN" + it for it in Path(sys.argv[1]).read_bytes().split(b"-----BEGIN")[1:]]
credentials = grpc.ssl_channel_credentials(authority, key, certificate)
channel = grpc.secure_channel("127.0.0.1:8773", credentials, [("grpc.enable_http_proxy", 0)])


def fields(message, number):
    return [
        it.data
        for it in unknown_fields.UnknownFieldSet(empty_pb2.Empty.FromString(message))
        if it.field_number == number
    ]


def reflect(asked, text, answered):
    """The numbers are those of the fields of the request and of its response."""
    stub = channel.unary_stream("/grpc.reflection.v1.ServerReflection/ServerReflectionInfo")
    [response] = stub(bytes([asked << 3 | 2, len(text)]) + text, timeout=100)
    return fields(fields(response, answered)[0], 1)


services = [fields(it, 1)[0] for it in reflect(7, b"", 6)]
files = [
    descriptor_pb2.FileDescriptorProto.FromString(reflect(4, it, 4)[0]) for it in services if it.startswith(b"weft")
]
files += [descriptor_pb2.FileDescriptorProto.FromString(reflect(3, b"weft/v1/common.proto", 4)[0])]
files = list({it.name: it for it in files}.values())
messages = message_factory.GetMessages(files)
methods = {f"{own.name}/{it.name}": it for file in files for own in file.service for it in own.method}


def call(name, **request):
    method = methods[name]
    message = json_format.ParseDict(request, messages[method.input_type[1:]](), ignore_unknown_fields=True)
    stub = channel.unary_stream(f"/weft.v1.{name}", None, messages[method.output_type[1:]].FromString)
    return next(stub(message.SerializeToString(), timeout=100, metadata=[("weft-user", "forged")]))


def is_refused(name):
    try:
        call(name, vrf="blue", router="blue", since="")
    except grpc.RpcError as error:
        return error.code() == grpc.StatusCode.PERMISSION_DENIED
    except StopIteration:
        pass
    return False


if sys.argv[2] == "route":
    call("Daemon/Configure", text="ip route 10.7.0.0/16 blackhole vrf red")
    print(*[it.prefix for it in call("Fib/ListRoutes", vrf="red", afi="AFI_IPV4").routes])
else:
    print(*sorted(it for it in methods if not is_refused(it)))
sys.stdout.flush()
os._exit(0)
