"""A cluster of one machine, for Snakemake's executor cluster-generic. It kills one job in mid-work.

    local_cluster.py QUEUE submit VICTIM RULE OUTPUT SCRIPT
    local_cluster.py QUEUE status JOB

The first job whose OUTPUT is the folder VICTIM is killed, with all its processes, once it has begun to write.
"""

import os
import signal
import subprocess
import sys
import time
import uuid
from pathlib import Path


def submit(queue, *details):
    job = uuid.uuid4().hex
    with (queue / f"{job}.log").open("w") as log:
        command = [sys.executable, __file__, queue, "run", job, *details]
        subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log)
    print(job)


def run(queue, job, victim, rule, output, script):
    process = subprocess.Popen(["sh", script], start_new_session=True)
    if output == victim and not (queue / "killed").exists():
        (queue / "killed").touch()
        while process.poll() is None and not any(Path(victim).glob(".reads.*")):
            time.sleep(0.02)
        if process.returncode is None:
            os.killpg(process.pid, signal.SIGKILL)
    (queue / job).write_text(f"{rule} {process.wait()}")
    (queue / job).rename(queue / f"{job}.ended")


def status(queue, job):
    end = queue / f"{job}.ended"
    if not end.exists():
        print("running")
    else:
        print("success" if end.read_text().endswith(" 0") else "failed")


if __name__ == "__main__":
    _, folder, action, *arguments = sys.argv
    {"submit": submit, "run": run, "status": status}[action](Path(folder), *arguments)
