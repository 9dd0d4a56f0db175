"""Cancelling of the SLURM jobs that an evaluation submitted: killing `sbatch --wait` does not.

The guard runs this file as a script, in the evaluation's directory and session, and passes the
time at which the program started.
"""

import os
import socket
import subprocess
import sys

#: Seconds for SLURM to answer, and by which its clock may be behind this machine's.
PATIENCE = 30


def main(started: float) -> None:
    """Cancel the user's jobs that work in this directory, or that this session submitted."""
    fields = "--Format=JobID:|,AllocSID:|,AllocNodes:|,SubmitTime:|,WorkDir:"
    queue = subprocess.check_output(
        ["squeue", "--me", "--noheader", fields],
        env=os.environ | {"SLURM_TIME_FORMAT": "%s"},
        timeout=PATIENCE,
    )
    nodes = ("localhost", socket.gethostname().partition(".")[0])
    jobs = []
    for line in os.fsdecode(queue).splitlines():
        job, session, node, submitted, directory = line.split("|", 4)
        from_here = session == str(os.getsid(0)) and node.partition(".")[0] in nodes
        is_recent = float(submitted) >= started - PATIENCE  # since a session's number is reused
        if (from_here and is_recent) or f"{directory.rstrip()}/".startswith(f"{os.getcwd()}/"):
            jobs.append(job)
    if jobs:
        subprocess.run(["scancel", *jobs], check=True, timeout=PATIENCE)


if __name__ == "__main__":
    try:
        main(float(sys.argv[1]))
    except (OSError, ValueError, subprocess.SubprocessError) as error:
        sys.exit(f"dfo_engine could not cancel the SLURM job of {os.getcwd()}: {error}")
