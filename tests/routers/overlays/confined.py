#!/usr/bin/python3
"""A control program that checks what it may and may not do, and then uses all the processor it gets."""

import ctypes
import mmap
import os
import shutil
import socket
import time
from pathlib import Path


def refuses(attempt):
    try:
        attempt()
    except (OSError, MemoryError):
        return True
    return False


header, capabilities = (ctypes.c_uint32 * 2)(0x20080522, 0), (ctypes.c_uint32 * 6)(*[1] * 6)
assert ctypes.CDLL(None).capget(header, capabilities) == 0 and not any(capabilities)
assert set(os.listdir("/")) <= {"bin", "dev", "etc", "lib", "lib64", "tmp", "usr", "weft"}
assert set(os.listdir("/etc")) <= {"alternatives", "hosts", "ld.so.cache", "resolv.conf"}
assert os.getpid() == 1 and len(os.environ) < 10
assert os.statvfs("/usr").f_flag & os.statvfs("/").f_flag & os.ST_RDONLY
assert refuses(lambda: socket.socket(socket.AF_INET, socket.SOCK_RAW, 89))
assert refuses(os.fork)

shutil.copy2("/weft/program", "/tmp/copy")
assert len(bytearray(64 << 20)) and refuses(lambda: bytearray(256 << 20))
assert refuses(lambda: mmap.mmap(-1, 4096)) and refuses(lambda: os.memfd_create("more"))
assert Path("/tmp/a").write_bytes(bytes(8 << 20)) and refuses(lambda: Path("/tmp/b").write_bytes(bytes(9 << 20)))

assert socket.gethostbyname("localhost") == "127.0.0.1"

# Its network is the overlay: another node refuses the call, and the agent is not there at all.
assert socket.gethostbyname("r1") == "10.0.0.1"
while socket.socket().connect_ex(("10.0.0.1", 8770)) != 111:
    time.sleep(0.1)
assert socket.socket().connect_ex(("192.0.2.1", 8770)) == 101

print("confined as user", os.getuid())
while True:
    pass
