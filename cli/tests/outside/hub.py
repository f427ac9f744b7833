"""An Ethernet hub that can delay frames and cut links. Not every kernel has netem.

Its arguments are the interfaces to join. Each line of standard input is a JSON pair of the delay in seconds and
the pairs of interfaces between which nothing passes, and is echoed once it is in force.
"""

import json
import select
import socket
import sys
import time
from collections import deque

SOL_PACKET, ETH_P_ALL, SO_RCVBUFFORCE = 263, 3, 33
# With this option a frame keeps its note that the checksum and the segmentation are still to be done.
PACKET_VNET_HDR = 15


def open_port(name):
    port = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(ETH_P_ALL))
    port.setsockopt(SOL_PACKET, PACKET_VNET_HDR, 1)
    port.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 16 << 20)
    port.bind((name, 0))
    return port


def main():
    ports, delay, cuts, frames = {open_port(name): name for name in sys.argv[1:]}, 0, [], deque()
    while True:
        wait = max(0, frames[0][0] - time.monotonic()) if frames else None
        for ready in select.select([sys.stdin, *ports], [], [], wait)[0]:
            if ready is not sys.stdin:
                frames.append((time.monotonic() + delay, ready, ready.recv(1 << 17)))
            elif line := sys.stdin.readline():
                delay, cuts = json.loads(line)
                print(line, end="", flush=True)
            else:
                return
        while frames and frames[0][0] <= time.monotonic():
            _, source, frame = frames.popleft()
            for port, name in ports.items():
                if port is not source and sorted([name, ports[source]]) not in cuts:
                    port.send(frame)


if __name__ == "__main__":
    main()
