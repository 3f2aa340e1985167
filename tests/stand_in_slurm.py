"""Stand-ins for the commands of a Slurm with accounting. `install` puts them in a folder, for PATH.

The script has an entry for each call of sbatch, in turn. Once it is used up, jobs really run. An entry may have:
`refusal`, the words with which sbatch fails; `runs`, true if the job really runs; `log`, its output; and `squeue` and
`sacct`, what they say of it at each check. Their last answer stays, and None leaves the job out.
"""

import fcntl
import json
import os
import subprocess
import sys
from pathlib import Path

ORDINARY = {"runs": True, "sacct": ["COMPLETED"]}
FIRST_ID = 101


def install(folder, script=(), failing=(), ordinary=ORDINARY, submitted=()):
    """Gives the environment. The commands in `failing` do nothing but fail. `submitted` are entries of old jobs."""
    from local_slurm import COMMANDS  # which this file, run as a program, cannot import

    folder.mkdir(parents=True)
    jobs = [dict(entry, checks=0) for entry in submitted]
    state = {"script": list(script), "ordinary": ordinary, "failing": failing, "jobs": jobs, "cancelled": []}
    (folder / "state.json").write_text(json.dumps(state))
    for name in COMMANDS:
        (folder / name).write_text(f'#!/bin/sh\nexec "{sys.executable}" -IS "{__file__}" "{folder}" {name} "$@"\n')
        (folder / name).chmod(0o755)
    return {"PATH": f"{folder}{os.pathsep}{os.environ['PATH']}"}


def state_of(folder):
    """`jobs` has the arguments of each call of sbatch, and `cancelled` the numbers that scancel got."""
    return json.loads((folder / "state.json").read_text())


def option(arguments, flag):
    return arguments[arguments.index(flag) + 1] if flag in arguments else None


def sbatch(state, arguments):
    job = dict(state["script"].pop(0) if state["script"] else state["ordinary"], arguments=arguments, checks=-1)
    number = FIRST_ID + len(state["jobs"])
    state["jobs"].append(job)
    if "refusal" in job:
        return job["refusal"]
    with Path(option(arguments, "--output").replace("%j", str(number))).open("w") as log:
        print(job.get("log", ""), file=log, flush=True)
        if job.get("runs"):  # without the job step, which would start Snakemake a second time
            command = arguments[-1].removeprefix("--wrap=").replace("--executor slurm-jobstep --jobs 1", "")
            if subprocess.run(["sh", "-c", command], stdout=log, stderr=log).returncode:
                job["sacct"] = ["FAILED"]
    print(number)
    return None


def report(state, command):
    for number, job in enumerate(state["jobs"], FIRST_ID):
        answers = job.get(command, [None])
        answer = answers[min(job["checks"], len(answers) - 1)]
        if answer:
            print(f"{number}|{answer}")


def answer(state, command, arguments):
    """Prints the command's output, and gives its error, if any."""
    if command == "squeue" and "--me" not in arguments:  # each check starts with this
        for job in state["jobs"]:
            job["checks"] += 1
    if command in state["failing"]:
        return f"{command}: error: this is out of order"
    match command:
        case "sbatch":
            return sbatch(state, arguments)
        case "sacct" if "Account%256" in arguments:
            print("physics")
        case "sacct" if "--format=JobIdRaw,NodeList" in arguments:
            report(state, "nodes")
        case "squeue" if "--me" in arguments:
            print(f"{FIRST_ID}|PENDING")
        case "squeue" | "sacct":
            report(state, command)
        case "sacctmgr" | "sshare":
            print("physics\nbiology")
        case "sinfo":
            print("PARTITION\nshort*\nlong")
        case "scontrol":
            print("MaxArraySize = 1001\nMinJobAge = 300 sec")
        case "scancel":
            state["cancelled"] += [int(number) for number in arguments if number.isdigit()]
        case _:
            return f"{command}: error: no test should need this"
    return None


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    with (folder / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        state = state_of(folder)
        error = answer(state, sys.argv[2], sys.argv[3:])
        (folder / "next.json").write_text(json.dumps(state))
        (folder / "next.json").replace(folder / "state.json")
    sys.exit(error)
