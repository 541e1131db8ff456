"""A TCP proxy that delays, and refuses HTTP requests. usage: proxy.py LISTEN TARGET DELAY TROUBLE_FILE

It stands in for tc's netem, which many kernels lack.
"""

import queue
import random
import socket
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

METHODS = (b"GET /", b"HEAD /", b"PUT /", b"POST /", b"DELETE /")
BODY = b"<Error><Code>ServiceUnavailable</Code><Message>Service Unavailable</Message></Error>"
REFUSAL = b"HTTP/1.1 503 Service Unavailable\r\nConnection: close\r\nContent-Length: %d\r\n\r\n" % len(BODY)
IN_FLIGHT = 16  # Pieces of up to a megabyte: far more than the delay holds.


def trouble():
    try:
        return [float(word) for word in Path(sys.argv[4]).read_text().split()]
    except FileNotFoundError:
        return 0, 0


def read(source, line):
    refused = False
    with suppress(OSError):
        while data := source.recv(1 << 20):
            more, refusals = trouble()
            if not refused and data.startswith(METHODS) and random.random() < refusals:
                source.sendall(REFUSAL + BODY * (not data.startswith(b"HEAD")))
                refused = True
            if not refused:
                line.put((time.monotonic() + float(sys.argv[3]) + more, data))
    line.put((0, b""))


def relay(source, sink):
    line = queue.Queue(IN_FLIGHT)
    threading.Thread(target=read, args=(source, line), daemon=True).start()
    while (piece := line.get())[1]:
        time.sleep(max(0, piece[0] - time.monotonic()))
        with suppress(OSError):
            sink.sendall(piece[1])
    with suppress(OSError):
        sink.shutdown(socket.SHUT_RDWR)


def serve(near, target):
    with near, suppress(OSError), socket.create_connection(target) as far:
        for end in (near, far):
            end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        (back := threading.Thread(target=relay, args=(far, near), daemon=True)).start()
        relay(near, far)
        back.join()


if __name__ == "__main__":
    listen, target = ((host, int(port)) for host, port in (text.split(":") for text in sys.argv[1:3]))
    with socket.create_server(listen) as server:
        while True:
            threading.Thread(target=serve, args=(server.accept()[0], target), daemon=True).start()
