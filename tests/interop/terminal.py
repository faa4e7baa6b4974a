"""Runs an app under auditflow on a terminal, presses Ctrl-C 20 times, and sends auditflow one SIGINT."""

import os
import pty
import signal
import sys

# The wake-up pipe gets one byte for each signal. SIGUSR1 ends the count.
APP = """
import os, signal
reader, writer = os.pipe()
os.set_blocking(writer, False)
for number in signal.SIGINT, signal.SIGUSR1:
    signal.signal(number, lambda *_: None)
signal.set_wakeup_fd(writer)
count = 0
print("seen", count, ".", flush=True)
while os.read(reader, 1)[0] == signal.SIGINT:
    count += 1
    print("seen", count, ".", flush=True)
open("count", "w").write(str(count))
"""

signal.signal(signal.SIGINT, signal.SIG_DFL)
pid, terminal = pty.fork()
if pid == 0:
    os.execv(sys.argv[1], [sys.argv[1], "run", "--", sys.executable, "-c", APP])
shown = b""
for sent in range(22):
    while b"seen %d ." % sent not in shown:
        shown += os.read(terminal, 4096)
    if sent < 20:
        os.write(terminal, b"\x03")
    else:
        os.kill(pid, signal.SIGINT if sent == 20 else signal.SIGUSR1)
os.waitpid(pid, 0)
with open("count") as count:
    print(count.read(), "signals")
