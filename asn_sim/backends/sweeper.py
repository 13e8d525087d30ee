"""A program that watches a process and its Ray: sweeper.py FOLDER PID,PID,... VITAL,VITAL,...

It outlives a killed driver just long enough to end its Ray. Left alone, two of Ray's agents would
run for another minute, and its folder would stay for good.

It also says so when a vital process dies. The driver cannot: Ray ends it without a word.
"""

import os
import platform
import shutil
import signal
import sys
import threading
from contextlib import suppress

import psutil

LOOK_SECONDS = 0.05
ADVICE = "Finished trials are kept: run the same command again to go on"


def processes(numbers: str) -> dict[psutil.Process, str]:
    """With their names. From here on, they are safe against a reused id."""
    found = {}
    for number in filter(None, numbers.split(",")):
        with suppress(psutil.Error):
            found[psutil.Process(int(number))] = psutil.Process(int(number)).name()
    return found


def is_dead(process: psutil.Process) -> bool:
    with suppress(psutil.Error):
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    return True


def main(folder: str, everyone: str, vital: str) -> None:
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # a scheduler sends it to every process
    ray, needed, gone = processes(everyone), processes(vital), threading.Event()

    def wait_for_driver() -> None:
        os.read(0, 1)  # returns when the driver ends
        gone.set()

    threading.Thread(target=wait_for_driver, daemon=True).start()
    while not gone.wait(LOOK_SECONDS) and not any(map(is_dead, needed)):
        pass
    dead = [name for process, name in needed.items() if is_dead(process)]
    if dead and not gone.is_set():
        cause = (
            f"asn-sim's Ray has died ({dead[0]} on {platform.node()}), perhaps for lack of memory"
        )
        print(f"{cause}. {ADVICE}, or with fewer --workers.", file=sys.stderr, flush=True)
    elif vital:  # each takes the other with it, so it is not known which was first
        print(f"asn-sim was killed, or its Ray has died. {ADVICE}.", file=sys.stderr, flush=True)
    for process in ray:
        with suppress(psutil.Error):
            process.kill()
    gone.wait()
    shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
