"""Several hosts on one machine: network namespaces on a bridge, with no way out. It needs Linux, and root.

The script moves into namespaces of its own first, so every link and mount ends with it.
"""

import os
import subprocess
import sys
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path

PROXY = Path(__file__).with_name("proxy.py")
HERE = "client"  # The host of the script itself.


def _run(*command):
    return subprocess.run([str(word) for word in command], check=True, stdout=subprocess.PIPE).stdout


def isolate():
    """Start this script again, in new network and mount namespaces."""
    if os.environ.get("DVQ_ISOLATED") == str(os.getpid()):
        os.makedirs("/run/netns", exist_ok=True)
        _run("mount", "-t", "tmpfs", "tmpfs", "/run/netns")
        _run("ip", "link", "set", "lo", "up")
        return
    unshare = ["unshare", "--net", "--mount"]
    if subprocess.run([*unshare, "true"]).returncode:
        sys.exit("This needs the right to make namespaces: run it as root on Linux.")
    kept = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    os.execvpe("unshare", [*unshare, *sys.orig_argv], kept | {"DVQ_ISOLATED": str(os.getpid())})


@contextmanager
def small_disk(folder, size):
    """A file system of `size`, such as "2m", at a new folder."""
    folder.mkdir()
    _run("mount", "-t", "tmpfs", "-o", f"size={size}", "tmpfs", folder)
    try:
        yield folder
    finally:
        _run("umount", "--lazy", folder)


class Network(ExitStack):
    """Hosts by name."""

    def __init__(self, names):
        super().__init__()
        # Not in /tmp, which a host may cover with its own.
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory("", "dvq-hosts-", "/var/tmp")))
        self.ip = {name: f"10.0.0.{number}" for number, name in enumerate([HERE, *names], 1)}
        (self.folder / "own").mkdir()
        _run("ip", "netns", "add", "switch")
        _run("ip", "-n", "switch", "link", "add", "name", "bridge0", "up", "type", "bridge")
        for name, address in self.ip.items():
            if name != HERE:
                _run("ip", "netns", "add", name)
            on = [] if name == HERE else ["-n", name]
            _run(
                "ip",
                *on,
                "link",
                "add",
                "name",
                "eth0",
                "type",
                "veth",
                "peer",
                "name",
                name,
                "netns",
                "switch",
            )
            _run("ip", *on, "address", "add", f"{address}/24", "dev", "eth0")
            for device in ("lo", "eth0"):
                _run("ip", *on, "link", "set", "dev", device, "up")
            self.plug(name, True)

    def plug(self, name, connected):
        """Connect a host to the bridge, or else drop its packets without a word."""
        bridge = ["master", "bridge0"] if connected else ["nomaster"]
        _run("ip", "-n", "switch", "link", "set", "dev", name, "up", *bridge)

    def start(self, name, *command):
        """A process on a host, whose working, home and temporary folder no other process sees."""
        own = self.folder / "own"
        enter = ["unshare", "--mount"] if name == HERE else ["ip", "netns", "exec", name]
        script = 'mount -t tmpfs tmpfs "$HOME" && cd && exec "$@"'
        with open(self.folder / f"{name}.log", "a") as log:
            process = subprocess.Popen(
                [*enter, "sh", "-c", script, "sh", *map(str, command)],
                stdout=log,
                stderr=log,
                env=os.environ | {"HOME": str(own), "TMPDIR": str(own)},
            )
        self.callback(process.wait)
        self.callback(process.kill)
        return process

    def proxy(self, name, listen, target, delay=0.0):
        """Pass a host's connections on, `delay` seconds late in each direction. See also `disturb`."""
        return self.start(name, sys.executable, "-S", PROXY, listen, target, delay, self.folder / "trouble")

    def disturb(self, delay=0.0, refusals=0.0):
        """Have every proxy add a delay, and answer a share of HTTP requests with 503."""
        (self.folder / "next").write_text(f"{delay} {refusals}")
        (self.folder / "next").replace(self.folder / "trouble")
